package zone

import (
	"iter"
	"sync"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// content is what a Snapshot and a Txn both let their holder read.
type content struct {
	names, hashed Tree
}

// Origin returns the name of the apex.
func (c content) Origin() dnsname.Name { return c.names.origin }

// Names returns the zone's name space: all but the NSEC3 chain.
func (c content) Names() Tree { return c.names }

// Hashed returns the NSEC3 records and their signatures.
func (c content) Hashed() Tree { return c.hashed }

// Node returns the node at a name, which is empty if there is none.
func (c content) Node(name dnsname.Name) Node { return c.names.Node(name) }

// Apex returns the node at the origin.
func (c content) Apex() Node { return c.Node(c.Origin()) }

// Get returns one RRset, which is empty if there is none.
func (c content) Get(name dnsname.Name, kind Kind) RRset { return c.treeOf(kind).Node(name).Get(kind) }

func (c content) treeOf(kind Kind) Tree {
	if kind.hashed() {
		return c.hashed
	}
	return c.names
}

// Nodes yields the name space and then the NSEC3 chain.
func (c content) Nodes() iter.Seq[Node] {
	return func(yield func(Node) bool) {
		for _, tree := range []Tree{c.names, c.hashed} {
			for node := range tree.All() {
				if !yield(node) {
					return
				}
			}
		}
	}
}

// SOA returns the fields of the zone's SOA; all zero if it has none.
func (c content) SOA() SOA { return ReadSOA(c.Apex().Set(dns.TypeSOA)) }

// Find implements View.
func (c content) Find(name dnsname.Name) (Owner, bool) {
	if !name.Within(c.Origin()) {
		return nil, false
	}
	if node := c.names.Node(name); !node.Empty() {
		return node, true
	}
	for range c.names.Subtree(name) {
		return Node{name: name}, true
	}
	return nil, false
}

// NSECBefore implements View.
func (c content) NSECBefore(name dnsname.Name) (Owner, bool) {
	if !c.Apex().Has(dns.TypeNSEC) {
		return nil, false // or every negative answer would walk the zone
	}
	for node := range c.names.Back(name) {
		if node.Has(dns.TypeNSEC) {
			return node, true
		}
	}
	return nil, false
}

// NSEC3 implements View.
func (c content) NSEC3() (NSEC3Params, bool) {
	if c.hashed.Len() > 0 {
		for rdata := range c.Apex().Set(dns.TypeNSEC3PARAM).All() {
			if params, ok := ReadNSEC3Params(rdata); ok && rdata[1] == 0 { // RFC 5155 section 4.1.2
				return params, true
			}
		}
	}
	return NSEC3Params{}, false
}

// NSEC3Before implements View. It passes over the records of another chain,
// which a zone holds while its parameters change.
func (c content) NSEC3Before(hashed dnsname.Name) (Owner, bool) {
	params, _ := c.NSEC3()
	last, _ := c.hashed.Last()
	for _, start := range []dnsname.Name{hashed, last.name} {
		for node := range c.hashed.Back(start) {
			if own, _ := ReadNSEC3Params(node.Set(dns.TypeNSEC3).First()); own == params && node.Has(dns.TypeNSEC3) {
				return node, true
			}
		}
	}
	return nil, false
}

// Owners implements View.
func (c content) Owners() iter.Seq[Owner] {
	return func(yield func(Owner) bool) {
		for node := range c.names.All() {
			if !yield(node) {
				return
			}
		}
	}
}

// Snapshot is one version of a zone. It never changes.
type Snapshot struct {
	content
	// apex is nil if it has no records. Every query starts there.
	apex    Owner
	copying sync.Mutex // taking a copy of a tree writes to it, where no reader looks
}

func snapshotOf(c content) *Snapshot {
	s := &Snapshot{content: c}
	if apex := c.Apex(); !apex.Empty() {
		s.apex = apex
	}
	return s
}

// Find implements View.
func (s *Snapshot) Find(name dnsname.Name) (Owner, bool) {
	if s.apex != nil && name == s.Origin() {
		return s.apex, true
	}
	return s.content.Find(name)
}

// Empty returns a zone without records.
func Empty(origin dnsname.Name) *Snapshot {
	return &Snapshot{content: content{names: newTree(origin), hashed: newTree(origin)}}
}
