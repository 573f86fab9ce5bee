package multisigner

import (
	"math"
	"slices"
	"testing"
)

// The owner's file still names a provider that has been replaced.
func TestOwnersStaleNSRRsetIsNotSentToTheParent(t *testing.T) {
	for _, midway := range []bool{false, true} {
		w, a, b := pair(t, true)
		w.idleOwner = true
		w.designate(a, false)
		w.finish()
		w.strike(a)
		a.agentAway, a.serversAway = math.MaxInt, math.MaxInt
		if midway { // CSYNC is out already
			w.designate(w.providers[2], true)
			w.must(w.until(100, func() string { return map[bool]string{true: "no new DS"}[len(w.parent.ds) < 2] }))
			w.deafParent = true
			w.await(b, "the parent to take the zone's NS RRset")
		}
		w.owner.roster.NSByAgents = false
		for range 60 {
			w.run(1)
			if served := b.serving(); served.CSYNC && slices.Contains(served.NS, a.host) {
				t.Fatalf("midway %t: the parent is asked for a dead server\n%s", midway, w.story())
			}
		}
		if !b.says("the owner's NS RRset has ns.a., which does not serve") {
			t.Errorf("midway %t: %+v", midway, b.outcome.Status)
		}
		w.owner.ns, w.idleOwner, w.deafParent = w.parent.ns, false, false
		w.finish()
	}
}
