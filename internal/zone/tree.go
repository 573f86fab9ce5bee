package zone

import (
	"iter"
	"strings"

	"github.com/miekg/dns"
	"github.com/tidwall/btree"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Tree is an ordered collection of nodes, read-only outside this package.
type Tree struct {
	origin dnsname.Name
	*layers
}

// layers are a B-tree of loose nodes over a pack, which may be nil. A loose node
// hides the packed one of its name, and may be empty only to do that.
type layers struct {
	loose        *btree.BTreeG[item]
	packed       *pack
	size, hidden int
}

// item is a node in 24 octets. Its lead holds the six octets of the name that
// follow the origin, so that most comparisons touch no other memory, and then
// the length of the name.
type item struct {
	lead uint64
	data string // name, then sets
}

const leadOctets = 6

func (i item) name() dnsname.Name { return dnsname.Name(i.data[:uint16(i.lead)]) }

func (i item) node() Node { return Node{name: i.name(), sets: i.data[uint16(i.lead):]} }

func less(a, b item) bool {
	if a.lead>>16 != b.lead>>16 {
		return a.lead < b.lead
	}
	return a.name() < b.name()
}

// leadOf is for a name within the origin.
func leadOf(origin, name dnsname.Name) (lead uint64) {
	for at := len(origin); at < len(origin)+leadOctets; at++ {
		lead <<= 8
		if at < len(name) {
			lead |= uint64(name[at])
		}
	}
	return lead<<16 | uint64(len(name))
}

func newTree(origin dnsname.Name) Tree {
	return Tree{origin, &layers{loose: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}}
}

// treeOn returns a tree of the nodes in a pack, to which no more may be added.
func treeOn(origin dnsname.Name, packed *pack) Tree {
	packed.sort(origin)
	t := newTree(origin)
	t.packed, t.size = packed, packed.count
	return t
}

func (t Tree) copy() Tree {
	own := *t.layers
	own.loose = t.loose.Copy()
	return Tree{t.origin, &own}
}

// key returns an item that sorts where name does. The name is within the origin.
func (t Tree) key(name dnsname.Name) item {
	return item{lead: leadOf(t.origin, name), data: string(name)}
}

// put stores a node, or removes an empty one, and returns what was there.
func (t Tree) put(node Node) Node {
	return t.set(item{lead: leadOf(t.origin, node.name), data: string(node.name) + node.sets})
}

func (t Tree) set(next item) Node {
	node := next.node()
	// A hidden node keeps its room, and signing replaces nearly all of them.
	if t.packed != nil && (t.hidden > t.packed.count/2 || node.Has(dns.TypeRRSIG)) {
		t.unpack()
	}
	below, hides := t.packed.find(node.name)
	var old item
	var found bool
	if node.Empty() && !hides {
		old, found = t.loose.Delete(next)
	} else {
		old, found = t.loose.Set(next)
	}
	was := Node{name: node.name}
	if found {
		was = old.node()
	} else if hides {
		was = below.node()
		t.hidden++
	}
	if !was.Empty() {
		t.size--
	}
	if !node.Empty() {
		t.size++
	}
	if hides && node.Empty() && t.gapAt(node.name) > maxGap {
		t.unpack()
	}
	return was
}

// maxGap bounds the removed names in a row, which each query for one of their ancestors steps over.
const maxGap = 256

// gapAt counts the empty nodes in a row, of which one is at name.
func (t Tree) gapAt(name dnsname.Name) int {
	gap := -1 // both walks begin with it
	for _, step := range []int{forward, backward} {
		t.walk(name, step, func(n Node) bool {
			if n.Empty() {
				gap++
			}
			return n.Empty()
		})
	}
	return gap
}

// unpack makes all nodes loose.
func (t Tree) unpack() {
	all := newTree(t.origin).loose
	for node := range t.All() {
		all.Load(item{lead: leadOf(t.origin, node.name), data: string(node.name) + node.sets})
	}
	*t.layers = layers{loose: all, size: t.size}
}

// find is for a name within the origin.
func (t Tree) find(name dnsname.Name) (item, bool) {
	if found, ok := t.loose.Get(t.key(name)); ok {
		return found, true
	}
	return t.packed.find(name)
}

// borrow stores another tree's copy of a node, and reports whether it has one.
func (t Tree) borrow(from Tree, node Node) bool {
	held, found := from.find(node.name)
	if found = found && held.node() == node; found {
		t.set(item{lead: leadOf(t.origin, node.name), data: held.data})
	}
	return found
}

// Len counts the nodes.
func (t Tree) Len() int { return t.size }

// Node returns the node at a name, which is empty if there is none.
func (t Tree) Node(name dnsname.Name) Node {
	if name.Within(t.origin) {
		if found, ok := t.find(name); ok {
			return found.node()
		}
	}
	return Node{name: name}
}

// The directions of a walk.
const forward, backward = +1, -1

// walk visits the nodes of both layers from a name on, and the empty ones too.
func (t Tree) walk(from dnsname.Name, step int, visit func(Node) bool) {
	start, at := t.key(from), 0
	var order []ref
	if t.packed != nil {
		var found bool
		if at, found = t.packed.search(start); !found && step == backward {
			at--
		}
		order = t.packed.order
	}
	going, first := true, at
	// packedUpTo visits the packed nodes before a loose one, and skips the one that it hides.
	packedUpTo := func(loose dnsname.Name, bounded bool) {
		for ; going && at >= 0 && at < len(order); at += step {
			if at-first >= readAhead && at%readAhead == 0 {
				t.packed.fetch(at)
			}
			node, side := t.packed.item(order[at]).node(), -1
			if bounded {
				side = step * strings.Compare(string(node.name), string(loose))
			}
			if side > 0 {
				return
			}
			going = side == 0 || visit(node)
		}
	}
	each := func(loose item) bool {
		packedUpTo(loose.name(), true)
		going = going && visit(loose.node())
		return going
	}
	if step == forward {
		t.loose.Ascend(start, each)
	} else {
		t.loose.Descend(start, each)
	}
	packedUpTo(dnsname.Root, false)
}

// From yields, in canonical order, the nodes at and after a name of the zone.
func (t Tree) From(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.walk(name, forward, func(n Node) bool { return n.Empty() || yield(n) })
	}
}

// Back yields, in reverse order, the nodes at and before a name of the zone.
func (t Tree) Back(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.walk(name, backward, func(n Node) bool { return n.Empty() || yield(n) })
	}
}

// Subtree yields the nodes at and below a name of the zone.
func (t Tree) Subtree(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.walk(name, forward, func(n Node) bool { return n.name.Within(name) && (n.Empty() || yield(n)) })
	}
}

// All yields every node in canonical order.
func (t Tree) All() iter.Seq[Node] { return t.From(t.origin) }

// Last returns the last node, if there is any.
func (t Tree) Last() (Node, bool) {
	end := t.origin
	if last, ok := t.loose.Max(); ok {
		end = last.name()
	}
	if p := t.packed; p != nil {
		end = max(end, p.item(p.order[p.count-1]).name())
	}
	for node := range t.Back(end) {
		return node, true
	}
	return Node{}, false
}

// Differences yields the nodes of each name at which two trees differ. A name
// that one of them lacks has an empty node there.
func Differences(a, b Tree) iter.Seq2[Node, Node] {
	return func(yield func(Node, Node) bool) {
		next, stop := iter.Pull(b.All())
		defer stop()
		right, more := next()
		for left := range a.All() {
			for ; more && right.name < left.name; right, more = next() {
				if !yield(Node{name: right.name}, right) {
					return
				}
			}
			other := Node{name: left.name}
			if more && right.name == left.name {
				other = right
				right, more = next()
			}
			if left != other && !yield(left, other) {
				return
			}
		}
		for more && yield(Node{name: right.name}, right) {
			right, more = next()
		}
	}
}
