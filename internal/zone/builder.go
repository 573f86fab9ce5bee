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
	slab    *slab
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
func (b *Builder) ExpectFewChanges() { b.slab = new(slab) }

// Add adds a record, and returns its RRset as it was before.
func (b *Builder) Add(name dnsname.Name, rrtype uint16, ttl uint32, rdata wire.Rdata) (RRset, error) {
	if !name.Within(b.Origin()) {
		return RRset{}, fmt.Errorf("%s is outside the zone %s", name, b.Origin())
	}
	kind := KindOf(rrtype, rdata)
	if len(b.pending) == 0 || name != b.owner || kind.hashed() != b.pending[0].hashed() {
		b.flush()
		b.owner = name
		b.pending = slices.AppendSeq(b.pending, b.treeOf(kind).Node(name).Sets())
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

func (b *Builder) flush() {
	if len(b.pending) > 0 {
		kind, node := b.pending[0].Kind, NewNode(b.owner, b.pending...)
		if b.like == nil || !b.treeOf(kind).borrow(b.like.treeOf(kind), node) {
			into := b.slab
			if b.known { // its records are scattered over the file, and may go on
				into = nil
			}
			b.treeOf(kind).put(node, into)
		}
		b.pending = b.pending[:0]
	}
}

// Snapshot returns the zone so far.
func (b *Builder) Snapshot() *Snapshot {
	b.flush()
	return snapshotOf(b.copy())
}
