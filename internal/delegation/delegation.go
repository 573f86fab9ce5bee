// Package delegation is what a parent holds for a child, a proposed Change to
// that, and the rules that a change must pass without anyone being asked. It
// does no I/O.
package delegation

import (
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Nodes is one consistent state of the parent zone, as it was written.
type Nodes interface {
	Origin() dnsname.Name
	Node(name dnsname.Name) zone.Node
	// Subtree yields the nodes at and below a name.
	Subtree(name dnsname.Name) iter.Seq[zone.Node]
}

// Zone is Nodes that also knows which glue is needed.
type Zone interface {
	Nodes
	// References counts the NS records outside host's own delegation that name it.
	References(host dnsname.Name) int
}

// Delegation is the NS, DS and DELEG records at a cut, and the addresses at and
// below it. It is a value: methods return a new one.
type Delegation struct {
	child dnsname.Name
	nodes map[dnsname.Name]zone.Node
}

// New returns a delegation without records.
func New(child dnsname.Name) Delegation { return Delegation{child: child} }

// IsAddress reports whether a type can be glue.
func IsAddress(rrtype uint16) bool { return rrtype == dns.TypeA || rrtype == dns.TypeAAAA }

// Holds reports whether an RRset is part of child's delegation.
func Holds(child, name dnsname.Name, rrtype uint16) bool {
	atCut := rrtype == dns.TypeNS || rrtype == dns.TypeDS || rrtype == rr.TypeDELEG
	return atCut && name == child || IsAddress(rrtype) && name.Within(child)
}

// Read returns child's delegation, or a Refusal if the zone does not delegate
// exactly that name.
func Read(z Nodes, child dnsname.Name) (Delegation, error) {
	if !delegated(z, child) {
		return New(child), Refuse("%s is not delegated from %s", child, z.Origin())
	}
	d := Delegation{child: child, nodes: map[dnsname.Name]zone.Node{}}
	for node := range z.Subtree(child) {
		if node = node.Keep(func(set zone.RRset) bool { return Holds(child, node.Name(), set.Type) }); !node.Empty() {
			d.nodes[node.Name()] = node
		}
	}
	return d, nil
}

func delegated(z Nodes, child dnsname.Name) bool {
	cut, found := cutAt(z, child)
	return found && cut == child && !child.IsWildcard()
}

// cutAt returns the highest cut at or above a name, unless a DNAME hides it.
func cutAt(z Nodes, name dnsname.Name) (dnsname.Name, bool) {
	if !name.Within(z.Origin()) {
		return dnsname.Root, false
	}
	for node := z.Node(z.Origin()); node.Name() != name && !node.Has(dns.TypeDNAME); {
		if node = z.Node(node.Name().Toward(name)); zone.Delegates(node) {
			return node.Name(), true
		}
	}
	return dnsname.Root, false
}

// Child returns the name that is delegated.
func (d Delegation) Child() dnsname.Name { return d.child }

// Node returns the records at a name.
func (d Delegation) Node(name dnsname.Name) zone.Node {
	if node, found := d.nodes[name]; found {
		return node
	}
	return zone.NewNode(name)
}

// NS returns the NS RRset.
func (d Delegation) NS() zone.RRset { return d.Node(d.child).Set(dns.TypeNS) }

// DS returns the DS RRset.
func (d Delegation) DS() zone.RRset { return d.Node(d.child).Set(dns.TypeDS) }

// DELEG returns the DELEG RRset.
func (d Delegation) DELEG() zone.RRset { return d.Node(d.child).Set(rr.TypeDELEG) }

// Names lists the names that have records, in canonical order.
func (d Delegation) Names() []dnsname.Name { return slices.Sorted(maps.Keys(d.nodes)) }

// Glue returns the addresses that the delegation has for a host.
func (d Delegation) Glue(host dnsname.Name) []netip.Addr { return addressesOf(d.Node(host)) }

func addressesOf(node zone.Node) []netip.Addr {
	var addrs []netip.Addr
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		for rdata := range node.Set(rrtype).All() {
			if addr, ok := netip.AddrFromSlice([]byte(rdata)); ok {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}

// With returns the delegation with other RRsets at a name; an empty one removes.
// They must be ones that it Holds.
func (d Delegation) With(name dnsname.Name, sets ...zone.RRset) Delegation {
	next := Delegation{child: d.child, nodes: make(map[dnsname.Name]zone.Node, len(d.nodes)+1)}
	maps.Copy(next.nodes, d.nodes)
	if next.nodes[name] = d.Node(name).With(sets...); next.nodes[name].Empty() {
		delete(next.nodes, name)
	}
	return next
}

// WithoutGlue returns the delegation with no addresses for a host.
func (d Delegation) WithoutGlue(host dnsname.Name) Delegation {
	return d.With(host, zone.RRset{Kind: zone.Of(dns.TypeA)}, zone.RRset{Kind: zone.Of(dns.TypeAAAA)})
}

// Equal reports whether two delegations have the same records and TTLs.
func (d Delegation) Equal(other Delegation) bool {
	return d.child == other.child && maps.Equal(d.nodes, other.nodes)
}

// Records returns all records, in canonical order.
func (d Delegation) Records() []dns.RR {
	var records []dns.RR
	for _, name := range d.Names() {
		records = d.nodes[name].AppendAll(records)
	}
	return records
}
