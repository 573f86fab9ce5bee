package signer

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Census holds what a zone's content means for its keys.
type Census struct {
	DELEG int // names that have it
	// MaxTTL is at least the highest TTL of an RRset that is signed.
	MaxTTL uint32
}

// After returns the census of a transaction, given that of its base. With whole
// it counts afresh, which alone can lower MaxTTL.
func (c Census) After(txn *zone.Txn, whole bool) Census {
	dirty, tracked := affected(txn, nil)
	if whole || !tracked {
		c = Census{}
		var walk occlusion
		for node := range txn.Names().All() {
			s := shapeOf(txn.Origin(), node)
			c.add(node, s, walk.hidden(node.Name(), s))
		}
		return c
	}
	for _, name := range dirty {
		if txn.Base().Node(name).Has(rr.TypeDELEG) {
			c.DELEG--
		}
		node := txn.Node(name)
		c.add(node, shapeOf(txn.Origin(), node), occluded(txn, name))
	}
	return c
}

func (c *Census) add(node zone.Node, s shape, hidden bool) {
	for set := range node.Sets() {
		if set.Type == rr.TypeDELEG {
			c.DELEG++
		}
		if !hidden && set.Type != dns.TypeRRSIG && (!s.cut || zone.AuthoritativeAtCut(set.Type)) {
			c.MaxTTL = max(c.MaxTTL, set.TTL)
		}
	}
}
