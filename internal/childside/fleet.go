package childside

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// tick is how often versions are compared, and slowTick how often the dearer ones are.
	tick     = 50 * time.Millisecond
	slowTick = time.Second
	// maxPasses run at once.
	maxPasses = 64
	// quiet is the least time between passes for versions that ask for nothing new.
	quiet = 30 * time.Second
)

// Group is some zones, which may come and go.
type Group struct {
	Zones func() []dnsname.Name
	Make  func(dnsname.Name) *Child
	// Gone is told of a child that has no more passes.
	Gone func(*Child)
}

// Fleet runs the passes of many children, at a bounded rate: a zone that has
// changed goes first, and the others in the order in which they came due.
type Fleet struct {
	Rate   ratelimit.Rate
	Groups []Group

	mu      sync.Mutex
	members map[dnsname.Name]*member
}

type member struct {
	*Child
	gone func(*Child)
	busy atomic.Bool

	// Only Run touches the rest.
	view zone.View
	// urgent is set if the zone asks for something new, and stale for any other new version.
	urgent, stale bool
	due           time.Time
}

// Children lists the children in canonical order.
func (f *Fleet) Children() []*Child {
	f.mu.Lock()
	defer f.mu.Unlock()
	var children []*Child
	for _, name := range slices.Sorted(maps.Keys(f.members)) {
		children = append(children, f.members[name].Child)
	}
	return children
}

// Child returns the child of a name, or nil.
func (f *Fleet) Child(name dnsname.Name) *Child {
	f.mu.Lock()
	defer f.mu.Unlock()
	if m := f.members[name]; m != nil {
		return m.Child
	}
	return nil
}

// muster brings the members up to date, and returns them. Of two groups with one zone, the first has it.
func (f *Fleet) muster() []*member {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := make(map[dnsname.Name]*member, len(f.members))
	for _, group := range f.Groups {
		for _, name := range group.Zones() {
			if next[name] == nil {
				if next[name] = f.members[name]; next[name] == nil {
					next[name] = &member{Child: group.Make(name), gone: group.Gone}
				}
			}
		}
	}
	for name, m := range f.members {
		if next[name] == nil && m.busy.Load() {
			next[name] = m
		} else if next[name] == nil {
			m.gone(m.Child)
		}
	}
	f.members = next
	return slices.Collect(maps.Values(next))
}

// Run runs passes until ctx ends. The next Run makes its children anew.
func (f *Fleet) Run(ctx context.Context) {
	perSecond := float64(f.Rate.Count) / f.Rate.Per.Seconds()
	pace := rate.NewLimiter(rate.Limit(perSecond), int(2*perSecond*tick.Seconds())+1)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var (
		members, due []*member
		mustered     time.Time
		passes       sync.WaitGroup
		running      atomic.Int32
	)
	for ctx.Err() == nil {
		now := time.Now()
		slow := now.Sub(mustered) >= slowTick
		if slow {
			members, mustered = f.muster(), now
		}
		due = due[:0]
		for _, m := range members {
			if !m.busy.Load() && m.isDue(now, slow) {
				due = append(due, m)
			}
		}
		slices.SortFunc(due, func(a, b *member) int { return a.due.Compare(b.due) })
		for _, m := range due {
			if running.Load() >= maxPasses || !pace.Allow() {
				break
			}
			m.view, m.urgent, m.stale = m.Source.View(), false, false
			m.busy.Store(true)
			running.Add(1)
			passes.Go(func() {
				_, _ = m.Pass(ctx, NoOrder) // without an order it fails only with ctx
				m.busy.Store(false)
				running.Add(-1)
			})
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	passes.Wait()
	for _, m := range members {
		m.gone(m.Child)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.members = nil
}

// isDue notices a new version, and sets the member's place in the queue.
func (m *member) isDue(now time.Time, slow bool) bool {
	m.mu.Lock()
	checked, next, memo := m.status.Checked, m.status.Next, m.memo
	m.mu.Unlock()
	if checked.IsZero() { // after the urgent, and before those that have had a pass
		m.due = time.Time{}.Add(time.Second)
		return true
	}
	if same := m.Source.Same; same == nil || slow {
		if view := m.Source.View(); view != m.view && (same == nil || !same(view, m.view)) {
			if m.view, m.stale = view, true; view != nil {
				_, seen := m.read(view, memo.hadCDS)
				m.urgent = m.urgent || seen != memo.seen
			}
		}
	}
	soon := checked.Add(m.Retry)
	if memo.settled {
		soon = checked.Add(quiet)
	}
	switch m.due = next; {
	case m.urgent:
		m.due = time.Time{}
	case m.stale && soon.Before(next):
		m.due = soon
	}
	return !now.Before(m.due)
}
