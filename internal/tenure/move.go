package tenure

import (
	"crypto/sha256"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Digest stands for some records.
type Digest [16]byte

func digest(encoded []byte) Digest {
	sum := sha256.Sum256(encoded)
	return Digest(sum[:])
}

// Stamp is as much of a delegation as it takes to tell a move. The zero value
// is that of a name which is not delegated.
type Stamp struct {
	// Servers covers the NS and DELEG records and the delegation's own glue for
	// them, without TTLs. Addresses elsewhere in the zone are their host's affair:
	// a provider that renumbers does not move all its customers.
	Servers Digest
	// Records covers everything.
	Records Digest
	Signed  bool
}

// StampOf returns a delegation's stamp.
func StampOf(d delegation.Delegation) Stamp {
	if d.NS().Empty() && d.DELEG().Empty() {
		return Stamp{}
	}
	servers := zone.AppendRRset(zone.AppendRRset(nil, d.NS().WithTTL(0)), d.DELEG().WithTTL(0))
	for host := range d.NS().Hosts() {
		for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
			servers = zone.AppendRRset(servers, d.Node(host).Set(rrtype).WithTTL(0))
		}
	}
	var records []byte
	for _, name := range d.Names() {
		records = zone.AppendNode(records, d.Node(name))
	}
	return Stamp{Servers: digest(servers), Records: digest(records), Signed: !d.DS().Empty()}
}

// Between says what it means if someone other than the child turns one state
// of its delegation into another. A new delegation ends nobody's tenure.
func Between(child dnsname.Name, before, after Stamp) Event {
	switch {
	case before == Stamp{}:
		return Event{Child: child}
	case after == Stamp{}:
		return Event{Child: child, Removed: true}
	}
	return Event{Child: child, Moved: before.Servers != after.Servers, DSRemoved: before.Signed && !after.Signed}
}

// Events compares two versions of a zone, of which the later is not the work of
// its children. They are in canonical order.
func Events(origin dnsname.Name, before, after zone.Tree) []Event {
	var events []Event
	from, to := delegation.Names{Apex: origin, Tree: before}, delegation.Names{Apex: origin, Tree: after}
	for _, child := range Affected(from, to, zone.Differences(before, after)) {
		if event := Between(child, StampOf(from.Delegation(child)), StampOf(to.Delegation(child))); event.Matters() {
			events = append(events, event)
		}
	}
	return events
}

// Affected lists, in canonical order, the cuts whose delegation may differ
// between two versions, given the nodes that do.
func Affected(before, after delegation.Names, differences iter.Seq2[zone.Node, zone.Node]) []dnsname.Name {
	var cuts []dnsname.Name
	hides := func(node zone.Node) bool {
		return node.Has(dns.TypeDNAME) || node.Name() != before.Apex && zone.Delegates(node)
	}
	for old, next := range differences {
		name := old.Name()
		if old.Underived() == next.Underived() {
			continue
		}
		for at := name; at.Below(before.Apex); at = at.Parent() {
			if zone.Delegates(before.Node(at)) || zone.Delegates(after.Node(at)) {
				cuts = append(cuts, at)
			}
		}
		if hides(old) != hides(next) { // the cuts below it come or go with it
			for node := range after.Subtree(name) {
				if zone.Delegates(node) && node.Name() != name {
					cuts = append(cuts, node.Name())
				}
			}
		}
	}
	slices.Sort(cuts)
	return slices.Compact(cuts)
}
