package announce

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

// Scanning is how a parent takes CDS and CSYNC records.
type Scanning struct {
	// Types are those of CDS and CSYNC that it acts on.
	Types []uint16
	// Listen is where it takes notifications, if anywhere. The first port is announced.
	Listen []netip.AddrPort
	// Interval is the seconds between its scans, or zero if it makes none.
	Interval  uint32
	Bootstrap []string
}

// Offer returns the records of draft-berra-dnsop-announce-scanner section 3. A
// type that is not scanned for is announced as that.
func (s Scanning) Offer(pluginName string) Offer {
	offer := Offer{Plugin: pluginName, Scanner: true, Details: Details{Bootstrap: s.Bootstrap, Interval: s.Interval}}
	for _, rrtype := range []uint16{dns.TypeCDS, dns.TypeCSYNC} {
		taken := slices.Contains(s.Types, rrtype)
		if taken && len(s.Listen) > 0 {
			offer.Endpoints = append(offer.Endpoints, rr.DSYNC{Type: rrtype, Scheme: rr.SchemeNotify, Port: s.Listen[0].Port()})
		}
		scanner := rr.DSYNC{Type: rrtype, Scheme: rr.SchemeScanner}
		if !taken || s.Interval == 0 {
			scanner.Target = "."
		}
		offer.Endpoints = append(offer.Endpoints, scanner)
	}
	for _, addr := range s.Listen {
		if addr.Port() == s.Listen[0].Port() && !addr.Addr().IsUnspecified() {
			offer.Listens = append(offer.Listens, addr.Addr().Unmap().WithZone(""))
		}
	}
	return offer
}

// Contacted reports whether children send anything to the offer's target.
func (o Offer) Contacted() bool {
	return slices.ContainsFunc(o.Endpoints, func(endpoint rr.DSYNC) bool { return endpoint.Port != 0 })
}

// SameMethods reports whether two offers can be announced under one name, which
// has one list of bootstrap methods and must not promise one that either lacks.
func (o Offer) SameMethods(other Offer) bool {
	return sameMethods(o.Details.Bootstrap, other.Details.Bootstrap)
}

func sameMethods(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
