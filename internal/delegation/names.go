package delegation

import (
	"iter"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Names shows a zone's name space as it was written, without derived records.
type Names struct {
	Apex dnsname.Name
	Tree zone.Tree
}

// NamesOf returns the name space of a version.
func NamesOf(snapshot *zone.Snapshot) Names { return Names{snapshot.Origin(), snapshot.Names()} }

// Origin returns the zone's name.
func (n Names) Origin() dnsname.Name { return n.Apex }

// Node returns the records at a name.
func (n Names) Node(name dnsname.Name) zone.Node { return n.Tree.Node(name).Underived() }

// Subtree yields the nodes at and below a name.
func (n Names) Subtree(name dnsname.Name) iter.Seq[zone.Node] {
	return func(yield func(zone.Node) bool) {
		for node := range n.Tree.Subtree(name) {
			if !yield(node.Underived()) {
				return
			}
		}
	}
}

// Delegation is Read, with no records for a name that is not delegated.
func (n Names) Delegation(child dnsname.Name) Delegation {
	d, _ := Read(n, child) // whose only error says just that
	return d
}

// Children yields, in canonical order, the delegated names that follow a name.
func (n Names) Children(after dnsname.Name) iter.Seq[dnsname.Name] {
	return func(yield func(dnsname.Name) bool) {
		if after = max(after, n.Apex); !after.Within(n.Apex) {
			return
		}
		for node := range n.Tree.From(after) {
			if name := node.Name(); name != after && zone.Delegates(node) && delegated(n, name) && !yield(name) {
				return
			}
		}
	}
}
