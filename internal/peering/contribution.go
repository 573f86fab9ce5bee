package peering

import (
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Contributions returns what a provider adds to each zone, as records for the
// zone that holds its identity: NS at ZONE.ns.IDENTITY (section 12.2), and other
// types at ZONE.IDENTITY (section 11.2). An NS RRset is a zone cut, so one that
// would hide other records is left out, as is a name that would be too long.
func Contributions(origin, identity dnsname.Name, byZone map[dnsname.Name][]zone.RRset) *zone.Snapshot {
	nodes := map[dnsname.Name]zone.Node{}
	for name, sets := range byZone {
		for _, set := range sets {
			base, err := identity, error(nil)
			if set.Type == dns.TypeNS {
				base, err = identity.Child("ns")
			}
			owner, tooLong := name.Move(dnsname.Root, base)
			if err != nil || tooLong != nil || set.Empty() || owner == identity {
				continue
			}
			set.Derived = false
			nodes[owner] = zone.NewNode(owner, append(slices.Collect(nodes[owner].Sets()), set)...)
		}
	}
	txn := zone.Empty(origin).Edit()
	owners := slices.Sorted(maps.Keys(nodes))
	for i, owner := range owners {
		node := nodes[owner]
		if len(node.Types()) > 1 || i+1 < len(owners) && owners[i+1].Within(owner) {
			node = node.With(zone.RRset{Kind: zone.Of(dns.TypeNS)})
		}
		txn.PutNode(node)
	}
	return txn.Snapshot()
}
