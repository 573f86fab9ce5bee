// Package probe finds the servers of a delegation, published or proposed, and
// asks each of them directly: never through a cache, and always past the
// address guard. It reports what each address did, and leaves the verdict to
// its callers.
//
// The parent zone's own data is an anchor: names in it are read from it, and
// names in its other children are resolved from their delegations, so a parent
// that the root does not know works like any other.
package probe

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Prober is safe for concurrent use.
type Prober struct {
	Resolver *resolver.Resolver
	// Home returns the present version of the closest zone that this server holds
	// at or above a name, or nil. It may be nil itself.
	Home func(dnsname.Name) zone.View
}

// Options tune one call. The zero value suits most.
type Options struct {
	// TCP has questions to the child's servers skip UDP.
	TCP bool
	// Timeout bounds one question on one transport; the default is two seconds.
	Timeout time.Duration
	// Freshness applies to the lookups of the servers' addresses.
	Freshness resolver.Freshness
	// TrustGlue spares the lookup of a host that has glue.
	TrustGlue bool
}

// DS returns the RDATA of a delegation's DS set.
func DS(d delegation.Delegation) []wire.Rdata { return slices.Collect(d.DS().All()) }

// Known is for resolver.Options: lookups go through d for names in the child,
// and through the parent zone's own data for the other names in that.
func (p *Prober) Known(d delegation.Delegation) resolver.Known {
	home := p.home(d)
	child := resolver.Delegation{Zone: d.Child(), DS: DS(d), Glue: map[dnsname.Name][]netip.Addr{}}
	// A name server inside the child matters to those who go by NS, so DELEG comes second.
	if d.NS().Empty() {
		child.DELEG = slices.Collect(d.DELEG().All())
	}
	for host := range d.NS().Hosts() {
		child.NS, child.Glue[host] = append(child.NS, host), glue(home, d, host)
	}
	return func(name dnsname.Name) (resolver.Delegation, bool) {
		switch {
		case name.Within(child.Zone):
			return child, true
		case home == nil || !name.Within(home.Origin()):
			return resolver.Delegation{}, false
		}
		if cut, delegated := zone.CutAt(home, name); delegated {
			return sibling(home, d, cut), true
		}
		return resolver.Delegation{Zone: home.Origin(), Own: home}, true
	}
}

func (p *Prober) home(d delegation.Delegation) zone.View {
	if p.Home == nil {
		return nil
	}
	return p.Home(d.Child().Parent())
}

func sibling(home zone.View, d delegation.Delegation, cut zone.Owner) resolver.Delegation {
	found := resolver.Delegation{
		Zone: cut.Name(), DS: rdataAt(cut, dns.TypeDS), DELEG: rdataAt(cut, rr.TypeDELEG), Glue: map[dnsname.Name][]netip.Addr{},
	}
	for host := range zone.NewRRset(zone.Of(dns.TypeNS), 0, rdataAt(cut, dns.TypeNS)...).Hosts() {
		found.NS, found.Glue[host] = append(found.NS, host), glue(home, d, host)
	}
	return found
}

// glue returns the addresses that a referral would give for host, once d is published.
func glue(home zone.View, d delegation.Delegation, host dnsname.Name) []netip.Addr {
	if host.Within(d.Child()) {
		return d.Glue(host)
	}
	if home == nil || !host.Within(home.Origin()) {
		return nil
	}
	owner, found := home.Find(host)
	if !found {
		return nil
	}
	return Addresses(append(rdataAt(owner, dns.TypeA), rdataAt(owner, dns.TypeAAAA)...))
}

func rdataAt(owner zone.Owner, rrtype uint16) []wire.Rdata {
	var all []wire.Rdata
	for _, record := range owner.AppendRecords(nil, rrtype) {
		if rdata, err := wire.Pack(record); err == nil {
			all = append(all, rdata)
		}
	}
	return all
}

// Addresses reads the RDATA of A and AAAA records.
func Addresses(records []wire.Rdata) []netip.Addr {
	var addrs []netip.Addr
	for _, rdata := range records {
		if addr, ok := netip.AddrFromSlice([]byte(rdata)); ok {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}
