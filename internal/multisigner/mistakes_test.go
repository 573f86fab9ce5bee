package multisigner

import (
	"math"
	"slices"
	"testing"

	"github.com/zonecut/zonecut/internal/rollover"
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

// Whatever a peer does to the counters, the group goes on once its record is deleted.
func TestPeerCannotRunUpTheCounters(t *testing.T) {
	for _, lead := range []uint64{1 << 32, uint64(epoch.UnixMicro()), 1 << 52} {
		for _, ofEpoch := range []bool{false, true} {
			w, a, b := pair(t, true)
			w.roll(a, rollover.ZSK)
			b.agentAway = math.MaxInt
			w.run(3)
			report := b.state.Report
			if ofEpoch {
				report.Plan.Epoch, report.Lost = report.Plan.Epoch+lead, true
			}
			round := a.state.Report.Round
			for range 4 {
				report.Seq, report.Ready, report.Vote = report.Seq+1, a.state.Report.Ready, a.state.Report.Vote
				if report.Round = a.state.Report.Round; !ofEpoch {
					report.Round = round + lead
				}
				w.network = append(w.network, message{b, a, report, w.now})
				w.run(2)
			}
			if own := a.state.Report; (max(own.Round, own.Plan.Epoch) >= lead) != (lead < 1<<52) {
				t.Errorf("with a lead of %d: epoch %d, round %d", lead, own.Plan.Epoch, own.Round)
			}
			w.strike(b)
			w.designate(w.providers[2], true)
			w.finish()
		}
	}
}
