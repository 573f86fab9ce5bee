package signer

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// The delete signals of RFC 8078 section 4.
const (
	deleteCDS     = wire.Rdata("\x00\x00\x00\x00\x00")
	deleteCDNSKEY = wire.Rdata("\x00\x00\x03\x00\x00")
)

// putApex merges the zone's own key records with the written ones, and gives
// the apex every type that its bitmap will show.
func (r *run) putApex() error {
	origin, apex := r.txn.Origin(), r.txn.Apex()
	if !apex.Has(dns.TypeSOA) {
		return fmt.Errorf("%s has no SOA record", origin)
	}
	written := func(rrtype uint16) []wire.Rdata { return slices.Collect(r.Written.Set(rrtype).All()) }
	dnskeys, cds, cdnskeys := written(dns.TypeDNSKEY), written(dns.TypeCDS), written(dns.TypeCDNSKEY)
	// A delete signal counts only if it stands alone.
	deleting := slices.Contains(cds, deleteCDS) || slices.Contains(cdnskeys, deleteCDNSKEY)
	// Under HSYNC the parent hears the group's CDS, which comes written, or none.
	grouped := r.Written.Has(rr.TypeHSYNC)
	for _, key := range r.Keys {
		if key.Published {
			dnskeys = append(dnskeys, key.Public().Rdata())
		}
		if key.ForParent && r.CDS == CDSKeys && !deleting && !grouped {
			ds, err := key.Public().DS(origin, dns.SHA256)
			if err != nil {
				return err
			}
			cds, cdnskeys = append(cds, ds), append(cdnskeys, key.Public().Rdata())
		}
	}
	if r.CDS == CDSDelete && !grouped {
		cds, cdnskeys = []wire.Rdata{deleteCDS}, []wire.Rdata{deleteCDNSKEY}
	}
	var param []wire.Rdata
	if r.Chain != NSEC {
		param = append(param, nsec3Param)
	}
	ttl := r.DNSKEYTTL(apex)
	sets := []zone.RRset{
		derived(zone.NewRRset(zone.Of(dns.TypeDNSKEY), ttl, dnskeys...)),
		derived(zone.NewRRset(zone.Of(dns.TypeCDS), ttl, cds...)),
		derived(zone.NewRRset(zone.Of(dns.TypeCDNSKEY), ttl, cdnskeys...)),
		derived(zone.NewRRset(zone.Of(dns.TypeNSEC3PARAM), r.ttl, param...)),
		blankDigests(r.txn, r.Written),
	}
	for _, set := range sets {
		size := 0
		for rdata := range set.All() {
			size += 2 + len(rdata)
		}
		if size > zone.MaxRRset {
			return fmt.Errorf("with the zone's own keys the %s RRset is over %d octets", set.Kind, zone.MaxRRset)
		}
	}
	r.txn.PutNode(apex.With(sets...))
	r.Due = append(slices.Clip(r.Due), origin) // its keys may have new duties
	return nil
}

// Foreign returns the zone keys that are written at the apex and are not among own.
func Foreign(written zone.Node, own []dnskey.Public) (keys []dnskey.Public) {
	for rdata := range written.Set(dns.TypeDNSKEY).All() {
		if key, err := dnskey.ParsePublic(rdata); err == nil && key.Flags&dns.ZONE != 0 && !slices.Contains(own, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Warnings lists what the operator should know of a zone with this written apex,
// whose signed RRsets have TTLs up to maxTTL.
func (s *Signer) Warnings(written zone.Node, maxTTL uint32) (warnings []string) {
	for _, key := range Foreign(written, nil) {
		signs := func(k Key) bool { return k.SignsData && k.Public().Algorithm == key.Algorithm }
		if !slices.ContainsFunc(s.Keys, signs) {
			warnings = append(warnings, fmt.Sprintf("the foreign DNSKEY %d is of algorithm %s, which the zone is not signed with: "+
				"that breaks RFC 4035 section 2.2, and strict validators may find the zone bogus", key.Tag(), key.Algorithm))
		}
	}
	if s.CDS == CDSKeys && written.Has(dns.TypeCDS) != written.Has(dns.TypeCDNSKEY) {
		warnings = append(warnings, "only one of CDS and CDNSKEY is written at the apex: "+
			"if the two name different keys, a parent that compares them acts on neither")
	}
	if ttl := time.Duration(maxTTL) * time.Second; ttl > s.Refresh {
		warnings = append(warnings, fmt.Sprintf("signatures are renewed with %s left, which is less than the longest TTL, %s: "+
			"they may expire in caches", s.Refresh, ttl))
	}
	return warnings
}
