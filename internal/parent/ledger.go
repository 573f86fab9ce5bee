package parent

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
)

// Ledger is the part of a Parent that outlives a reload. A zone in a store has one.
type Ledger struct {
	store  store.Store
	origin dnsname.Name
	prefix string

	locking sync.Mutex
	locked  map[dnsname.Name]chan struct{}
	// holding counts the changes that are about to be held.
	holding atomic.Int64
}

// OpenLedger returns a zone's ledger.
func OpenLedger(state store.Store, origin dnsname.Name) (*Ledger, error) {
	return &Ledger{store: state, origin: origin, prefix: store.NameKey(origin), locked: map[dnsname.Name]chan struct{}{}}, nil
}

// Close implements io.Closer; the store is someone else's to close.
func (*Ledger) Close() error { return nil }

// lock admits one verdict on a child at a time, so that each sees the tenure and
// the held changes that the one before has stored.
func (l *Ledger) lock(ctx context.Context, child dnsname.Name) (unlock func(), err error) {
	for {
		l.locking.Lock()
		released, taken := l.locked[child]
		if !taken {
			released = make(chan struct{})
			l.locked[child] = released
		}
		l.locking.Unlock()
		if !taken {
			return func() {
				l.locking.Lock()
				defer l.locking.Unlock()
				delete(l.locked, child)
				close(released)
			}, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *Ledger) history(child dnsname.Name) (record tenure.Record, err error) {
	err = l.store.View(func(r store.Reader) error {
		record, err = tenure.Read(r, l.origin, child)
		return err
	})
	return record, err
}
