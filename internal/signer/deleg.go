package signer

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// DeriveDELEG gives each cut that has NS, and no DELEG that someone wrote, a
// DELEG RRset that names the same servers. It comes before Sign. With whole it
// looks at every name, and not only at those that the edit bears on.
func DeriveDELEG(txn *zone.Txn, whole bool) {
	dirty, tracked := affected(txn, nil)
	if whole || !tracked {
		var walk occlusion
		_ = eachPage(txn.Names(), txn.Origin(), func(page []zone.Node) error { // never fails
			for _, node := range page {
				putDELEG(txn, node, walk.hidden(node.Name(), shapeOf(txn.Origin(), node)))
			}
			return nil
		})
		return
	}
	var cuts []dnsname.Name // whose glue may have changed
	for _, name := range dirty {
		top, hidden := hider(txn, name)
		if hidden {
			cuts = append(cuts, top.Name())
		}
		putDELEG(txn, txn.Node(name), hidden)
	}
	for _, name := range ordered(cuts) {
		putDELEG(txn, txn.Node(name), false)
	}
}

// RemoveDELEG removes all that DeriveDELEG made.
func RemoveDELEG(txn *zone.Txn) {
	_ = eachPage(txn.Names(), txn.Origin(), func(page []zone.Node) error { // never fails
		for _, node := range page {
			putDELEG(txn, node, true)
		}
		return nil
	})
}

func putDELEG(txn *zone.Txn, node zone.Node, none bool) {
	held, set := node.Set(rr.TypeDELEG), zone.RRset{Kind: zone.Of(rr.TypeDELEG)}
	if !held.Empty() && !held.Derived {
		return
	}
	if !none && node.Name() != txn.Origin() && !node.Name().IsWildcard() {
		set = delegOf(txn, node)
	}
	if set != held {
		txn.PutNode(node.With(set))
	}
}

// delegOf names the servers inside the delegated domain by their glue, and the
// others by name: two records, for one may not mix the two (deleg-09 section
// 3.4). If no server can be named there is no DELEG, since a resolver that
// meets one never falls back to NS.
func delegOf(txn *zone.Txn, cut zone.Node) zone.RRset {
	ns := cut.Set(dns.TypeNS)
	var addrs []netip.Addr
	var names []string
	for rdata := range ns.All() {
		host, _, err := dnsname.FromWire(string(rdata))
		switch {
		case err != nil || host == dnsname.Root:
		case host.Within(cut.Name()):
			addrs = appendGlue(addrs, txn.Node(host))
		default:
			names = append(names, host.String())
		}
	}
	var infos []*rr.DelegInfos
	if slices.SortFunc(addrs, netip.Addr.Compare); len(addrs) > 0 {
		infos = append(infos, rr.DelegAddresses(slices.Compact(addrs)...))
	}
	if len(names) > 0 {
		infos = append(infos, rr.DelegServerNames(names...))
	}
	var records []wire.Rdata
	size := 0
	for _, info := range infos {
		rdata := make([]byte, info.Len())
		size += 2 + len(rdata)
		if _, err := info.Pack(rdata); err != nil || size > zone.MaxRRset {
			return zone.RRset{Kind: zone.Of(rr.TypeDELEG)}
		}
		records = append(records, wire.Rdata(rdata))
	}
	return derived(zone.NewRRset(zone.Of(rr.TypeDELEG), ns.TTL, records...))
}

func appendGlue(addrs []netip.Addr, host zone.Node) []netip.Addr {
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		for rdata := range host.Set(rrtype).All() {
			if addr, ok := netip.AddrFromSlice([]byte(rdata)); ok {
				addrs = append(addrs, addr.Unmap())
			}
		}
	}
	return addrs
}
