package scanner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	// recordTable has a record for each child, and dueTable lists them by their Due.
	recordTable store.Table = "scan-children"
	dueTable    store.Table = "scan-due"

	// Looks that change nothing are written together, so often or when so many
	// wait. A crash loses at most those, and the children are looked at again.
	flushEvery = 500 * time.Millisecond
	flushAt    = 1024
)

// record is all that is kept about a child.
type record struct {
	// Scanned is the last look for every kind, and Due the next, or zero for never.
	Scanned  time.Time `json:"scanned,omitzero"`
	Due      time.Time `json:"due,omitzero"`
	Notifies bool      `json:"notifies,omitempty"`

	CDS   track `json:"cds,omitzero"`
	CSYNC track `json:"csync,omitzero"`

	KeyMark childsync.KeyMark `json:"key_mark,omitzero"`
	// SyncMark holds for one Tenure: a new holder's serials are its own.
	SyncMark childsync.SyncMark `json:"sync_mark,omitzero"`
	Tenure   parent.Tenure      `json:"tenure,omitzero"`
}

// track is the state of one kind.
type track struct {
	Last Look `json:"last,omitzero"`
	// Retry is when to look again ahead of the schedule, and Retries how often
	// that has been done.
	Retry   time.Time      `json:"retry,omitzero"`
	Retries int            `json:"retries,omitempty"`
	Wait    childsync.Wait `json:"wait,omitzero"`
	// Prompted is set from a NOTIFY until the looks that follow it come to an end.
	Prompted bool `json:"prompted,omitempty"`
	// Asked is the fingerprint of the last change that the child asked for.
	Asked string `json:"asked,omitempty"`
}

func (r *record) track(kind Kind) *track {
	if kind == CDS {
		return &r.CDS
	}
	return &r.CSYNC
}

// Ledger keeps the records of one zone's children. The scanners of an old and a
// new configuration share it, so that they never look at one child at once.
type Ledger struct {
	store  store.Store
	origin dnsname.Name

	// writing is held while records go to the store.
	writing sync.Mutex

	mu sync.Mutex
	// unwritten has a nil record for a child that is to be forgotten.
	unwritten map[dnsname.Name]*unwritten
	busy      map[dnsname.Name]chan struct{}
}

type unwritten struct {
	record   *record
	refusals []audit.Entry
}

// NewLedger returns the ledger of a zone.
func NewLedger(state store.Store, origin dnsname.Name) *Ledger {
	return &Ledger{store: state, origin: origin, unwritten: map[dnsname.Name]*unwritten{}, busy: map[dnsname.Name]chan struct{}{}}
}

// Close writes what is still in memory.
func (l *Ledger) Close() error { return l.flush() }

// Lead implements fleet.Holder.
func (*Ledger) Lead() error { return nil }

// Follow implements fleet.Holder. What was not written would lie over the next leader's records.
func (l *Ledger) Follow() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.unwritten)
}

// tryLock takes a child, or returns a channel that closes when it is free.
func (l *Ledger) tryLock(child dnsname.Name) (unlock func(), taken <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if free, busy := l.busy[child]; busy {
		return nil, free
	}
	free := make(chan struct{})
	l.busy[child] = free
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.busy, child)
		close(free)
	}, nil
}

func (l *Ledger) lock(ctx context.Context, child dnsname.Name) (unlock func(), err error) {
	for {
		unlock, free := l.tryLock(child)
		if unlock != nil {
			return unlock, nil
		}
		select {
		case <-free:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *Ledger) key(child dnsname.Name) string { return store.NameKey(l.origin) + string(child) }

func (l *Ledger) dueKey(due time.Time, child dnsname.Name) string {
	return store.NameKey(l.origin) + store.NumberKey(uint64(due.UnixMilli())) + string(child)
}

func (l *Ledger) waiting(child dnsname.Name) *unwritten {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unwritten[child]
}

func (l *Ledger) load(child dnsname.Name) (r record, found bool, err error) {
	if entry := l.waiting(child); entry != nil {
		if entry.record != nil {
			r = *entry.record
		}
		return r, entry.record != nil, nil
	}
	err = l.store.View(func(tx store.Reader) (err error) {
		r, found, err = store.GetJSON[record](tx, recordTable, l.key(child))
		return err
	})
	return r, found, err
}

// save keeps a record, or forgets the child if that is nil. The caller has the
// child's lock, and leaves the record alone from then on.
func (l *Ledger) save(child dnsname.Name, r *record, refusals ...audit.Entry) error {
	// Writing first keeps the memory bounded while the store fails.
	if err := l.flushIf(func() bool { return len(l.unwritten) >= flushAt }); err != nil {
		return err
	}
	if len(refusals) > 0 || l.hasRefusals(child) {
		if err := l.settle(child); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unwritten[child] = &unwritten{r, refusals}
	return nil
}

func (l *Ledger) hasRefusals(child dnsname.Name) bool {
	entry := l.waiting(child)
	return entry != nil && len(entry.refusals) > 0
}

// settle writes a child's record if it is waiting, so that it cannot come to lie
// over one that is written with a change.
func (l *Ledger) settle(child dnsname.Name) error {
	return l.flushIf(func() bool { return l.unwritten[child] != nil })
}

func (l *Ledger) flush() error { return l.flushIf(func() bool { return len(l.unwritten) > 0 }) }

// flushIf writes all that waits, if needed, which runs under mu, says so.
func (l *Ledger) flushIf(needed func() bool) error {
	l.mu.Lock()
	proceed := needed()
	l.mu.Unlock()
	if !proceed {
		return nil
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	var batch map[dnsname.Name]*unwritten
	l.mu.Lock()
	if needed() { // another may have done it meanwhile
		batch = maps.Clone(l.unwritten)
	}
	l.mu.Unlock()
	if batch == nil {
		return nil
	}
	err := l.store.Update(func(tx store.Tx) error {
		for _, child := range slices.Sorted(maps.Keys(batch)) {
			err := l.put(tx, child, batch[child].record)
			for _, entry := range batch[child].refusals {
				err = errors.Join(err, audit.Append(l.origin, entry)(tx))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("cannot store the scanner's state: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.unwritten, func(child dnsname.Name, entry *unwritten) bool { return batch[child] == entry })
	return nil
}

// put writes a record, and moves the child in the list of those that are due.
func (l *Ledger) put(tx store.Tx, child dnsname.Name, r *record) error {
	old, _, err := store.GetJSON[struct {
		Due time.Time `json:"due"`
	}](tx, recordTable, l.key(child))
	if err == nil && !old.Due.IsZero() {
		err = tx.Delete(dueTable, l.dueKey(old.Due, child))
	}
	switch {
	case err != nil:
		return err
	case r == nil:
		return tx.Delete(recordTable, l.key(child))
	case !r.Due.IsZero():
		err = tx.Put(dueTable, l.dueKey(r.Due, child), nil)
	}
	return errors.Join(err, store.PutJSON(tx, recordTable, l.key(child), r))
}

// due lists up to limit children that are due by now, the longest due first,
// from a cursor on. A child may have been looked at since it was listed.
func (l *Ledger) due(cursor string, now time.Time, limit int) (children []dnsname.Name, next string, err error) {
	end := l.dueKey(now.Add(time.Millisecond), dnsname.Root)
	err = l.store.View(func(tx store.Reader) error {
		return tx.Scan(dueTable, store.NameKey(l.origin), cursor, func(key, _ string) bool {
			if key >= end {
				return false
			}
			children, next = append(children, dnsname.Name(key[len(end):])), key+"\x00"
			return len(children) < limit
		})
	})
	return children, next, err
}

// unknown returns those of some children that have no record in the store.
func (l *Ledger) unknown(children []dnsname.Name) (fresh []dnsname.Name, err error) {
	err = l.store.View(func(tx store.Reader) error {
		for _, child := range children {
			if _, found, err := tx.Get(recordTable, l.key(child)); err != nil {
				return err
			} else if !found {
				fresh = append(fresh, child)
			}
		}
		return nil
	})
	return fresh, err
}
