package scanner

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

// notice is all the notifications about one child that wait.
type notice struct {
	// agents has a key for each kind that was notified. Its value is where errors
	// are reported, or the root.
	agents map[Kind]dnsname.Name
	source netip.Addr
}

// inbox holds one notice for each child, however many notifications come.
type inbox struct {
	sources  *ratelimit.Limiter[netip.Prefix]
	children *ratelimit.Limiter[dnsname.Name]
	// ready has room for every notice.
	ready chan dnsname.Name

	mu      sync.Mutex
	notices map[dnsname.Name]notice
	// limited are the notices that wait for the child's rate to allow them. They
	// are not dropped, so a stranger who uses that rate up cannot hide a real one.
	limited map[dnsname.Name]bool
}

func newInbox(config Config) *inbox {
	return &inbox{
		sources: ratelimit.Of[netip.Prefix](config.SourceRate, maxKeys), children: ratelimit.Of[dnsname.Name](config.ChildRate, maxKeys),
		ready: make(chan dnsname.Name, config.Queue), notices: map[dnsname.Name]notice{}, limited: map[dnsname.Name]bool{},
	}
}

func (in *inbox) add(child dnsname.Name, kind Kind, agent dnsname.Name, source netip.Addr, now time.Time) Reception {
	in.mu.Lock()
	defer in.mu.Unlock()
	if held, waiting := in.notices[child]; waiting {
		if agent != dnsname.Root || held.agents[kind] == dnsname.Root {
			held.agents[kind] = agent
		}
		if in.limited[child] {
			return ChildLimited
		}
		return Coalesced
	}
	if len(in.notices) >= cap(in.ready) {
		return QueueFull
	}
	allowed := in.children.Allow(child, now)
	// Those over their limit must leave room for the others.
	if allowed || len(in.limited) < (cap(in.ready)+1)/2 {
		in.notices[child] = notice{map[Kind]dnsname.Name{kind: agent}, source}
		if !allowed {
			in.limited[child] = true
		}
	}
	if !allowed {
		return ChildLimited
	}
	in.ready <- child
	return Accepted
}

// promote lets those go that their limit now allows.
func (in *inbox) promote(now time.Time) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for child := range in.limited {
		if in.children.Allow(child, now) {
			delete(in.limited, child)
			in.ready <- child
		}
	}
}

func (in *inbox) holds(child dnsname.Name) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	_, waiting := in.notices[child]
	return waiting
}

func (in *inbox) take(child dnsname.Name) notice {
	in.mu.Lock()
	defer in.mu.Unlock()
	held := in.notices[child]
	delete(in.notices, child)
	return held
}

// empty is for a scanner that may run again. A notice that a worker has taken from
// ready would stay for ever, and swallow the child's later ones. The caller holds mu.
func (in *inbox) empty() {
	clear(in.notices)
	clear(in.limited)
	drain(in.ready)
}

func drain[T any](work <-chan T) {
	for len(work) > 0 {
		<-work
	}
}

// Waiting counts the notified children that have not been looked at yet.
func (s *Scanner) Waiting() int {
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	return len(s.inbox.notices)
}

func (s *Scanner) scanNotified(ctx context.Context, child dnsname.Name) {
	// The notice stays in the inbox until the look begins, and so takes in those
	// that come meanwhile. Any later one may be about what the look has missed.
	unlock, err := s.ledger.lock(ctx, child)
	if err != nil {
		return
	}
	defer unlock()
	v := &visit{Scanner: s, child: child, trigger: ByNotify, notice: s.inbox.take(child)}
	if v.record, _, err = s.ledger.load(child); err == nil {
		err = v.run(ctx, slices.Sorted(maps.Keys(v.notice.agents)))
	}
	if err != nil && ctx.Err() != nil {
		ctx, err = context.WithoutCancel(ctx), s.shelve(child, v.notice)
	}
	s.checkVisit(ctx, child, err)
}

// shelve makes a notified child due at once, for the scanner that comes next.
func (s *Scanner) shelve(child dnsname.Name, held notice) error {
	r, _, err := s.ledger.load(child)
	if err != nil {
		return err
	}
	r.Due = s.now()
	for kind := range held.agents {
		r.track(kind).Prompted, r.track(kind).Retry = true, r.Due
	}
	return s.ledger.save(child, &r)
}

func (s *Scanner) shelveNotified() (err error) {
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	defer s.inbox.empty()
	for child, held := range s.inbox.notices {
		// One that is busy is being looked at by the next scanner already.
		if unlock, _ := s.ledger.tryLock(child); unlock != nil {
			err = s.shelve(child, held)
			unlock()
		}
		if err != nil {
			break
		}
	}
	return errors.Join(err, s.ledger.flush())
}
