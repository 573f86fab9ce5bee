package resolver

import (
	"context"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
)

// Hop is a zone that a lookup passed, in the order in which they were first met.
type Hop struct {
	Zone dnsname.Name
	Via  Via
	// State is what the chain of trust says down to the zone's DS. A zone whose
	// keys then fail is still Secure here.
	State validate.State
	// Depth is above 0 for a zone that was visited to find Host, a name in the
	// server list of another zone.
	Depth int
	Host  dnsname.Name
	ServerList
	Queries []Exchange
}

// Exchange is a query and, in words, what came of it.
type Exchange struct {
	Server, Question, Outcome string
}

// hop is a Hop in the making. Without a trace it is nil.
type hop struct {
	Hop
	task    task
	list    *slist
	queries []*Exchange
}

func (t task) traceCut(at *cut, list *slist) *hop {
	if !t.opts.Trace {
		return nil
	}
	state := at.trust.state
	if t.scope.anchor.zone == at.Zone {
		state = t.scope.anchor.state
	}
	h := &hop{Hop: Hop{Zone: at.Zone, Via: at.via, State: state, Depth: t.depth, Host: t.host}, task: t, list: list}
	t.hops = append(t.hops, h)
	return h
}

func (t task) traceUnreferred(zone trust) {
	if t.opts.Trace && !slices.ContainsFunc(t.hops, func(h *hop) bool { return h.Zone == zone.zone }) {
		t.hops = append(t.hops, &hop{Hop: Hop{Zone: zone.zone, Via: ViaSameServers, State: zone.state, Depth: t.depth, Host: t.host}})
	}
}

func (h *hop) note(server reach.Target, q question, heard *reply, err error) *Exchange {
	if h == nil {
		return nil
	}
	line := &Exchange{Server: server.String(), Question: q.String()}
	if err != nil {
		line.Outcome = err.Error()
	} else {
		line.Outcome = heard.String()
	}
	h.queries = append(h.queries, line)
	return line
}

func (e *Exchange) judged(err error) {
	if e != nil && err != nil {
		e.Outcome += "; " + err.Error()
	}
}

// finishTrace completes the DELEG server lists on the lookup's own path with
// what is left of the budget. The answer is settled by then, so asking for a
// trace never changes it.
func (t task) finishTrace(ctx context.Context) []Hop {
	for _, h := range slices.Clone(t.hops) {
		if h.Via == ViaDELEG && h.Depth == 0 {
			h.task.fill(ctx, h.list, Cached)
		}
	}
	hops := make([]Hop, len(t.hops))
	for i, h := range t.hops {
		if hops[i] = h.Hop; h.list != nil {
			hops[i].ServerList = h.list.ServerList
		}
		for _, line := range h.queries {
			hops[i].Queries = append(hops[i].Queries, *line)
		}
	}
	return hops
}
