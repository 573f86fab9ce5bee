package multisigner

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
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

func TestKeyThatGoesBeforeItsSignaturesRaisesAnAlarm(t *testing.T) {
	const alarm = "caches may hold its signatures"
	for after, want := range map[int]bool{0: true, 14: true, 15: false} { // the longest TTL is 15
		w, _, b := pair(t, true)
		facts, state := w.facts(b), b.state
		at := slices.IndexFunc(facts.Signer.Keys, func(key OwnKey) bool { return key.SignsData })
		old := facts.Signer.Keys[at]
		alarmed := func(tick int) bool {
			out := state.Step(facts, w.clock().Add(time.Duration(tick)*time.Second))
			state = out.State
			return strings.Contains(strings.Join(out.Status.Alarms, "\n"), alarm)
		}
		if facts.Signer.Keys[at].SignsData = false; after > 0 && alarmed(0) {
			t.Error("an alarm for a key that is still published")
		}
		facts.Signer.Keys = slices.Delete(facts.Signer.Keys, at, at+1)
		if alarmed(after) != want {
			t.Errorf("gone after %d s: the alarm is %t", after, !want)
		}
		old.SignsData = false
		if facts.Signer.Keys = append(facts.Signer.Keys, old); alarmed(after) {
			t.Error("an alarm for a key that is back")
		}
	}

	w, a, b := pair(t, true)
	for _, begin := range []func(){
		func() { w.roll(b, rollover.ZSK) },
		func() { a.policy.Algorithm, b.policy.Algorithm = newAlgorithm, newAlgorithm },
	} {
		begin()
		w.must(w.until(1000, func() string {
			if b.says(alarm) {
				t.Fatalf("an alarm in an orderly rollover\n%s", w.story())
			}
			return w.unfinished()
		}))
	}
}

func TestProviderCannotClaimAnothersServer(t *testing.T) {
	for _, joining := range []bool{false, true} {
		w, a, b := pair(t, true)
		claimant := b
		if joining {
			claimant = w.providers[2]
			w.designate(claimant, true)
		}
		claimant.alsoOffers = []dnsname.Name{a.host}
		w.run(150)
		if slices.Contains(a.plan().Entries.from(claimant.name).Hosts(), a.host) || !a.says("offers ns.a., which is a name server of agent.a.") {
			t.Fatalf("joining %t: %v\n%s", joining, a.plan().Entries.of(KindNS), w.story())
		}
		w.designate(a, false)
		w.await(a, "drop DS")
		if slices.Contains(w.parent.ns, a.host) {
			t.Errorf("joining %t: the leaver's server stays\n%s", joining, w.story())
		}
		claimant.alsoOffers = nil
		w.finish()
	}
}

func TestFoundingKeepsADSThatNobodyAccountsFor(t *testing.T) {
	w := newWorld(t, 1, ttls{3, 3, 3, 3}).start(true)
	a, own := w.providers[0], w.parent.ds
	standby := dnskey.Public{Flags: 257, Algorithm: oldAlgorithm, Key: "standby"}
	w.parent.ds = append(slices.Clone(own), standby)
	w.run(30)
	w.designate(w.providers[1], true)
	w.run(30)
	if alarms := a.outcome.Status.Alarms; !slices.Contains(w.parent.ds, standby) || len(alarms) != 1 || !strings.Contains(alarms[0], fmt.Sprint("a DS for key ", standby.Tag())) {
		t.Fatal(w.story())
	}
	w.parent.ds = own
	w.finish()
}

func TestDeletingTheLastRecords(t *testing.T) {
	for name, c := range map[string]struct {
		byAgents, alone bool
		want            []string
	}{
		"as documented": {false, true, nil},
		"under AGENT":   {true, true, []string{"hides the owner's"}},
		"two signers":   {false, false, []string{"other providers"}},
		"both":          {true, false, []string{"other providers", "hides the owner's"}},
	} {
		w, a, b := pair(t, c.byAgents)
		if c.alone {
			w.designate(b, false)
			w.finish()
		}
		roster := w.owner.roster
		w.owner.roster.Providers = nil
		w.run(20)
		status := a.outcome.Status
		if status.Process != Ignored || a.outcome.Records != nil || !slices.EqualFunc(status.Alarms, c.want, strings.Contains) {
			t.Errorf("%s: %+v", name, status)
		}
		w.owner.roster = roster
		w.finish()
	}
}

// The provider serves a signer's zone for a while, and then its own again.
func TestProviderStopsSigningAndStartsAgain(t *testing.T) {
	w, a, b := pair(t, true)
	own := b.serving().KeySigners[0]
	b.upstream = a
	w.designate(b, true)
	b.upstream = nil
	w.run(100)
	if !slices.Contains(w.parent.ds, own) {
		t.Fatalf("the DS went while the provider still served its own signatures\n%s", w.story())
	}
	b.upstream = a
	w.finish()
	if slices.Contains(w.parent.ds, own) || !b.combined.Empty() {
		t.Fatalf("with Sign=NO the combiner has %+v\n%s", b.combined, w.story())
	}

	b.upstream = nil
	w.designate(b, true)
	b.upstream, b.rehearses = a, true
	w.await(b, "must not serve this signer's zone yet")
	for deadline := w.now + 200; !b.says("may serve this signer's zone now"); w.run(1) {
		if b.outcome.Status.Process != AddSigner || b.state.Changeover != Withheld || w.now > deadline {
			t.Fatalf("before the note the zone is %q\n%s", b.state.Changeover, w.story())
		}
	}
	if b.state.Changeover != "" {
		t.Errorf("with the note the zone is %q", b.state.Changeover)
	}
	b.upstream = nil
	w.finish()
}

func TestServersThatChangeSignerTooEarlyRaiseAnAlarm(t *testing.T) {
	w, a, _ := pair(t, true)
	c := w.providers[2]
	c.upstream = a
	w.designate(c, true)
	w.finish()
	c.upstream = nil
	w.designate(c, true)
	c.upstream, c.rehearses = a, true
	w.await(c, "caches to catch up with the group's DS set")
	c.upstream = nil
	for range 3 {
		_ = w.tick() // the operator has broken the invariant
	}
	// The servers depend on the signer now, so it must not be withheld from them.
	if !c.says("this signer's zone too early") || c.state.Changeover != Early {
		t.Errorf("%q: %+v", c.state.Changeover, c.outcome.Status)
	}
	c.upstream, w.caches = a, caches{}
	w.sign(c)
	w.await(c, "may serve this signer's zone now")
	c.upstream = nil
	w.finish()
}

func TestOwnersEditUnderCSYNCIsHeldBackWithoutAVote(t *testing.T) {
	w := newWorld(t, 1, ttls{3, 3, 3, 3}).start(false)
	a, b, dead := w.providers[0], w.providers[1], w.providers[2]
	dead.serversAway = math.MaxInt
	w.designate(b, true)
	w.await(a, "safe for the owner to add")
	w.deafParent = true
	w.await(a, "CSYNC is out, so the parent may take an edit")
	w.run(5)
	b.agentAway, w.idleOwner = w.now+30, true
	good := w.owner.ns
	w.owner.ns = append(slices.Clone(good), dead.host)
	w.run(2)
	w.deafParent = false
	for range 60 {
		if w.run(1); a.serving().CSYNC || slices.Contains(w.parent.ns, dead.host) {
			t.Fatalf("the parent is asked for a dead server\n%s", w.story())
		}
	}
	if a.plan().CSYNC {
		t.Errorf("the group does not withdraw CSYNC\n%s", w.story())
	}
	w.owner.ns = good
	w.finish()
}

func TestKeysWithOneTagRaiseAnAlarm(t *testing.T) {
	w, a, b := pair(t, true)
	theirs := a.serving().DataSigners[0]
	twin := theirs // a tag is a sum of 16-bit words, in any order
	twin.Key = theirs.Key[2:] + theirs.Key[:2]
	w.roll(b, rollover.ZSK)
	w.nextKey = &twin
	alarm := fmt.Sprint("two of the group's keys have the tag ", theirs.Tag())
	w.await(a, alarm)
	w.await(b, alarm)
	w.must(w.until(200, func() string {
		return map[bool]string{false: "the twin does not sign"}[slices.Equal(b.serving().DataSigners, []dnskey.Public{twin})]
	}))
	w.roll(a, rollover.ZSK)
	w.finish()
}

// A combiner passes them on while its agent has none.
func TestOwnersOwnCDSOrCSYNCHoldsUpTheGroup(t *testing.T) {
	for name, add := range map[string]func(*Apex){
		"CDS":   func(apex *Apex) { apex.CDS = Digests(testZone, apex.KeySigners) },
		"CSYNC": func(apex *Apex) { apex.CSYNC = true },
	} {
		w, a, b := pair(t, true)
		facts := w.facts(a)
		facts.Signer.Keys = append(facts.Signer.Keys, OwnKey{Public: dnskey.Public{Flags: 256, Algorithm: oldAlgorithm, Key: "new"}, Shared: true})
		add(&facts.Survey.Hosts[b.host].Apexes[0])
		if out := a.state.Step(facts, w.clock()); len(out.State.Report.Ready) > 0 || !strings.Contains(fmt.Sprint(out.Status.Waits), "in the owner's zone") {
			t.Errorf("%s: %+v", name, out.Status)
		}
	}
}
