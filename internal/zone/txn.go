package zone

import (
	"maps"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Txn is the next version of a zone in the making. It reads its own writes,
// and belongs to one goroutine. Nothing may be written while one of its trees
// is being iterated.
type Txn struct {
	content
	base *Snapshot
	// touched is nil once it would pass MaxTracked.
	touched map[dnsname.Name]struct{}
}

// MaxTracked is the most names whose changes a Txn lists. Past it the list
// would cost more than treating the whole zone as new.
const MaxTracked = 100_000

// Edit starts the next version.
func (s *Snapshot) Edit() *Txn {
	s.copying.Lock()
	defer s.copying.Unlock()
	return &Txn{content: s.copy(), base: s, touched: map[dnsname.Name]struct{}{}}
}

// Replace starts a version that has the content of another zone of the same
// origin. Its changes are not tracked.
func (s *Snapshot) Replace(with *Snapshot) *Txn {
	txn := with.Edit()
	txn.base, txn.touched = s, nil
	return txn
}

func (c content) copy() content { return content{names: c.names.copy(), hashed: c.hashed.copy()} }

// Base returns the version that the transaction started from.
func (t *Txn) Base() *Snapshot { return t.base }

// Put replaces the RRset of set's kind at a name of the zone. An empty set removes.
func (t *Txn) Put(name dnsname.Name, set RRset) {
	tree := t.treeOf(set.Kind)
	if node := tree.Node(name); node.Get(set.Kind) != set {
		t.put(tree, node.With(set))
	}
}

// PutNode replaces all that the name space holds at node's name. An empty node removes.
func (t *Txn) PutNode(node Node) { t.put(t.names, node) }

// PutHashed is PutNode for the NSEC3 chain.
func (t *Txn) PutHashed(node Node) { t.put(t.hashed, node) }

func (t *Txn) put(tree Tree, node Node) {
	if !node.name.Within(t.Origin()) {
		panic("zone: " + node.name.String() + " is outside " + t.Origin().String())
	}
	if tree.put(node) == node || t.touched == nil {
		return
	}
	if t.touched[node.name] = struct{}{}; len(t.touched) > MaxTracked {
		t.touched = nil
	}
}

// Apply makes the edits of a diff.
func (t *Txn) Apply(diff Diff) {
	for _, edit := range diff {
		t.Put(edit.Name, edit.New)
	}
}

// Touched lists, in canonical order, the names that were written. If there
// were more than MaxTracked, tracked is false.
func (t *Txn) Touched() (names []dnsname.Name, tracked bool) {
	return slices.Sorted(maps.Keys(t.touched)), t.touched != nil
}

// Diff lists what differs from the base, unless that is more than is tracked.
func (t *Txn) Diff() (diff Diff, tracked bool) {
	names, tracked := t.Touched()
	for _, name := range names {
		diff = diff.Add(t.base.names.Node(name), t.names.Node(name))
		diff = diff.Add(t.base.hashed.Node(name), t.hashed.Node(name))
	}
	return diff, tracked
}

// Snapshot returns the zone as it is now. The transaction may go on, and does
// not change what was returned.
func (t *Txn) Snapshot() *Snapshot { return snapshotOf(t.copy()) }

// Edit replaces one RRset. Either side may be empty.
type Edit struct {
	Name     dnsname.Name
	Old, New RRset
}

// Diff leads from one version of a zone to another.
type Diff []Edit

// Add appends the edits that turn one node into another of the same name.
func (d Diff) Add(from, to Node) Diff {
	if from == to {
		return d
	}
	for old := range from.Sets() {
		if next := to.Get(old.Kind); next != old {
			d = append(d, Edit{Name: from.name, Old: old, New: next})
		}
	}
	for next := range to.Sets() {
		if old := from.Get(next.Kind); old.Empty() {
			d = append(d, Edit{Name: to.name, Old: old, New: next})
		}
	}
	return d
}
