// Package livecheck decides whether the delegation that a change would leave
// works, by asking its servers. It is the one policy for every way in which a
// child changes its delegation, and docs/checks.md describes it.
//
// A check ends within four seconds and sends a bounded number of queries. It
// gathers facts first; every rule is a plain function of those.
package livecheck

import (
	"context"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/probe"
)

// The times, from the start of a check, by which each part ends. A sender of an
// UPDATE waits five seconds.
const (
	lookupsEnd = 2500 * time.Millisecond
	serversEnd = 3200 * time.Millisecond
	leaversEnd = 4 * time.Second
)

// Checker is safe for concurrent use.
type Checker struct{ Prober *probe.Prober }

// Check returns nil if the change may be published, or a *delegation.Refusal.
// Any other error is this host's own, and no verdict.
func (c *Checker) Check(ctx context.Context, change delegation.Change) error {
	if change.Empty() {
		return nil
	}
	start := time.Now()
	f := newFacts(change, c.Prober.Sources(change.Before), c.Prober.Sources(change.After))
	f.leftOut = probe.LeftOut(ctx)

	var err error
	resulting := survey{prober: c.Prober, facts: f, delegation: change.After, lookupsEnd: start.Add(lookupsEnd), end: start.Add(serversEnd)}
	if f.sources, f.servers, err = resulting.run(ctx, f.sources); err != nil {
		return err
	}
	if refusal := firstRefusal(f, resultRules); refusal != nil {
		return refusal
	}
	if f.leaversMatter() {
		leaving := survey{prober: c.Prober, facts: f, delegation: change.Before, leaving: true, end: start.Add(leaversEnd)}
		leaving.lookupsEnd = leaving.end.Add(-time.Until(leaving.end) / 2)
		if _, f.leavers, err = leaving.run(ctx, f.dropped); err != nil {
			return err
		}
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
var allRules = slices.Concat(resultRules, []rule{delegFollows, leaversFitNewDS, insecureMoveIsLastResort, nsAgrees, glueAgrees})

func firstRefusal(f *facts, rules []rule) *delegation.Refusal {
	for _, check := range rules {
		if refusal := check(f); refusal != nil {
			return refusal
		}
	}
	return nil
}
