package childkey

import (
	"cmp"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	// awaitingTable has the children with an offer that is left to the operator,
	// by zone and child, so that no flood of other offers hides them.
	awaitingTable store.Table = "child-keys-awaiting"
	// awaitingCountTable has their number by zone.
	awaitingCountTable store.Table = "child-keys-awaiting-count"
)

func awaitsOperator(keys []Key) bool {
	return slices.ContainsFunc(keys, func(k Key) bool { return k.Offer != nil && k.Offer.Stage == AwaitsOperator })
}

func (g *Registry) noteAwaiting(tx store.Tx, child dnsname.Name, awaiting bool) error {
	_, noted, err := tx.Get(awaitingTable, g.ringKey(child))
	if err != nil || noted == awaiting {
		return err
	}
	count, _, err := store.GetJSON[int](tx, awaitingCountTable, g.prefix())
	if err != nil {
		return err
	}
	if awaiting {
		return cmp.Or(store.PutJSON(tx, awaitingTable, g.ringKey(child), child), store.PutJSON(tx, awaitingCountTable, g.prefix(), count+1))
	}
	return cmp.Or(tx.Delete(awaitingTable, g.ringKey(child)), store.PutJSON(tx, awaitingCountTable, g.prefix(), count-1))
}

// Awaiting counts the children that have offered a key which is left to the
// operator, and lists the first limit of them in canonical order.
func (g *Registry) Awaiting(limit int) (children []dnsname.Name, total int, err error) {
	err = g.Store.View(func(r store.Reader) (err error) {
		if total, _, err = store.GetJSON[int](r, awaitingCountTable, g.prefix()); err != nil || total == 0 || limit <= 0 {
			return err
		}
		return store.ScanJSON(r, awaitingTable, g.prefix(), "", func(_ string, child dnsname.Name) bool {
			children = append(children, child)
			return len(children) < limit
		})
	})
	return children, total, err
}

// Awaiting tells of the keys on the ring that are left to the operator.
func (r *Ring) Awaiting(child dnsname.Name) []Info {
	var infos []Info
	for _, k := range r.Keys {
		if r.stateOf(k) == Known && k.Offer.Stage == AwaitsOperator {
			infos = append(infos, r.Describe(child, k))
		}
	}
	return infos
}
