package childkey

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	// ringTable has each child's keys, by zone and child.
	ringTable store.Table = "child-keys"
	// dueTable has the children with offers, by zone, time and child.
	dueTable store.Table = "child-keys-due"
	// countTable has, by zone, how many of those there are.
	countTable store.Table = "child-keys-offering"
)

// Registry keeps the keys of one parent zone's children. A change is on disk,
// with its audit entry, when the method returns.
type Registry struct {
	Store  store.Store
	Origin dnsname.Name
	// Tenure rises whenever a delegation is removed, or moved by anyone but the child.
	Tenure     func(ctx context.Context, child dnsname.Name) (uint64, error)
	Now        func() time.Time
	Folder     Dir
	Registrars []*Registrar
}

func (g *Registry) prefix() string { return store.NameKey(g.Origin) }

func (g *Registry) ringKey(child dnsname.Name) string { return g.prefix() + store.NameKey(child) }

func (g *Registry) read(r store.Reader, child dnsname.Name, tenure uint64) (*Ring, error) {
	keys, _, err := store.GetJSON[[]Key](r, ringTable, g.ringKey(child))
	return &Ring{Keys: keys, Tenure: tenure, Folder: g.Folder.Keys(child), Now: g.Now().UTC()}, err
}

// Recorded returns a name's keys without their states, and so at no cost to
// anything but the store: it serves messages that are not yet authenticated.
func (g *Registry) Recorded(name dnsname.Name) ([]Key, error) {
	ring, err := g.RingIn(name, 0)
	if err != nil {
		return nil, err
	}
	ring.bind()
	return ring.Keys, nil
}

// RingIn returns a child's keys as they stand in a tenure.
func (g *Registry) RingIn(child dnsname.Name, tenure uint64) (ring *Ring, err error) {
	err = g.Store.View(func(r store.Reader) (err error) {
		ring, err = g.read(r, child, tenure)
		return err
	})
	return ring, err
}

// Ring returns a child's keys as they stand now.
func (g *Registry) Ring(ctx context.Context, child dnsname.Name) (*Ring, error) {
	tenure, err := g.Tenure(ctx, child)
	if err != nil {
		return nil, err
	}
	ring, err := g.RingIn(child, tenure)
	if err == nil && len(ring.unbound()) > 0 {
		return g.Change(child, tenure, folderActor, func(*Ring, store.Tx) error { return nil })
	}
	return ring, err
}

var folderActor = audit.Actor{Channel: audit.ByKeysFolder, Who: "the operator", Proof: "a file in the keys folder"}

// Change runs a transition in a transaction, and returns the ring after it.
// What it trusts is trusted for the given tenure, and so not at all if that has
// ended. It may be run more than once.
func (g *Registry) Change(child dnsname.Name, tenure uint64, actor audit.Actor, step func(*Ring, store.Tx) error) (ring *Ring, err error) {
	err = g.Store.Update(func(tx store.Tx) (err error) {
		ring, err = g.change(tx, child, tenure, actor, step)
		return err
	})
	return ring, err
}

// ErrTenure says that a change was worked out for a tenure that has ended.
var ErrTenure = errors.New("the delegation has just been moved or removed")

func (g *Registry) change(tx store.Tx, child dnsname.Name, tenure uint64, actor audit.Actor, step func(*Ring, store.Tx) error) (*Ring, error) {
	ring, err := g.read(tx, child, tenure)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(ring.Keys, func(k Key) bool { return k.Tenure > tenure || k.Offer != nil && k.Offer.Tenure > tenure }) {
		return nil, ErrTenure
	}
	wasDue, wasAwaiting, unbound := due(ring.Keys), awaitsOperator(ring.Keys), ring.decisions()
	ring.bind()
	before := ring.decisions()
	if err := g.record(tx, child, folderActor, unbound, before); err != nil {
		return nil, err
	}
	if err := step(ring, tx); err != nil {
		return nil, err
	}
	if err := g.record(tx, child, actor, before, ring.decisions()); err != nil {
		return nil, err
	}
	ring.tidy()
	if len(ring.Keys) == 0 {
		err = tx.Delete(ringTable, g.ringKey(child))
	} else {
		err = store.PutJSON(tx, ringTable, g.ringKey(child), ring.Keys)
	}
	if awaiting := awaitsOperator(ring.Keys); err == nil && (awaiting || wasAwaiting) {
		err = g.noteAwaiting(tx, child, awaiting)
	}
	if err != nil {
		return nil, err
	}
	return ring, g.reschedule(tx, child, wasDue, due(ring.Keys))
}

// decisions returns the ring as the audit trail shows it. Offers are left out,
// since anyone can make them.
func (r *Ring) decisions() []string {
	lines := []string{}
	for _, k := range r.Keys {
		if k.Offer = nil; k.Standing != "" {
			lines = append(lines, fmt.Sprintf("KEY %d %s %s %s", k.Public.Tag(), k.Public.Algorithm, Fingerprint(k.Public), r.stateOf(k)))
		}
	}
	return lines
}

func (g *Registry) record(tx store.Tx, child dnsname.Name, actor audit.Actor, before, after []string) error {
	if slices.Equal(before, after) {
		return nil
	}
	entry := audit.Entry{Time: g.Now().UTC(), Child: child, Actor: actor, Verdict: audit.Applied, Before: before, After: after}
	return audit.Append(g.Origin, entry)(tx)
}

func (g *Registry) dueKey(child dnsname.Name, at time.Time) string {
	return g.prefix() + store.NumberKey(uint64(at.UnixMilli())) + string(child)
}

func (g *Registry) reschedule(tx store.Tx, child dnsname.Name, from, to time.Time) error {
	if from.Equal(to) {
		return nil
	}
	count, _, err := store.GetJSON[int](tx, countTable, g.prefix())
	if err == nil && !from.IsZero() {
		count--
		err = tx.Delete(dueTable, g.dueKey(child, from))
	}
	if err == nil && !to.IsZero() {
		count++
		err = store.PutJSON(tx, dueTable, g.dueKey(child, to), child)
	}
	if err != nil {
		return err
	}
	return store.PutJSON(tx, countTable, g.prefix(), count)
}

// Offering counts the children that have offers on record.
func (g *Registry) Offering() (count int, err error) {
	err = g.Store.View(func(r store.Reader) (err error) {
		count, _, err = store.GetJSON[int](r, countTable, g.prefix())
		return err
	})
	return count, err
}

// Due lists up to limit children with an offer whose time has come.
func (g *Registry) Due(limit int) (children []dnsname.Name, err error) {
	end := g.dueKey(dnsname.Root, g.Now())
	err = g.Store.View(func(r store.Reader) error {
		return store.ScanJSON(r, dueTable, g.prefix(), "", func(key string, child dnsname.Name) bool {
			if key >= end || len(children) >= limit {
				return false
			}
			children = append(children, child)
			return true
		})
	})
	return children, err
}

// bindBatch is how many children's keys are bound in one transaction.
const bindBatch = 1000

// Bind ties the keys that are new in the folder to their delegations' present
// tenures, so that a later move suspends them even if they were never used.
func (g *Registry) Bind(ctx context.Context) error {
	for batch := range slices.Chunk(g.Folder.Owners(), bindBatch) {
		tenures := map[dnsname.Name]uint64{}
		for _, child := range batch {
			ring, err := g.RingIn(child, 0)
			if err == nil && child.Below(g.Origin) && len(ring.unbound()) > 0 {
				tenures[child], err = g.Tenure(ctx, child)
			}
			if err != nil {
				return err
			}
		}
		if len(tenures) == 0 {
			continue
		}
		if err := g.Store.Update(func(tx store.Tx) error {
			for _, child := range slices.Sorted(maps.Keys(tenures)) {
				if _, err := g.change(tx, child, tenures[child], folderActor, func(*Ring, store.Tx) error { return nil }); err != nil {
					return err
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}
