package zone

import (
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Node is a name of a Snapshot with its RRsets. It is a value: equal nodes are
// ==, and methods return a new one.
type Node struct {
	name dnsname.Name
	sets string // encoded RRsets, ordered by kind
}

// NewNode returns a node with the given sets. Empty ones are left out, and of
// two of a kind the later counts.
func NewNode(name dnsname.Name, sets ...RRset) Node { return Node{name: name}.With(sets...) }

// Name returns the owner name.
func (n Node) Name() dnsname.Name { return n.name }

// Empty reports whether the node has no records.
func (n Node) Empty() bool { return n.sets == "" }

// Sets yields the RRsets, ordered by kind.
func (n Node) Sets() iter.Seq[RRset] {
	return func(yield func(RRset) bool) {
		for rest := n.sets; rest != ""; {
			var set RRset
			if set, rest = cutRRset(rest); !yield(set) {
				return
			}
		}
	}
}

// Get returns the RRset of a kind, which is empty if there is none.
func (n Node) Get(kind Kind) RRset {
	for set := range n.Sets() {
		if set.Kind == kind {
			return set
		}
	}
	return RRset{Kind: kind}
}

// Set returns the RRset of an ordinary type.
func (n Node) Set(rrtype uint16) RRset { return n.Get(Of(rrtype)) }

// With returns the node with each given set in the place of that of its kind.
// An empty set removes.
func (n Node) With(replacements ...RRset) Node {
	var room [12]RRset
	sets := slices.AppendSeq(room[:0], n.Sets())
	for _, set := range replacements {
		at, found := slices.BinarySearchFunc(sets, set.Kind, func(s RRset, kind Kind) int { return s.Compare(kind) })
		if found {
			sets[at] = set
		} else {
			sets = slices.Insert(sets, at, set)
		}
	}
	var buf [512]byte
	encoded := buf[:0]
	for _, set := range sets {
		if !set.Empty() {
			encoded = AppendRRset(encoded, set)
		}
	}
	return Node{name: n.name, sets: string(encoded)}
}

// Keep returns the node with only the sets that wanted accepts.
func (n Node) Keep(wanted func(RRset) bool) Node {
	var dropped []RRset
	for set := range n.Sets() {
		if !wanted(set) {
			dropped = append(dropped, RRset{Kind: set.Kind})
		}
	}
	if dropped == nil {
		return n
	}
	return n.With(dropped...)
}

// Underived returns the node without its derived sets.
func (n Node) Underived() Node { return n.Keep(func(set RRset) bool { return !set.Derived }) }

// Has reports whether the node has records of a type.
func (n Node) Has(rrtype uint16) bool {
	for set := range n.Sets() {
		if set.Type == rrtype {
			return true
		}
	}
	return false
}

// Types implements Owner.
func (n Node) Types() []uint16 {
	var types []uint16
	for set := range n.Sets() {
		if set.Type != dns.TypeRRSIG {
			types = append(types, set.Type)
		}
	}
	return types
}

// AppendRecords implements Owner.
func (n Node) AppendRecords(out []dns.RR, rrtype uint16) []dns.RR { return n.append(out, Of(rrtype)) }

// AppendSignatures implements Owner.
func (n Node) AppendSignatures(out []dns.RR, covered uint16) []dns.RR {
	return n.append(out, SignaturesOf(covered))
}

func (n Node) append(out []dns.RR, kind Kind) []dns.RR {
	if set := n.Get(kind); !set.Empty() {
		return set.AppendRecords(out, n.name.String())
	}
	return out
}

// AppendAll appends every record of the node.
func (n Node) AppendAll(out []dns.RR) []dns.RR {
	owner := n.name.String()
	for set := range n.Sets() {
		out = set.AppendRecords(out, owner)
	}
	return out
}
