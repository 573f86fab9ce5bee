package signer

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// shape is what a node's data, denial records and signatures aside, makes of its name.
type shape struct {
	exists bool
	cut    bool // by NS, or by a DELEG that someone wrote (deleg-09 section 5.3)
	hides  bool // the names below it are occluded
	// insecure marks a cut with nothing to sign, which opt-out may pass over.
	// One with DELEG never is (deleg-09 section 5.4.2).
	insecure bool
}

func shapeOf(origin dnsname.Name, node zone.Node) (s shape) {
	var parentSide bool
	for set := range node.Sets() {
		s.exists = s.exists || !Replaces(set.Type)
		switch set.Type {
		case dns.TypeNS:
			s.cut = true
		case rr.TypeDELEG:
			s.cut, parentSide = s.cut || !set.Derived, true
		case dns.TypeDS:
			parentSide = true
		case dns.TypeDNAME:
			s.hides = true
		}
	}
	s.cut = s.cut && node.Name() != origin
	s.hides = s.hides || s.cut
	s.insecure = s.cut && !parentSide
	return s
}

// hider returns the highest node that occludes name, if any does.
func hider(txn *zone.Txn, name dnsname.Name) (zone.Node, bool) {
	for at := txn.Origin(); at != name; at = at.Toward(name) {
		if node := txn.Node(at); shapeOf(txn.Origin(), node).hides {
			return node, true
		}
	}
	return zone.Node{}, false
}

func occluded(txn *zone.Txn, name dnsname.Name) bool {
	_, hidden := hider(txn, name)
	return hidden
}

// occlusion follows a walk in canonical order.
type occlusion struct {
	top    dnsname.Name
	hiding bool
}

// hidden reports whether the next name of the walk is occluded.
func (o *occlusion) hidden(name dnsname.Name, s shape) bool {
	if o.hiding && name.Below(o.top) {
		return true
	}
	o.top, o.hiding = name, s.hides
	return false
}

// affected lists, in order, the names that were written, those that this
// occluded or revealed, and also. If they are too many, tracked is false.
func affected(txn *zone.Txn, also []dnsname.Name) (names []dnsname.Name, tracked bool) {
	touched, tracked := txn.Touched()
	if !tracked {
		return nil, false
	}
	names = slices.Concat(touched, also)
	var done occlusion
	for _, name := range touched {
		flipped := shapeOf(txn.Origin(), txn.Base().Node(name)).hides != shapeOf(txn.Origin(), txn.Node(name)).hides
		if done.hidden(name, shape{hides: flipped}) || !flipped {
			continue
		}
		for node := range txn.Names().Subtree(name) {
			if names = append(names, node.Name()); len(names) > 2*zone.MaxTracked {
				return nil, false
			}
		}
	}
	return ordered(names), true
}

func ordered(names []dnsname.Name) []dnsname.Name {
	slices.Sort(names)
	return slices.Compact(names)
}

// pageSize is how many nodes a walk of the whole zone holds at a time.
const pageSize = 4096

// eachPage passes a tree's nodes to visit in order, a page at a time. Unlike an
// iterator it lets visit write to the nodes that it has been given, and keeps
// no replaced node alive.
func eachPage(tree zone.Tree, origin dnsname.Name, visit func([]zone.Node) error) error {
	page := make([]zone.Node, 0, min(pageSize, tree.Len()))
	for from, more := origin, true; more; {
		page, more = page[:0], false
		for node := range tree.From(from) {
			if more = len(page) == pageSize; more {
				from = node.Name()
				break
			}
			page = append(page, node)
		}
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

// bitmap returns the types that a node's NSEC or NSEC3 shows, in the form of
// RFC 4034 section 4.1.2. At a cut it leaves out what the cut occludes.
func bitmap(chain Chain, node zone.Node, s shape) string {
	var room [16]uint16
	types := room[:0]
	for set := range node.Sets() {
		if isData(set) && (!s.cut || set.Type == dns.TypeNS || zone.AuthoritativeAtCut(set.Type)) {
			types = append(types, set.Type)
		}
	}
	if chain == NSEC {
		types = append(types, dns.TypeNSEC, dns.TypeRRSIG)
	} else if s.exists && !s.insecure {
		types = append(types, dns.TypeRRSIG)
	}
	slices.Sort(types)
	var buf [64]byte
	out, window := buf[:0], 0
	for i, rrtype := range types {
		if i == 0 || rrtype>>8 != types[i-1]>>8 {
			window = len(out)
			out = append(out, byte(rrtype>>8), 0)
		}
		for octet := byte(rrtype) / 8; out[window+1] <= octet; out[window+1]++ {
			out = append(out, 0)
		}
		out[len(out)-1] |= 0x80 >> (rrtype % 8)
	}
	return string(out)
}

// isData reports whether a set stays when its node is signed anew. The apex's
// own NSEC3PARAM does.
func isData(set zone.RRset) bool {
	return !Replaces(set.Type) || set.Type == dns.TypeNSEC3PARAM && set.Derived
}

func derived(set zone.RRset) zone.RRset {
	set.Derived = !set.Empty()
	return set
}
