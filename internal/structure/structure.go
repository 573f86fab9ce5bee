// Package structure checks the rules that hold for every zone that zonecut keeps
// itself. Those that need only a view are in package zonecheck.
package structure

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/rr"
)

// Check checks the rules that hold for every zone. An apex without NS is
// no fault: a zone may be delegated by DELEG alone (deleg-09 section 6.1).
func Check(r *zonecheck.Report, view *zone.Snapshot) {
	if apex := view.Apex(); !apex.Has(dns.TypeSOA) {
		r.At(zonecheck.Error, apex, dns.TypeSOA, "the zone has no SOA record at its apex")
	}
	for here := range zonecheck.Places(view) {
		node, _ := here.Owner.(zone.Node)
		for set := range node.Sets() {
			checkSet(r, here, set)
		}
		if here.IsCut() {
			checkGlue(r, view, node)
		}
	}
	if _, usable := view.NSEC3(); view.Hashed().Len() > 0 && !usable {
		r.At(zonecheck.Error, view.Apex(), dns.TypeNSEC3PARAM, "the zone has NSEC3 records, but no NSEC3PARAM with hash 1 and flags 0")
	}
}

func checkSet(r *zonecheck.Report, here zonecheck.Place, set zone.RRset) {
	aliasOK := set.Type == dns.TypeCNAME || set.Type == dns.TypeRRSIG || set.Type == dns.TypeNSEC || set.Type == dns.TypeKEY
	single := set.Type == dns.TypeSOA || set.Type == dns.TypeCNAME || set.Type == dns.TypeDNAME
	// Addresses out of sight may be glue, and DELEG has checks of its own.
	quiet := set.Type == dns.TypeA || set.Type == dns.TypeAAAA || set.Type == dns.TypeRRSIG || set.Type == rr.TypeDELEGPARAM
	switch {
	case set.Type == dns.TypeSOA && !here.Apex:
		r.At(zonecheck.Error, here, set.Type, "an SOA record belongs at the apex only")
	case single && set.Len() > 1:
		r.At(zonecheck.Error, here, set.Type, "a name can have only one record of this type")
	case !aliasOK && here.Has(dns.TypeCNAME):
		r.At(zonecheck.Error, here, set.Type, "a name that has a CNAME can have no other data")
	case set.Type == dns.TypeDS && here.Apex:
		r.At(zonecheck.Error, here, set.Type, "a DS record belongs in the parent zone, not at the apex")
	case here.Occluder != nil && !quiet:
		r.At(zonecheck.Warning, here, set.Type, fmt.Sprintf("it is occluded by %s, and will not be served", here.Occluder.Name()))
	case here.IsCut() && !quiet && set.Type != dns.TypeNS && !zone.AuthoritativeAtCut(set.Type):
		r.At(zonecheck.Warning, here, set.Type, "it is occluded by the delegation at this name, and will not be served")
	case set.Type == dns.TypeDS && !here.IsCut():
		r.At(zonecheck.Warning, here, set.Type, "there is no delegation at this name")
	case set.Type == dns.TypeNS && here.Name().IsWildcard():
		r.At(zonecheck.Warning, here, set.Type, "a wildcard makes no delegations")
	case set.Type == rr.TypeDSYNC:
		checkDSYNC(r, here)
	}
}

func checkGlue(r *zonecheck.Report, view *zone.Snapshot, cut zone.Node) {
	for host := range cut.Set(dns.TypeNS).Hosts() {
		if !host.Within(cut.Name()) {
			continue
		}
		if node := view.Node(host); !node.Has(dns.TypeA) && !node.Has(dns.TypeAAAA) {
			r.At(zonecheck.Warning, cut, dns.TypeNS, fmt.Sprintf("%s is inside the delegated domain and has no glue", host))
		}
	}
}

func checkDSYNC(r *zonecheck.Report, owner zone.Owner) {
	seen := map[rr.DSYNC]bool{}
	for _, record := range owner.AppendRecords(nil, rr.TypeDSYNC) {
		if dsync, ok := rr.AsDSYNC(record); ok {
			slot := rr.DSYNC{Type: dsync.Type, Scheme: dsync.Scheme}
			if seen[slot] {
				r.At(zonecheck.Warning, owner, rr.TypeDSYNC, fmt.Sprintf(
					"more than one record for type %s and scheme %s (RFC 9859 section 3)", dns.Type(slot.Type), slot.Scheme))
			}
			seen[slot] = true
		}
	}
}
