package multisigner

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
)

// lie has a provider report a false plan, and vote for whatever its victim is ready for.
func (w *world) lie(liar, victim *provider, report Report, ticks int, check func()) {
	w.t.Helper()
	liar.agentAway = math.MaxInt
	for range ticks {
		theirs := victim.state.Report
		report.Seq, report.Ready, report.Round, report.Roster = report.Seq+1, theirs.Ready, theirs.Round, w.owner.roster.Digest()
		if report.Vote = ""; len(theirs.Ready) > 0 {
			report.Vote = theirs.Ready[0]
		}
		w.network = append(w.network, message{liar, victim, report, w.now})
		w.run(1)
		check()
	}
}

func TestForgedPlanTakesNoServer(t *testing.T) {
	for _, keepsVictim := range []bool{false, true} {
		for _, storeLost := range []bool{false, true} {
			w, a, b := pair(t, true)
			report, held := b.state.Report, Entry{Kind: KindNS, Origin: a.name, Host: a.host}
			report.Offer.Hosts = []dnsname.Name{a.host, b.host}
			report.Plan.Entries = report.Plan.Entries.with(Entry{Kind: KindNS, Origin: b.name, Host: a.host})
			if !keepsVictim {
				report.Plan.Entries = report.Plan.Entries.without(Entries{held})
			}
			if storeLost {
				a.state, a.outcome = State{}, Outcome{}
			}
			w.lie(b, a, report, 20, func() {
				if slices.Contains(a.plan().Entries.from(b.name).Hosts(), a.host) {
					t.Fatalf("shared %t, store lost %t: the plan has %v", keepsVictim, storeLost, a.plan().Entries.of(KindNS))
				}
			})
			if !a.says("agent.a. and agent.b. both offer ns.a.") {
				t.Errorf("shared %t, store lost %t: %+v", keepsVictim, storeLost, a.outcome.Status)
			}
			w.strike(b)
			w.finish()
		}
	}
}

func TestForgedPlanPutsNothingInAnothersName(t *testing.T) {
	w, a, b := pair(t, true)
	report, honest := b.state.Report, a.plan()
	for _, e := range honest.Entries.from(b.name) {
		e.Origin = a.name
		report.Plan.Entries = report.Plan.Entries.with(e)
	}
	report.Offer.Hosts = nil
	w.lie(b, a, report, 10, func() {
		if own := a.plan().Entries.from(a.name); !slices.Equal(own, honest.Entries.from(a.name)) {
			t.Fatalf("the victim now has %v", own)
		}
	})
	if a.plan().Epoch == honest.Epoch {
		t.Errorf("there was no regroup\n%s", w.story())
	}
}

// The liar's own server publishes the keys, so they look as if they were in service.
func TestForgedPlanBringsNoKeysPastTheChecks(t *testing.T) {
	for name, c := range map[string]struct {
		algorithm dnskey.Algorithm
		count     int
	}{"an algorithm that nobody signs with": {newAlgorithm, 1}, "more than a report can hold": {oldAlgorithm, maxEntries - 6}} {
		w, a, b := pair(t, true)
		report, facts := b.state.Report, w.facts(a)
		apex := &facts.Survey.Hosts[b.host].Apexes[0]
		for i := range c.count {
			key := dnskey.Public{Flags: 256, Algorithm: c.algorithm, Key: fmt.Sprint(i)}
			apex.Keys = append(slices.Clone(apex.Keys), key)
			report.Plan.Entries = append(slices.Clone(report.Plan.Entries), Entry{Kind: KindKey, Origin: b.name, Key: key})
		}
		report.Seq++
		state, _, err := a.state.Hear(facts.Roster, a.name, b.name, report)
		w.must(err)
		v := newView(state, facts, w.clock())
		if v.step != Regroup || slices.ContainsFunc(v.moves, func(m move) bool { return len(m.plan.Entries.of(KindKey)) != 2 }) {
			t.Errorf("%s: step %q allows %d plans with the keys", name, v.step, len(v.moves))
		}
	}
}

func TestForgedPlanLeavesNobodyOut(t *testing.T) {
	t.Run("a leaver in service that has lost its store", func(t *testing.T) {
		w, a, b := pair(t, true)
		report := b.state.Report
		report.Plan.Members, report.Plan.Entries = []dnsname.Name{b.name}, report.Plan.Entries.from(b.name)
		a.state, a.outcome = State{}, Outcome{}
		w.designate(a, false)
		w.lie(b, a, report, 5, func() {
			if a.says("may stop serving") {
				t.Fatal("it is told to stop while the parent delegates to it")
			}
		})
	})
	t.Run("a provider that a joiner has not heard", func(t *testing.T) {
		w, a, b := pair(t, true)
		c, report := w.providers[2], b.state.Report
		report.Plan.Members, report.Offer.Hosts = []dnsname.Name{b.name}, []dnsname.Name{a.host, b.host}
		a.agentAway = math.MaxInt
		w.designate(c, true)
		w.lie(b, c, report, 20, func() {})
		if c.plan().Epoch != 0 || !c.says("a report from agent.a.") {
			t.Errorf("the joiner is at %s", describe(c.plan()))
		}
	})
}

// The leader sits on the vote to drop a key until the follower's signer has gone back to it.
func TestVoteToDropAKeyLapsesWhenTheKeyIsBack(t *testing.T) {
	for _, back := range []bool{false, true} {
		w, a, b := pair(t, true)
		old := w.signerOf(a)
		w.roll(a, rollover.ZSK)
		w.await(a, "caches to catch up with no signature by key")
		b.agentAway = math.MaxInt
		w.lie(b, a, b.state.Report, 1, func() {})
		w.await(a, `agree to the step "drop keys"`)

		facts, report := w.facts(a), a.state.Heard[b.name]
		dropped := newView(a.state, facts, w.clock()).moves[0]
		step := func(state State) State {
			report.Seq++
			state, _, err := state.Hear(facts.Roster, a.name, b.name, report)
			w.must(err)
			return state.Step(facts, w.clock()).State
		}
		report.Ready = []Digest{dropped.digest}
		state := step(a.state)
		if state.Report.Vote != dropped.digest {
			t.Fatalf("no vote: %+v", state.Report)
		}
		if facts.Survey = (Survey{}); back { // either way the vote is withdrawn
			facts.Signer = old
		}
		state = step(state)
		report.Plan, report.Ready = dropped.plan, nil
		if state = step(state); state.Report.Plan.equal(dropped.plan) == back || state.Report.Lost != back {
			t.Errorf("back %t: lost %t at %s", back, state.Report.Lost, state.Report.Plan)
		}
	}
}
