package zone

import (
	"iter"

	"github.com/tidwall/btree"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Tree is an ordered collection of nodes, read-only outside this package.
type Tree struct {
	origin dnsname.Name
	items  *btree.BTreeG[item]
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

func newTree(origin dnsname.Name) Tree {
	return Tree{origin: origin, items: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// key returns an item that sorts where name does. The name is within the origin.
func (t Tree) key(name dnsname.Name) item {
	var lead uint64
	for at := len(t.origin); at < len(t.origin)+leadOctets; at++ {
		lead <<= 8
		if at < len(name) {
			lead |= uint64(name[at])
		}
	}
	return item{lead: lead<<16 | uint64(len(name)), data: string(name)}
}

// put stores a node, or removes an empty one, and returns what was there.
func (t Tree) put(node Node, into *slab) Node {
	stored := t.key(node.name)
	var old item
	var found bool
	if node.Empty() {
		old, found = t.items.Delete(stored)
	} else {
		stored.data = into.pack(node)
		old, found = t.items.Set(stored)
	}
	if !found {
		return Node{name: node.name}
	}
	return old.node()
}

// borrow stores another tree's copy of a node, and reports whether it has one.
func (t Tree) borrow(from Tree, node Node) bool {
	held, found := from.items.Get(t.key(node.name))
	if found = found && held.node() == node; found {
		t.items.Set(held)
	}
	return found
}

// Len counts the nodes.
func (t Tree) Len() int { return t.items.Len() }

// Node returns the node at a name, which is empty if there is none.
func (t Tree) Node(name dnsname.Name) Node {
	if name.Within(t.origin) {
		if found, ok := t.items.Get(t.key(name)); ok {
			return found.node()
		}
	}
	return Node{name: name}
}

// From yields, in canonical order, the nodes at and after a name of the zone.
func (t Tree) From(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.items.Ascend(t.key(name), func(i item) bool { return yield(i.node()) })
	}
}

// Back yields, in reverse order, the nodes at and before a name of the zone.
func (t Tree) Back(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.items.Descend(t.key(name), func(i item) bool { return yield(i.node()) })
	}
}

// Subtree yields the nodes at and below a name of the zone.
func (t Tree) Subtree(name dnsname.Name) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		t.items.Ascend(t.key(name), func(i item) bool { return i.name().Within(name) && yield(i.node()) })
	}
}

// All yields every node in canonical order.
func (t Tree) All() iter.Seq[Node] { return t.From(t.origin) }

// Last returns the last node, if there is any.
func (t Tree) Last() (Node, bool) {
	last, ok := t.items.Max()
	return last.node(), ok
}

// Differences yields the nodes of each name at which two trees differ. A name
// that one of them lacks has an empty node there.
func Differences(a, b Tree) iter.Seq2[Node, Node] {
	return func(yield func(Node, Node) bool) {
		left, right := a.items.Iter(), b.items.Iter()
		defer left.Release()
		defer right.Release()
		for inLeft, inRight := left.First(), right.First(); inLeft || inRight; {
			var x, y Node
			switch {
			case !inRight || inLeft && less(left.Item(), right.Item()):
				x = left.Item().node()
				y, inLeft = Node{name: x.name}, left.Next()
			case !inLeft || less(right.Item(), left.Item()):
				y = right.Item().node()
				x, inRight = Node{name: y.name}, right.Next()
			default:
				x, y = left.Item().node(), right.Item().node()
				inLeft, inRight = left.Next(), right.Next()
			}
			if x != y && !yield(x, y) {
				return
			}
		}
	}
}
