package scanner

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

const (
	// maxKeys bounds each table of servers, sources or children.
	maxKeys = 1 << 16
	// shunned is how long an address that did not answer is asked last.
	shunned = 10 * time.Minute
)

// pacer spaces the children that each address is asked about.
type pacer struct {
	// gap is the time that one child takes up, and burst how far ahead an address may be booked.
	gap, burst time.Duration

	mu      sync.Mutex
	servers *simplelru.LRU[netip.Addr, *pace]
}

type pace struct {
	// booked is the end of the turns that were taken, and promised of those that were put off.
	booked, promised time.Time
	failed           time.Time
}

func newPacer(rate ratelimit.Rate) *pacer {
	servers, _ := simplelru.NewLRU[netip.Addr, *pace](maxKeys, nil) // fails only for a size below 1
	return &pacer{gap: rate.Per / time.Duration(rate.Count), burst: rate.Per, servers: servers}
}

func (p *pacer) of(addr netip.Addr) *pace {
	found, known := p.servers.Get(addr)
	if !known {
		found = &pace{}
		p.servers.Add(addr, found)
	}
	return found
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// choose books a turn of a scheduled scan at the least busy of some servers, and
// returns how long to wait for it. If that would keep a worker from other
// children, it books nothing, and returns when to come back.
func (p *pacer) choose(servers []probe.Server, now time.Time) (chosen probe.Server, wait time.Duration, comeBack time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var best, soonest *pace
	healthy := func(of *pace) bool { return now.Sub(of.failed) > shunned }
	for _, server := range servers {
		switch of := p.of(server.Addr); {
		case best == nil || healthy(of) && !healthy(best):
			chosen, best, soonest = server, of, of
		case healthy(of) == healthy(best):
			if of.booked.Before(best.booked) {
				chosen, best = server, of
			}
			if of.promised.Before(soonest.promised) {
				soonest = of
			}
		}
	}
	booked := later(best.booked, now).Add(p.gap)
	if wait = booked.Sub(now) - p.burst; wait > dispatchEvery {
		soonest.promised = later(soonest.promised.Add(p.gap), now.Add(wait))
		return chosen, 0, soonest.promised
	}
	best.booked = booked
	return chosen, wait, comeBack
}

// take books a turn that is not put off, and returns how long to wait for it. It
// may borrow a second burst, which scheduled scans then go without.
func (p *pacer) take(addr netip.Addr, now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	of := p.of(addr)
	of.booked = later(of.booked, now).Add(p.gap)
	return of.booked.Sub(now) - 2*p.burst
}

// shun notes when an address failed to answer. The zero time says that it answers again.
func (p *pacer) shun(addr netip.Addr, when time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.of(addr).failed = when
}

func (p *pacer) allShunned(servers []probe.Server, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !slices.ContainsFunc(servers, func(server probe.Server) bool { return now.Sub(p.of(server.Addr).failed) > shunned })
}

// ward keeps the children that are likely to be dead to half of the workers, so
// that their timeouts do not hold up the others.
type ward struct {
	// gap is how often a place comes free, if every question runs into its timeout.
	gap time.Duration

	mu   sync.Mutex
	free int
	// promised is the last place that is spoken for, in a line that formed at since.
	promised, since time.Time
}

func newWard(config Config) *ward {
	const timeoutsPerChild = 4
	places := max(1, config.Concurrency/2)
	return &ward{free: places, gap: timeoutsPerChild * config.Timeout / time.Duration(places)}
}

// enter takes a place, or returns when to come back.
func (w *ward) enter(now time.Time) (comeBack time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.free > 0 {
		w.free--
		return comeBack
	}
	if w.promised.Before(now) {
		w.promised, w.since = now, now
	}
	// The servers may be back any moment, so nobody is sent away for much longer
	// than the trouble has lasted.
	if horizon := max(now.Sub(w.since), 30*time.Second); w.promised.Sub(now) > horizon {
		return now.Add(horizon/2 + rand.N(horizon/2))
	}
	w.promised = w.promised.Add(w.gap)
	return w.promised
}

func (w *ward) leave() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.free++
}
