package multisigner

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/zonecut/zonecut/internal/rollover"
)

var schedules = flag.Int("schedules", 200, "how many schedules TestSimulation runs")

// schedule runs a world through faults and an owner's whims, and then in peace
// until all is done. Tamper changes what the agents take the TTLs to be.
func schedule(t *testing.T, seed uint64, tamper func(*ttls)) (*world, error) {
	w := newWorld(t, seed, ttls{})
	// One TTL is far longer than the rest, so that no wait hides behind another.
	all := []*uint32{&w.ttl.key, &w.ttl.ds, &w.ttl.ns, &w.ttl.data}
	for _, ttl := range all {
		*ttl = 1 + w.rng.Uint32N(3)
	}
	*all[seed%4] = 15 + w.rng.Uint32N(15)
	w.told = w.ttl
	tamper(&w.told)
	model := []Model{Peer, LeaderFollower}[seed/4%2]
	for _, p := range w.providers {
		if p.model = model; w.chance(0.3) {
			p.policy.Scheme = rollover.Combined
		}
	}
	w.start(w.chance(0.7))
	w.laxParent, w.loss = w.chance(0.3), 0.25*w.rng.Float64()
	w.designate(w.providers[1], true)
	struck := false
	for range 250 {
		struck = w.disturb() || struck
		if err := w.tick(); err != nil {
			return w, err
		}
		if err := w.inStep(); err != nil && !struck {
			return w, err
		}
	}
	w.loss = 0
	return w, w.until(1500, func() string {
		w.rekeyStragglers()
		return w.unfinished()
	})
}

// disturb may do one thing that the group must cope with, and reports whether
// that takes an agent out of step by force.
func (w *world) disturb() bool {
	p := w.providers[w.rng.IntN(len(w.providers))]
	// Some other provider is in service for good, and remembers what the group has done.
	covered := slices.ContainsFunc(w.providers, func(other *provider) bool {
		return other != p && w.on(other) && other.state.Report.Roster == w.owner.roster.Digest() && !other.state.Report.Lost &&
			slices.Contains(w.parent.ns, other.host) && slices.Contains(other.plan().Entries.Hosts(), other.host) &&
			!other.plan().CSYNC && (w.owner.roster.NSByAgents || slices.Contains(w.owner.ns, other.host)) && other.state.Report.Vote == ""
	})
	const forEver = math.MaxInt
	if p.agentAway == forEver {
		return false
	}
	switch w.rng.IntN(200) {
	case 0, 1, 2:
		if !w.on(p) || slices.ContainsFunc(w.providers, func(other *provider) bool { return other != p && w.on(other) }) {
			w.designate(p, !w.on(p))
		}
	case 3, 4:
		w.roll(p, rollover.ZSK)
	case 5:
		w.roll(p, rollover.KSK)
	case 6:
		if w.chance(0.3) {
			for _, each := range w.providers {
				each.policy.Algorithm = newAlgorithm
			}
		}
	case 7:
		p.cutOff = w.now + w.rng.IntN(30)
	case 8:
		p.combinerAway = w.now + w.rng.IntN(30)
	case 9:
		p.serversAway = w.now + w.rng.IntN(15)
	case 10:
		if covered && w.named(p) {
			w.log("owner: strikes %s", p.name)
			if w.strike(p); w.chance(0.5) {
				p.agentAway, p.combinerAway = forEver, forEver
				p.serversAway = []int{0, forEver}[w.rng.IntN(2)]
			}
			return true
		}
	case 11:
		if covered && w.chance(0.5) {
			w.log("%s: loses its store", p.name)
			p.state, p.outcome = State{}, Outcome{}
			return true
		}
	case 12, 13, 14:
		if w.unfinished() == "" {
			w.owner.ns, w.owner.roster.NSByAgents = w.parent.ns, !w.owner.roster.NSByAgents
			w.log("owner: NSMgmt by agents is %t", w.owner.roster.NSByAgents)
		}
	}
	return false
}

// inStep checks section 10.3, and that no two members have different plans in one epoch.
func (w *world) inStep() error {
	for _, p := range w.providers {
		for _, other := range w.providers {
			a, b := p.plan(), other.plan()
			both := a.has(p.name) && a.has(other.name) && b.has(p.name) && b.has(other.name)
			if both && (a.Epoch > b.Epoch+1 || a.Epoch == b.Epoch && !a.equal(b)) {
				return fmt.Errorf("%s is at %s, and %s at %s", p.name, describe(a), other.name, describe(b))
			}
		}
	}
	return nil
}

// rekeyStragglers gives new keys to a joiner that missed the group's algorithm rollover.
func (w *world) rekeyStragglers() {
	for _, p := range w.providers {
		if !hasAlgorithm(w.parent.ds, oldAlgorithm) && w.caches.asked[p.host] < w.now && len(p.state.Used.from(p.name)) == 0 &&
			p.keys.Keys[0].DNSKEY.Algorithm == oldAlgorithm {
			p.keys = rollover.KeySet{}
			w.sign(p)
		}
	}
}

func TestSimulation(t *testing.T) {
	for seed := range uint64(*schedules) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			if w, err := schedule(t, seed, func(*ttls) {}); err != nil {
				t.Errorf("%v\n%s", err, w.story())
			}
		})
	}
}

// Agents that take a TTL to be zero skip each wait for it.
func TestSimulationFailsWithoutAWait(t *testing.T) {
	for long, wait := range []struct {
		name   string
		tamper func(*ttls)
	}{
		{"DNSKEY", func(told *ttls) { told.key = 0 }},
		{"DS", func(told *ttls) { told.ds = 0 }},
		{"NS", func(told *ttls) { told.ns = 0 }},
		{"signatures", func(told *ttls) { told.data = 0 }},
	} {
		t.Run(wait.name, func(t *testing.T) {
			t.Parallel()
			for seed := uint64(long); seed < 200; seed += 4 {
				if _, err := schedule(t, seed, wait.tamper); errors.Is(err, errBogus) {
					t.Logf("schedule %d: %v", seed, err)
					return
				}
			}
			t.Error("no schedule noticed")
		})
	}
}
