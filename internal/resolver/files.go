package resolver

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zonefile"
)

// Anchors holds the DS RDATA of each trust anchor. The closest one above a name
// decides alone; a name below none is Indeterminate.
type Anchors map[dnsname.Name][]wire.Rdata

// ReadHints reads a root hints file: the root's NS records and their addresses.
func ReadHints(path string) (Delegation, error) {
	hints := Delegation{Glue: map[dnsname.Name][]netip.Addr{}}
	_, err := zonefile.Read(path, dnsname.Root, func(record zonefile.Record) error {
		switch {
		case record.Type == dns.TypeNS && record.Name == dnsname.Root:
			host, _, err := dnsname.FromWire(string(record.Rdata))
			hints.NS = append(hints.NS, host)
			return err
		case record.Type == dns.TypeA || record.Type == dns.TypeAAAA:
			if addr, ok := netip.AddrFromSlice([]byte(record.Rdata)); ok {
				hints.Glue[record.Name] = append(hints.Glue[record.Name], addr)
			}
		}
		return nil
	})
	if err != nil {
		return Delegation{}, err
	}
	if !slices.ContainsFunc(hints.NS, func(host dnsname.Name) bool { return len(hints.Glue[host]) > 0 }) {
		return Delegation{}, fmt.Errorf("%s has no NS record for the root whose host has an A or AAAA record", path)
	}
	return hints, nil
}

// ReadAnchors reads a file of DS or DNSKEY records, for any zones. It fails if
// a zone is left without a usable anchor, which would make it insecure unnoticed.
func ReadAnchors(path string) (Anchors, error) {
	anchors := Anchors{}
	_, err := zonefile.Read(path, dnsname.Root, func(record zonefile.Record) error {
		ds, err := anchorDS(record)
		if record.Type != dns.TypeRRSIG {
			anchors[record.Name] = append(anchors[record.Name], ds...)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if len(anchors) == 0 {
		return nil, fmt.Errorf("%s has no DS or DNSKEY record", path)
	}
	for zone, ds := range anchors {
		if len(validate.UsableDS(ds)) == 0 {
			return nil, fmt.Errorf("%s: every trust anchor for %s is revoked, no zone key, or of an unsupported algorithm or digest type", path, zone)
		}
	}
	return anchors, nil
}

func anchorDS(record zonefile.Record) ([]wire.Rdata, error) {
	switch record.Type {
	case dns.TypeDS:
		return []wire.Rdata{record.Rdata}, nil
	case dns.TypeRRSIG: // as dig leaves them beside the keys
		return nil, nil
	case dns.TypeDNSKEY:
		key, err := dnskey.ParsePublic(record.Rdata)
		if err != nil || key.Flags&(dns.ZONE|dns.REVOKE) != dns.ZONE {
			return nil, err
		}
		ds, err := key.DS(record.Name, dns.SHA256)
		return []wire.Rdata{ds}, err
	}
	return nil, fmt.Errorf("a trust anchor is a DS or DNSKEY record, not %s", dns.Type(record.Type))
}
