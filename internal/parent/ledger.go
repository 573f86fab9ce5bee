package parent

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
)

// Ledger is the part of a Parent that outlives a reload. A zone in a store has one.
type Ledger struct {
	store  store.Store
	origin dnsname.Name
	prefix string
	log    clog.P
	now    func() time.Time

	locking sync.Mutex
	locked  map[dnsname.Name]chan struct{}
	// holding counts the changes that are about to be held.
	holding atomic.Int64

	// The rest is for a zone that is kept elsewhere.
	follower
	// mu guards mirror and queue, and is held while a change to them is stored.
	mu sync.Mutex
	mirror
	queue
}

// OpenLedger reads a zone's ledger.
func OpenLedger(state store.Store, origin dnsname.Name, log clog.P, now func() time.Time) (*Ledger, error) {
	l := &Ledger{
		store: state, origin: origin, prefix: store.NameKey(origin), log: log, now: now,
		locked: map[dnsname.Name]chan struct{}{},
	}
	if err := state.View(l.loadQueue); err != nil {
		return nil, fmt.Errorf("zone %s: %w", origin, err)
	}
	l.life, l.end = context.WithCancel(context.Background())
	return l, nil
}

// Origin returns the zone's name.
func (l *Ledger) Origin() dnsname.Name { return l.origin }

// Close ends the reading of the zone; the store is someone else's to close.
func (l *Ledger) Close() error {
	l.asking.Lock()
	l.end()
	l.asking.Unlock()
	l.rounds.Wait()
	return nil
}

// Lead implements fleet.Holder.
func (l *Ledger) Lead() error {
	l.Follow()
	l.mu.Lock()
	err := l.store.View(l.loadQueue)
	l.mu.Unlock()
	if err != nil {
		return fmt.Errorf("zone %s: %w", l.origin, err)
	}
	l.asking.Lock()
	defer l.asking.Unlock()
	l.life, l.end = context.WithCancel(context.Background())
	return nil
}

// Follow implements fleet.Holder. The queue and the copy of the zone are the leader's business.
func (l *Ledger) Follow() {
	_ = l.Close() // which never fails
	l.use(nil)    // a reload may replace it before the next term
	l.unreadable.Store(false)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.published, l.references, l.ahead, l.mirrored = nil, nil, nil, nil
	l.chains, l.length = nil, 0
}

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

// Stats is the state of a ledger, for metrics.
type Stats struct {
	Held   int
	Queued map[State]int
	// Oldest is how long the oldest change has waited for the webhook to take it.
	Oldest time.Duration
	// Delivered and Undelivered count the attempts at the webhook.
	Delivered, Undelivered int
	// Unreadable is set while a zone that is kept elsewhere cannot be read.
	Unreadable bool
}

// Stats counts what waits.
func (l *Ledger) Stats() (stats Stats, err error) {
	stats.Held, err = l.heldCount()
	stats.Queued, stats.Unreadable = map[State]int{}, l.unreadable.Load()
	l.mu.Lock()
	defer l.mu.Unlock()
	stats.Delivered, stats.Undelivered = l.delivered, l.undelivered
	for _, chain := range l.chains {
		for _, change := range chain {
			if stats.Queued[change.State]++; change.State == Waiting {
				stats.Oldest = max(stats.Oldest, l.now().Sub(change.Since))
			}
		}
	}
	return stats, err
}
