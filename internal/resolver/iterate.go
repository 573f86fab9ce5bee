package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
)

const (
	// maxBogus is how many servers of a zone may give a bogus reply before the zone is taken to be broken.
	maxBogus = 3
	// slowFor is how long a server that failed is asked last.
	slowFor = 5 * time.Minute
)

// iterate follows referrals down to the answer. Each one leads closer to the name.
func (t task) iterate(ctx context.Context, req request) (*fact, error) {
	at := t.bestCut(req.home())
	for {
		f, next, err := t.askZone(ctx, at, req)
		if next == nil {
			return f, err
		}
		id := t.cutKey(next.Zone)
		if _, ok := t.seen[id]; !ok {
			t.seen[id] = t.preferDELEG(next)
			t.cuts.put(id, next, next.size(), next.expires)
		}
		at = t.seen[id]
	}
}

// askZone asks the servers of a zone in turn, until one gives a valid answer or referral.
func (t task) askZone(ctx context.Context, at *cut, req request) (*fact, *cut, error) {
	list := t.serverList(ctx, at)
	list.retryStalled()
	tried := map[reach.Target]bool{}
	var causes, bogus []error
	for len(bogus) < maxBogus && t.over(ctx) == nil {
		server, ok := t.pick(ctx, list, tried)
		timeout := t.limits.QueryTime
		if !ok {
			if server, ok = list.secondChance(); !ok {
				break
			}
			delete(t.heard, server.AddrPort())
			timeout *= 2
		}
		tried[server] = true
		heard, err := t.askServer(ctx, at, server, req.question, timeout)
		if errors.Is(err, reach.ErrSilent) {
			list.silent = server
		}
		line := list.hop.note(server, req.question, heard, err)
		if err != nil {
			causes = append(causes, err)
			continue
		}
		f, next, err := t.judge(ctx, at, req, heard)
		if err == nil && f != nil && at.via == ViaForwarder && !list.knowsDELEG {
			err = t.checkForHiddenCut(ctx, req.question, f)
		}
		line.judged(err)
		switch {
		case err == nil:
			list.preferred = server
			return f, next, nil
		case at.via == ViaForwarder && errors.Is(err, validate.ErrDELEGOnly) && !errors.Is(err, ErrForwarderLacksDELEG):
			bogus = append(bogus, fmt.Errorf("%w: %w", ErrForwarderLacksDELEG, err))
		case errors.Is(err, validate.ErrBogus):
			bogus = append(bogus, err)
		case errors.Is(err, errUnusable):
			causes = append(causes, fmt.Errorf("%s: %w", server, err))
		default: // no fault of this server's
			return nil, nil, err
		}
	}
	if len(bogus) > 0 {
		return nil, nil, bogus[0]
	}
	if err := t.over(ctx); err != nil {
		causes = append(causes, err)
	} else if list.busy {
		causes = append(causes, fmt.Errorf("%w: finding the servers of %s needs those servers", ErrCycle, at.Zone))
	} else if at.via == ViaForwarder && !list.knowsDELEG && errors.Is(errors.Join(causes...), errServerFailure) {
		causes = append(causes, errors.New("its RESINFO does not list deleg, so it may fail on names that need DELEG"))
	}
	return nil, nil, noServer(at, append(causes, list.causes()...))
}

// pick chooses a server that has not been tried: the one that last served well,
// any other, one that must be looked up first, and at last one that failed lately.
func (t task) pick(ctx context.Context, list *slist, tried map[reach.Target]bool) (reach.Target, bool) {
	if list.preferred != (reach.Target{}) && !tried[list.preferred] {
		return list.preferred, true
	}
	for {
		var quick, slow []reach.Target
		for _, server := range list.targets {
			if _, failed := t.slow.get(server.AddrPort()); failed && !tried[server] {
				slow = append(slow, server)
			} else if !tried[server] {
				quick = append(quick, server)
			}
		}
		if len(quick) == 0 && t.extend(ctx, list, Cached) {
			continue
		}
		if len(quick) == 0 {
			quick = slow
		}
		if len(quick) == 0 {
			return reach.Target{}, false
		}
		return quick[rand.IntN(len(quick))], true //nolint:gosec // spreads load, and hides nothing
	}
}

// secondChance gives, once in a job, a server that may only have been slow. A
// forwarder has had its longer wait already.
func (l *slist) secondChance() (reach.Target, bool) {
	if l.retried || l.silent == (reach.Target{}) || l.cut.via == ViaForwarder {
		return reach.Target{}, false
	}
	l.retried = true
	return l.silent, true
}

// askServer returns a reply that speaks to the question, not yet validated.
func (t task) askServer(ctx context.Context, at *cut, server reach.Target, q question, timeout time.Duration) (*reply, error) {
	query := newQuery(q)
	if at.via == ViaForwarder {
		query.RecursionDesired, query.CheckingDisabled, timeout = true, true, 3*timeout
	}
	msg, err := t.send(ctx, server, query, timeout)
	if err != nil {
		return nil, err
	}
	heard, err := readReply(msg, q, at.Zone, at.via == ViaForwarder)
	if err != nil {
		return nil, fmt.Errorf("%s, asked for %s: %w", server, q, err)
	}
	return heard, nil
}

// send charges the budget, and does not wait twice for a server that has never replied.
func (t task) send(ctx context.Context, server reach.Target, query *dns.Msg, timeout time.Duration) (*dns.Msg, error) {
	addr := server.AddrPort()
	earlier, asked := t.heard[addr]
	if err := cmp.Or(t.config.Dialer.Allows(server), earlier); err != nil {
		return nil, err
	}
	if err := t.spend(ctx, &t.queries, t.limits.Queries, "queries for a lookup"); err != nil {
		return nil, err
	}
	msg, err := t.config.Dialer.Exchange(ctx, server, query, reach.Options{Timeout: timeout})
	switch {
	case err == nil:
		t.heard[addr] = nil
		t.slow.remove(addr)
	case ctx.Err() == nil:
		t.slow.put(addr, struct{}{}, 0, t.config.Now().Add(slowFor))
		if !asked {
			t.heard[addr] = err
		}
	}
	return msg, err
}
