// Package livecheck decides whether the delegation that a change would leave
// works, by asking its servers. It is the one policy for every way in which a
// child changes its delegation, and docs/checks.md describes it.
//
// A check ends within 3.2 seconds and sends a bounded number of queries. It
// gathers facts first; every rule is a plain function of those.
package livecheck

import (
	"context"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/probe"
)

// The times from the start of a check. A sender of an UPDATE waits five seconds,
// in which the change may also have to reach another primary.
const (
	// leaversStart is when the servers that go are asked in case they turn out to
	// matter, so that the wait for a silent one does not follow that for another.
	leaversStart = time.Second
	lookupsEnd   = 2500 * time.Millisecond
	serversEnd   = 3200 * time.Millisecond
)

// Checker is safe for concurrent use.
type Checker struct{ Prober *probe.Prober }

// Check returns nil if the change may be published, or a *delegation.Refusal.
// Any other error is this host's own, and no verdict.
func (c *Checker) Check(ctx context.Context, change delegation.Change, leftOut probe.LeftOut) error {
	if change.Empty() {
		return nil
	}
	start := time.Now()
	f := newFacts(change, c.Prober.Sources(change.Before), c.Prober.Sources(change.After))
	f.leftOut = leftOut

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var leavers []server
	surveyed := make(chan error, 1)
	askLeavers := func(known *facts) {
		leaving := survey{prober: c.Prober, facts: known, delegation: change.Before, leaving: true, start: start}
		var err error
		_, leavers, err = leaving.run(ctx, known.dropped)
		surveyed <- err
	}
	unobserved := *f // since f is filled in meanwhile
	timer := time.AfterFunc(leaversStart, func() { askLeavers(&unobserved) })

	resulting := survey{prober: c.Prober, facts: f, delegation: change.After, start: start}
	var err error
	f.sources, f.servers, err = resulting.run(ctx, f.sources)
	unasked := timer.Stop()
	if err != nil {
		return err
	}
	if refusal := firstRefusal(f, resultRules); refusal != nil {
		return refusal
	}
	if f.leaversMatter() {
		if unasked {
			askLeavers(f)
		}
		if err := <-surveyed; err != nil {
			return err
		}
		f.leavers = leavers
	}
	if refusal := firstRefusal(f, allRules); refusal != nil {
		return refusal
	}
	return nil
}

// rule returns nil if the facts satisfy it.
type rule func(*facts) *delegation.Refusal

// resultRules can refuse on the resulting servers alone. The order puts the most telling reason first.
var resultRules = []rule{
	algorithmsAreKnown, namesResolve, serversAnswer, eachWayWorks, newNamesAreSeen,
	newServersFitPresentDS, dsValidates, algorithmsSign, signersShareKeys,
}

// allRules may also know whether a server that is being removed still works. One
// that does not never makes them refuse.
var allRules = slices.Concat(resultRules, []rule{
	delegFollows, leaversFitNewDS, insecureMoveIsLastResort, leaversShareKeys, nsAgrees, glueAgrees,
})

func firstRefusal(f *facts, rules []rule) *delegation.Refusal {
	for _, check := range rules {
		if refusal := check(f); refusal != nil {
			return refusal
		}
	}
	return nil
}
