package multisigner

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
)

// pair returns a world without faults, in which two providers are in service.
func pair(t *testing.T, byAgents bool) (w *world, a, b *provider) {
	w = newWorld(t, 1, ttls{key: 10, ds: 20, ns: 30, data: 15}).start(byAgents)
	w.designate(w.providers[1], true)
	w.finish()
	return w, w.providers[0], w.providers[1]
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%v\n%s", err, w.story())
	}
}

func (w *world) finish() { w.t.Helper(); w.must(w.until(1000, w.unfinished)) }

func (w *world) run(ticks int) {
	w.t.Helper()
	for range ticks {
		w.must(w.tick())
	}
}

func (p *provider) says(text string) bool {
	status := p.outcome.Status
	status.Course = Course{} // it names steps that are not due yet
	return strings.Contains(fmt.Sprint(status), text)
}

func (w *world) await(p *provider, text string) {
	w.t.Helper()
	w.must(w.until(500, func() string { return map[bool]string{false: "no word of " + text}[p.says(text)] }))
}

// steps runs the world to its end, and returns what changed in each of a provider's plans.
func (w *world) steps(p *provider) string {
	w.t.Helper()
	var steps []string
	last := p.plan()
	w.run(1)
	w.must(w.until(1000, func() string {
		plan := p.plan()
		for _, kind := range []Kind{KindKey, KindDS, KindNS} {
			if grown := len(plan.Entries.of(kind)) - len(last.Entries.of(kind)); grown != 0 {
				steps = append(steps, fmt.Sprintf("%+d%s", grown, kind))
			}
		}
		last = plan
		return w.unfinished()
	}))
	return strings.Join(steps, " ")
}

func TestEachProcessTakesItsSteps(t *testing.T) {
	for name, c := range map[string]struct {
		begin func(w *world, a, b *provider)
		want  string
	}{
		"add":    {func(w *world, _, _ *provider) { w.designate(w.providers[2], true) }, "+1key +1ds +1ns"},
		"remove": {func(w *world, _, b *provider) { w.designate(b, false) }, "-1ns -1ds -1key"},
		"ZSK":    {func(w *world, _, b *provider) { w.roll(b, rollover.ZSK) }, "+1key -1key"},
		"KSK":    {func(w *world, _, b *provider) { w.roll(b, rollover.KSK) }, "+1ds -1ds"},
		"algorithm": {func(_ *world, a, b *provider) {
			a.policy.Algorithm, b.policy.Algorithm = newAlgorithm, newAlgorithm
		}, "+2key +2ds -2ds -2key"},
		"a provider that does not sign": {func(w *world, a, _ *provider) {
			w.providers[2].upstream = a
			w.designate(w.providers[2], true)
		}, "+1ns"},
	} {
		for _, model := range []Model{Peer, LeaderFollower} {
			t.Run(name+"/"+string(model), func(t *testing.T) {
				w, a, b := pair(t, true)
				for _, p := range w.providers {
					p.model = model
				}
				c.begin(w, a, b)
				if got := w.steps(a); got != c.want {
					t.Errorf("the steps were %s, want %s\n%s", got, c.want, w.story())
				}
				if c := w.providers[2]; c.upstream != nil && !c.combined.Empty() {
					t.Errorf("with Sign=NO the combiner was told %+v", c.combined)
				}
			})
		}
	}
}

func TestOwnerCanTurnRoundAtAnyTime(t *testing.T) {
	for after := 3; after < 130; after += 9 {
		w, _, b := pair(t, true)
		c := w.providers[2]
		w.designate(b, false)
		w.designate(c, true)
		w.run(after)
		w.designate(b, true)
		w.designate(c, false)
		w.finish()
	}
}

func TestProcessPausesForAnAgentAndResumes(t *testing.T) {
	w, a, b := pair(t, true)
	b.agentAway = w.now + 200
	before := a.serving().DataSigners
	w.roll(a, rollover.ZSK)
	w.run(199)
	status := a.outcome.Status
	if !a.says(`agent.b. to agree to the step "add keys"`) || !slices.Equal(a.serving().DataSigners, before) || w.clock().Sub(status.Due()).Seconds() < 190 {
		t.Errorf("while the peer is away: %+v", status)
	}
	w.finish()
}

func TestWaitingForCachesIsNotBeingStuck(t *testing.T) {
	w, a, b := pair(t, true)
	a.policy.Algorithm, b.policy.Algorithm = newAlgorithm, newAlgorithm
	w.designate(w.providers[2], false)
	for _, next := range []func(){func() {}, func() { w.designate(b, false) }} {
		next()
		w.must(w.until(1000, func() string {
			if due := a.outcome.Status.Due(); !due.IsZero() && w.clock().Sub(due).Seconds() > 12 {
				t.Fatalf("at %s: %+v\n%s", w.clock(), a.outcome.Status, w.story())
			}
			return w.unfinished()
		}))
	}
}

func TestProviderThatIsGone(t *testing.T) {
	for _, serversAway := range []int{0, math.MaxInt} {
		w, a, b := pair(t, true)
		b.agentAway, b.combinerAway, b.serversAway = math.MaxInt, math.MaxInt, serversAway
		w.designate(b, false)
		w.await(a, "agent.b. to see the same HSYNC records")
		w.strike(b)
		w.roll(a, rollover.ZSK)
		w.finish()
	}
}

func TestOwnerWhoKeepsTheNSRRset(t *testing.T) {
	w, a, _ := pair(t, false)
	c := w.providers[2]
	w.idleOwner = true
	w.designate(c, true)
	w.await(a, "safe for the owner to add to the NS RRset: ns.c.")
	w.run(100)
	if a.combined.NS != nil || slices.Contains(w.parent.ns, c.host) || !a.says("the owner to edit") {
		t.Errorf("without the owner: combiner %v, parent %v, %+v", a.combined.NS, w.parent.ns, a.outcome.Status)
	}
	w.idleOwner = false
	w.finish()
}

func TestOwnerWhoListsAServerTooEarly(t *testing.T) {
	w, a, _ := pair(t, false)
	c := w.providers[2]
	w.designate(c, true)
	w.await(a, "add DS")
	w.owner.ns = append(slices.Clone(w.owner.ns), c.host)
	for range 6 {
		_ = w.tick() // the owner has broken the invariant
	}
	if !a.says("has ns.c. too early") || a.plan().CSYNC {
		t.Errorf("%+v", a.outcome.Status)
	}
}

func TestSignerThatRunsAheadRaisesAnAlarm(t *testing.T) {
	for role, want := range map[rollover.Role]string{rollover.ZSK: "it signs with key", rollover.KSK: "put the old KSK back"} {
		w, _, b := pair(t, true)
		w.roll(b, role)
		w.run(1)
		b.reckless = true
		key, _ := b.keys.Current(role)
		if role == rollover.KSK {
			b.keys, _ = b.keys.ConfirmParent(key.Tag(), w.clock())
		}
		alarmed := false
		for range 40 {
			_ = w.tick() // the signer breaks the invariant
			alarmed = alarmed || b.says("the signer has run ahead") && b.says(want)
		}
		if !alarmed {
			t.Errorf("%s: no alarm\n%s", role, w.story())
		}
	}
}

func TestContradictionPausesTheZone(t *testing.T) {
	w, a, b := pair(t, true)
	w.designate(b, false)
	w.owner.roster.Fault = errStuck
	before := a.plan()
	w.run(50)
	if out := a.outcome; out.Status.Process != Paused || out.Records != nil || !out.Gate.Equal(Gate{}) || !a.plan().equal(before) {
		t.Errorf("%+v", out)
	}
	w.owner.roster.Fault = nil
	w.finish()
}

func TestZoneWithoutDSGetsOneForAllSigners(t *testing.T) {
	w := newWorld(t, 1, ttls{3, 3, 3, 3}).start(true)
	w.parent.ds, w.deafParent = nil, true
	w.designate(w.providers[1], true)
	w.await(w.providers[0], "NS [ns.a. ns.b.]")
	w.deafParent = false
	w.finish()
}

func TestJoinerWithAnotherAlgorithmHoldsUpNobody(t *testing.T) {
	w, a, _ := pair(t, true)
	c := w.providers[2]
	c.keys, c.policy.Algorithm = rollover.KeySet{}, newAlgorithm
	w.sign(c)
	w.designate(c, true)
	before := a.serving().DataSigners
	w.roll(a, rollover.ZSK)
	w.run(150)
	if len(a.plan().Entries.from(c.name)) > 0 || slices.Equal(a.serving().DataSigners, before) || !a.says("every signer to have a") {
		t.Error(w.story())
	}
}

// A leader that claims any plan, as voted for or as carried, moves no follower.
func TestLeaderCannotForceAStep(t *testing.T) {
	intruder := dnskey.Public{Flags: 257, Algorithm: oldAlgorithm, Key: "intruder"}
	for name, forge := range map[string]func(plan Plan, follower dnsname.Name) Entries{
		"drop its NS":  func(p Plan, f dnsname.Name) Entries { return p.Entries.without(p.Entries.from(f).of(KindNS)) },
		"drop its DS":  func(p Plan, f dnsname.Name) Entries { return p.Entries.without(p.Entries.from(f).of(KindDS)) },
		"drop its key": func(p Plan, f dnsname.Name) Entries { return p.Entries.without(p.Entries.from(f).of(KindKey)) },
		"speak for it": func(p Plan, f dnsname.Name) Entries {
			return p.Entries.with(Entry{Kind: KindDS, Origin: f, Key: intruder}, Entry{Kind: KindKey, Origin: f, Key: intruder})
		},
		"add a server": func(p Plan, f dnsname.Name) Entries {
			return p.Entries.with(Entry{Kind: KindNS, Origin: f, Host: dnsname.MustParse("ns.c")})
		},
	} {
		for _, carried := range []bool{false, true} {
			w, leader, follower := pair(t, true)
			if w.owner.roster.Leader(testZone, leader.plan().Members) != leader.name {
				leader, follower = follower, leader
			}
			follower.model, leader.agentAway = LeaderFollower, math.MaxInt
			honest, report := follower.plan(), leader.state.Report
			forged := honest
			forged.Epoch, forged.Entries = honest.Epoch+1, forge(honest, follower.name)
			for range 100 {
				report.Seq, report.Round, report.Vote = report.Seq+1, follower.state.Report.Round, forged.Digest()
				if report.Ready = []Digest{report.Vote}; carried {
					report.Plan = forged
				}
				w.network = append(w.network, message{leader, follower, report, w.now})
				w.run(1)
			}
			if !follower.plan().equal(honest) || follower.state.Report.Vote != "" || follower.state.Heard[leader.name].Seq != report.Seq {
				t.Errorf("%s, carried %t: the follower is at %s", name, carried, follower.plan())
			}
			// Nor does the way back into step take the leader's word.
			if carried {
				leader.state.Report, leader.agentAway, leader.combinerAway = report, 0, w.now+15
				leader.state.Report.Seq++
				w.finish()
				if !slices.Equal(follower.plan().Entries, honest.Entries) {
					t.Errorf("%s: after regrouping the plan is %s", name, follower.plan())
				}
			}
		}
	}
}

func TestForgedAnswersConfirmNothing(t *testing.T) {
	w, a, b := pair(t, true)
	w.roll(a, rollover.ZSK)
	w.await(a, "caches to catch up with key")
	key, _ := a.keys.Current(rollover.ZSK)
	for _, forged := range []bool{true, false} {
		later := *w
		later.now += 100
		facts := later.facts(a)
		if facts.Survey = later.look(a); forged {
			facts.Survey.Hosts[b.host].Apexes[0].KeySigners = []dnskey.Public{{Flags: 257, Algorithm: oldAlgorithm, Key: "forger"}}
		}
		if _, open := a.state.Step(facts, later.clock()).Gate.Publishing(key.DNSKEY); open == forged {
			t.Errorf("forged %t: the gate is open: %t", forged, open)
		}
	}
}

func TestLoweredTTLCountsOnceTheOldHasRunOut(t *testing.T) {
	w, a, _ := pair(t, true)
	w.ttl.key, w.told.key = 100, 100
	w.run(3)
	w.ttl.key, w.told.key = 1, 1
	w.roll(a, rollover.ZSK)
	w.finish()
	if w.run(110); a.state.Peaks.Key.TTL != 1 {
		t.Errorf("the peak stays at %d", a.state.Peaks.Key.TTL)
	}
}

func TestOnlyProviderIsGoneAndTheOwnerMovesByHand(t *testing.T) {
	w := newWorld(t, 1, ttls{5, 5, 5, 5}).start(true)
	a, b := w.providers[0], w.providers[1]
	w.designate(b, true)
	w.await(b, "add DS")
	a.agentAway, a.combinerAway, a.serversAway = math.MaxInt, math.MaxInt, math.MaxInt
	w.strike(a)
	w.run(20)
	w.parent, w.pending, w.caches = delegation{b.serving().KeySigners, []dnsname.Name{b.host}}, nil, caches{}
	w.must(w.until(200, func() string {
		if slices.Contains(w.parent.ns, a.host) {
			t.Fatalf("the parent was asked to go back\n%s", w.story())
		}
		return w.unfinished()
	}))
}

func TestNotesLeadAnOutsideSignerThroughAnAlgorithmRollover(t *testing.T) {
	w, a, b := pair(t, true)
	b.state.Memory.Algorithm = oldAlgorithm
	a.policy.Algorithm = newAlgorithm
	w.await(b, "it waits for this signer")
	b.policy.Algorithm = newAlgorithm
	for _, note := range []string{"so its keys may be published", "so its keys may go", "so its signatures may go"} {
		w.await(b, note)
	}
	w.finish()
}

// One provider has `nameservers none`, and another serves its zone.
func TestSignerWithoutNameServers(t *testing.T) {
	w, a, _ := pair(t, true)
	signer := w.providers[2]
	signer.hidden = true
	w.designate(signer, true)
	if got := w.steps(a); got != "+1key +1ds" {
		t.Errorf("it joins by the steps %s", got)
	}
	if !signer.says("ns.a. ns.b. may serve this signer's zone now") {
		t.Errorf("once it is idle: %+v", signer.outcome.Status)
	}
	server := w.providers[1]
	server.upstream = signer
	w.designate(server, true)
	w.finish()
	w.roll(signer, rollover.ZSK)
	w.roll(signer, rollover.KSK)
	w.finish()
	a.policy.Algorithm, signer.policy.Algorithm = newAlgorithm, newAlgorithm
	w.finish()

	w.designate(signer, false)
	w.run(200)
	if signer.says("may stop serving") || !slices.Contains(w.parent.ds, signer.serving().KeySigners[0]) {
		t.Fatalf("it is let go while its zone is served\n%s", w.story())
	}
	server.upstream = a
	w.finish()
}

func TestServerThatDELEGNamesStaysInUse(t *testing.T) {
	w, a, b := pair(t, true)
	w.deleg = []dnsname.Name{a.host, b.host}
	w.designate(b, false)
	w.roll(a, rollover.ZSK)
	w.run(300)
	if slices.Contains(w.parent.ns, b.host) || len(w.parent.ds) != 2 || !b.says("to take ns.b. out of the parent's DELEG RRset") {
		t.Fatalf("%+v\n%s", b.outcome.Status, w.story())
	}
	w.deleg = w.deleg[:1]
	w.finish()
}

func TestAbsentLeaderPausesTheProcess(t *testing.T) {
	w, leader, follower := pair(t, true)
	if w.owner.roster.Leader(testZone, leader.plan().Members) != leader.name {
		leader, follower = follower, leader
	}
	leader.model, follower.model, leader.agentAway = LeaderFollower, LeaderFollower, math.MaxInt
	before := follower.plan()
	w.roll(follower, rollover.ZSK)
	w.run(100)
	if status := follower.outcome.Status; status.Leader != leader.name || !follower.plan().equal(before) || !follower.says(leader.name.String()+" to agree") {
		t.Fatalf("%+v", status)
	}
	w.strike(leader)
	w.finish()
	if got := follower.outcome.Status.Leader; got != follower.name {
		t.Errorf("without its record the leader is %s", got)
	}
}
