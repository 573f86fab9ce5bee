package parent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/stock"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/webhook"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// Delivery says how changes go to a webhook.
type Delivery struct {
	KnowsDELEG bool
	MaxQueued  Bound
	// The wait after a failure doubles from MinRetry up to MaxRetry.
	MinRetry, MaxRetry time.Duration
	// PublishWithin is how long a change that was taken counts as made while the zone does not show it.
	PublishWithin time.Duration
}

// DefaultDelivery suits a registry that publishes at least once a day.
func DefaultDelivery() Delivery {
	return Delivery{
		MaxQueued: Bound{Total: 10_000, PerChild: 16},
		MinRetry:  time.Second, MaxRetry: 5 * time.Minute, PublishWithin: 24 * time.Hour,
	}
}

// Poster hands an event to a provisioning system, and returns nil if it was taken.
type Poster interface {
	Post(ctx context.Context, id string, body []byte, now time.Time) error
}

// Webhook is the Target that queues changes for a provisioning system. The
// present state is the zone as that system publishes it, plus the queue.
type Webhook struct {
	Delivery
	Poster Poster
	// Zone returns the version in service, or nil.
	Zone func() zone.View

	// last is the version that the ledger has; only rounds touch it.
	last zone.View
}

func (w *Webhook) follow(_ context.Context, l *Ledger) error {
	view := w.Zone()
	if view == nil {
		return errors.New("it is not loaded, or has expired")
	}
	if l.mirrored == source(w) && (view == w.last || stock.SameVersion(view, w.last)) {
		return nil
	}
	snapshot, err := snapshotOf(view)
	if _, shared := view.(*zone.Snapshot); err == nil && !shared {
		err = l.checkInherited(snapshot)
	}
	if err == nil {
		_, err = l.take(version{zone: snapshot, by: "the provisioning system", mark: l.putPosition(position{SOA: []byte(soaOf(snapshot))})})
	}
	if err == nil {
		w.last, l.mirrored = view, w
	}
	return err
}

// checkInherited keeps a new leader from reading its own copy of a zone while that
// is behind the last leader's. It would take the difference for moves by someone else.
func (l *Ledger) checkInherited(own *zone.Snapshot) error {
	if _, fleet := l.store.(store.Shared); !fleet || l.published != nil {
		return nil
	}
	last, err := l.lastPosition()
	if err != nil || last.Primary != "" || len(last.SOA) == 0 {
		return err
	}
	if seen := zone.ReadSOA(l.soaRecord(wire.Rdata(last.SOA)).Set()).Serial; zone.SerialAfter(seen, own.SOA().Serial) {
		return fmt.Errorf("this replica has serial %d, and the fleet has seen %d: bring its copy up to date", own.SOA().Serial, seen)
	}
	return nil
}

// snapshotOf copies a stock backend's zone, less what signing adds.
func snapshotOf(view zone.View) (*zone.Snapshot, error) {
	if snapshot, ok := view.(*zone.Snapshot); ok {
		return snapshot, nil
	}
	builder := zone.NewBuilder(view.Origin())
	for owner := range view.Owners() {
		for _, rrtype := range slices.DeleteFunc(owner.Types(), fromSigning) {
			for _, record := range owner.AppendRecords(nil, rrtype) {
				if err := builder.AddRecord(record); err != nil {
					return nil, err
				}
			}
		}
	}
	return builder.Snapshot(), nil
}

func fromSigning(rrtype uint16) bool {
	return rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

func (w *Webhook) present(ctx context.Context, l *Ledger) (delegation.Names, error) {
	return l.current(ctx, w)
}

func (w *Webhook) admits(change delegation.Change) error { return admitDELEG(change, w.KnowsDELEG) }

func (w *Webhook) commit(ctx context.Context, c *docket) error {
	l := c.Ledger
	if _, err := l.current(ctx, w); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	accepted, err := c.decide(l.view())
	if err != nil {
		return err
	}
	if accepted && (l.length >= w.MaxQueued.Total || len(l.chains[c.Child]) >= w.MaxQueued.PerChild) {
		accepted, c.outcome = false, c.outcome.refused(delegation.Reject(dns.RcodeServerFailure,
			"too many changes wait for this parent's provisioning system (%d, or %d of one child, by its option max_queued); send this one again later",
			w.MaxQueued.Total, w.MaxQueued.PerChild))
	}
	if !accepted {
		return l.store.Update(c.record())
	}
	change := l.nextPending(c, Waiting)
	event := webhook.Event{ID: change.ID, Sequence: change.Sequence, Time: change.Since, Zone: l.origin, Actor: c.Actor}
	if change.Body, err = json.Marshal(event.Describe(c.outcome.Change)); err != nil {
		return err
	}
	c.outcome.Verdict, c.outcome.ID = audit.Queued, change.ID
	defer l.rouse()
	return l.enqueue(change, c.record())
}

func (l *Ledger) rouse() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// First attempts and retries have places of their own, so that children who
// are stuck keep none from the others.
const (
	firstAttempts = 32
	retries       = 8
	lookEvery     = time.Second
)

// Run follows the zone and delivers the queue until ctx ends.
func (w *Webhook) Run(ctx context.Context, l *Ledger) {
	l.use(w)
	var posts sync.WaitGroup
	defer posts.Wait()
	// By whether an attempt is a retry.
	places := map[bool]chan struct{}{false: make(chan struct{}, firstAttempts), true: make(chan struct{}, retries)}
	for ctx.Err() == nil {
		wait := lookEvery
		// Nothing leaves unless the zone can show that its child is still the holder.
		if l.refresh(ctx, w) == nil {
			wait = w.dispatch(ctx, l, places, &posts)
		}
		select {
		case <-ctx.Done():
		case <-l.wake:
		case <-time.After(wait):
		}
	}
}

// dispatch starts each child's next delivery that is due, and returns how long until another may be.
func (w *Webhook) dispatch(ctx context.Context, l *Ledger, places map[bool]chan struct{}, posts *sync.WaitGroup) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, wait := l.now(), lookEvery
	for child, chain := range l.chains {
		at := slices.IndexFunc(chain, func(change *pending) bool { return change.State == Waiting })
		if at < 0 || l.posting[child] {
			continue
		}
		change := chain[at]
		if left := change.NextAttempt.Sub(now); left > 0 {
			wait = min(wait, left)
			continue
		}
		place, body := places[change.Attempts > 0], change.Body
		select {
		case place <- struct{}{}:
			l.posting[child] = true
			posts.Go(func() {
				defer l.rouse()
				defer func() { <-place }()
				w.conclude(ctx, l, change, w.Poster.Post(ctx, change.ID, body, l.now()))
			})
		default:
		}
	}
	return wait
}

// conclude records how an attempt ended.
func (w *Webhook) conclude(ctx context.Context, l *Ledger, change *pending, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.posting, change.Child)
	if failure == nil {
		l.delivered++
	}
	if change.verdict != "" { // it left the queue meanwhile
		return
	}
	if failure == nil {
		taken := *change
		taken.State, taken.Due, taken.Body = Taken, l.now().Add(w.PublishWithin), nil
		if failure = l.store.Update(taken.put()); failure == nil {
			change.State, change.Due, change.Body = taken.State, taken.Due, nil
			change.LastError, change.NextAttempt = "", time.Time{}
			l.noteDue(change.Due)
			return
		}
	}
	if ctx.Err() != nil { // the next configuration tries again at once
		return
	}
	l.undelivered++
	change.Attempts++
	wait := w.backoff(change.Attempts)
	change.LastError, change.NextAttempt = failure.Error(), l.now().Add(wait-rand.N(wait/4+1)).UTC()
	if change.Attempts&(change.Attempts-1) == 0 { // ever more rarely
		l.log.Warningf("Zone %s: the webhook has not taken change %s for %s at attempt %d: %v", l.origin, change.ID, change.Child, change.Attempts, failure)
	}
}

func (d Delivery) backoff(failures int) time.Duration {
	wait := d.MinRetry
	for ; failures > 1 && wait < d.MaxRetry; failures-- {
		wait *= 2
	}
	return min(wait, d.MaxRetry)
}
