package zone

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// Builder makes a zone from records in any order. Repeated records count once,
// and an RRset takes the lowest TTL of its records (RFC 2181 section 5.2).
type Builder struct {
	content
	// Records mostly come grouped by owner, so a node is packed once a group.
	owner   dnsname.Name
	pending []RRset
	like    *Snapshot
	// packing has the nodes that the tree of names lacks until the zone is whole.
	packing *pack
	// known is set if the tree has a node at owner already.
	known bool
}

// NewBuilder starts an empty zone.
func NewBuilder(origin dnsname.Name) *Builder {
	return &Builder{content: Empty(origin).content, owner: origin}
}

// ShareWith has the new zone use the memory of another version, or nil, for the
// nodes that are the same in both.
func (b *Builder) ShareWith(like *Snapshot) { b.like = like }

// ExpectFewChanges says that the zone will be served much as it is built, so that it can be packed tightly.
func (b *Builder) ExpectFewChanges() { b.packing = newPack() }

// Add adds a record, and returns its RRset as it was before.
func (b *Builder) Add(name dnsname.Name, rrtype uint16, ttl uint32, rdata wire.Rdata) (RRset, error) {
	if !name.Within(b.Origin()) {
		return RRset{}, fmt.Errorf("%s is outside the zone %s", name, b.Origin())
	}
	kind := KindOf(rrtype, rdata)
	if len(b.pending) == 0 || name != b.owner || kind.hashed() != b.pending[0].hashed() {
		b.flush()
		b.owner = name
		b.pending = slices.AppendSeq(b.pending, b.held(kind, name).Sets())
		b.known = len(b.pending) > 0
	}
	at := slices.IndexFunc(b.pending, func(set RRset) bool { return set.Kind == kind })
	if at < 0 {
		b.pending = append(b.pending, NewRRset(kind, ttl, rdata))
		return RRset{Kind: kind}, nil
	}
	held := b.pending[at]
	set := held.With(rdata).WithTTL(min(ttl, held.TTL))
	if len(set.packed) > MaxRRset {
		return held, fmt.Errorf("the %s RRset at %s is over the limit of %d octets", kind, name, MaxRRset)
	}
	b.pending[at] = set
	return held, nil
}

// AddRecord adds a miekg/dns record.
func (b *Builder) AddRecord(record dns.RR) error {
	header := record.Header()
	name, err := dnsname.Parse(header.Name)
	if err != nil {
		return err
	}
	rdata, err := wire.Pack(record)
	if err == nil {
		_, err = b.Add(name, header.Rrtype, header.Ttl, rdata)
	}
	return err
}

// Restore adds a node that Nodes yielded, to the tree that it came from.
func (b *Builder) Restore(node Node) error {
	if !node.name.Within(b.Origin()) {
		return fmt.Errorf("%s is outside the zone %s", node.name, b.Origin())
	}
	b.flush()
	for set := range node.Sets() {
		b.put(set.Kind, node, false)
		break
	}
	return nil
}

// held returns what has been added at a name, in the tree for a kind.
func (b *Builder) held(kind Kind, name dnsname.Name) Node {
	node := b.treeOf(kind).Node(name)
	if node.Empty() && !kind.hashed() {
		if packed, found := b.packing.find(name); found {
			return packed.node()
		}
	}
	return node
}

func (b *Builder) flush() {
	if len(b.pending) > 0 {
		b.put(b.pending[0].Kind, NewNode(b.owner, b.pending...), b.known)
		b.pending = b.pending[:0]
	}
}

// looseNodes come first, so that a small zone has no pack.
const looseNodes = 10_000

// put keeps a known node loose, since its records are scattered over the file and may go on.
func (b *Builder) put(kind Kind, node Node, known bool) {
	if b.packing != nil && node.Has(dns.TypeRRSIG) {
		b.endPacking()
	}
	tree := b.treeOf(kind)
	switch {
	case b.like != nil && tree.borrow(b.like.treeOf(kind), node):
	case b.packing != nil && !known && !kind.hashed() && tree.Len() >= looseNodes && b.packing.add(node):
	default:
		tree.put(node)
	}
}

func (b *Builder) endPacking() {
	packing := b.packing
	if b.packing = nil; packing == nil || packing.count == 0 {
		return
	}
	var large []Node
	for node := range b.names.All() {
		if !packing.add(node) {
			large = append(large, node)
		}
	}
	b.names = treeOn(b.Origin(), packing)
	for _, node := range large {
		b.names.put(node)
	}
}

// Snapshot returns the zone so far.
func (b *Builder) Snapshot() *Snapshot {
	b.flush()
	b.endPacking()
	return snapshotOf(b.copy())
}
