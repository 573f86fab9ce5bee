package multisigner

import (
	"cmp"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Step is a kind of transition from one plan to the next.
type Step string

// The steps, in the order in which they are preferred.
const (
	Regroup  Step = "regroup"
	Signal   Step = "signal"
	AddKeys  Step = "add keys"
	AddDS    Step = "add DS"
	AddNS    Step = "add NS"
	DropNS   Step = "drop NS"
	DropDS   Step = "drop DS"
	DropKeys Step = "drop keys"
	Release  Step = "release"
)

// move is a transition that the agent's own observations allow.
type move struct {
	step   Step
	plan   Plan
	digest Digest
	voters []dnsname.Name
}

func (v *view) allow(step Step, plan Plan, voters []dnsname.Name) {
	v.moves = append(v.moves, move{step, plan, plan.Digest(), voters})
}

func (v *view) findMoves() {
	v.regroup()
	if !v.takesPart() {
		return
	}
	voters := v.Roster.Among(v.plan.Members)
	next := v.plan
	next.Epoch++
	if signal := v.signalled(next); !signal.equal(next) {
		if v.step = cmp.Or(v.step, Signal); v.shown {
			v.allow(Signal, signal, voters)
		}
	}
	absent, surplus := v.wanted.without(v.plan.Entries), v.plan.Entries.without(v.wanted)
	for _, rule := range []struct {
		step    Step
		due     Entries
		allowed func(due Entries) Entries
	}{
		{AddKeys, absent.of(KindKey), v.addKeys},
		{AddDS, absent.of(KindDS), v.addDS},
		{AddNS, absent.of(KindNS), v.addNS},
		{DropNS, surplus.of(KindNS), v.dropNS},
		{DropDS, surplus.of(KindDS), v.dropDS},
		{DropKeys, surplus.of(KindKey), v.dropKeys},
	} {
		if len(rule.due) == 0 {
			continue
		}
		if v.step = cmp.Or(v.step, rule.step); !v.shown {
			return
		}
		changed := rule.allowed(rule.due)
		if len(changed) == 0 {
			continue
		}
		plan := next
		plan.Entries = next.Entries.without(changed).with(changed.without(next.Entries)...)
		plan.CDS = plan.CDS || changed[0].Kind == KindDS
		plan.CSYNC = plan.CSYNC || changed[0].Kind == KindNS && plan.NSByAgents
		v.allow(rule.step, plan, voters)
	}
	next.Members = slices.DeleteFunc(slices.Clone(next.Members), func(member dnsname.Name) bool {
		p, _ := v.Roster.Find(member)
		return !p.On && !v.inUse(member) && len(v.plan.Entries.from(member)) == 0 && !v.plan.CDS
	})
	if len(next.Members) < len(v.plan.Members) {
		if v.step = cmp.Or(v.step, Release); v.shown {
			v.allow(Release, next, voters)
		}
	}
}

// signalled returns the plan with the roster's NSMgmt, and with CDS and CSYNC
// out for just as long as the parent differs.
func (v *view) signalled(plan Plan) Plan {
	if !v.parentKnown() {
		return plan
	}
	hosts := plan.Entries.Hosts()
	plan.NSByAgents = v.Roster.NSByAgents && len(hosts) > 0
	plan.CDS = len(v.ds) > 0 && v.atParent(v.hasPlannedDS).truth == no
	switch {
	case plan.NSByAgents:
	case v.plan.NSByAgents: // nobody has seen the owner's NS RRset yet
		hosts = nil
	default:
		hosts = v.ownersNS()
	}
	plan.CSYNC = len(hosts) > 0 && v.atParent(func(d Delegation) bool { return sameSet(d.NS, hosts) }).truth == no
	return plan
}

// ownersNS returns the NS RRset that all providers serve, unless it would give
// the parent a provider's server too early, or one that does not serve the zone.
func (v *view) ownersNS() (hosts []dnsname.Name) {
	for _, used := range v.Used {
		if !v.follows(used.Origin) {
			continue
		}
		for _, apex := range v.Survey.Hosts[used.Host].Apexes {
			if hosts != nil && !sameSet(hosts, apex.NS) {
				return nil
			}
			hosts = apex.NS
		}
	}
	if !v.fitForParent(hosts) {
		return nil
	}
	return hosts
}

func (v *view) fitForParent(hosts []dnsname.Name) bool {
	return v.parentKnown() && len(v.premature(hosts))+len(v.lame(hosts)) == 0
}

// premature returns the providers' servers among hosts that neither the plan nor the parent has.
func (v *view) premature(hosts []dnsname.Name) []dnsname.Name {
	return slices.DeleteFunc(missing(hosts, v.plan.Entries.Hosts()), func(host dnsname.Name) bool {
		return v.originOf(host) == Unclaimed || v.delegated(host)
	})
}

// lame returns those of hosts that the parent lacks, and that are not seen to serve the zone.
func (v *view) lame(hosts []dnsname.Name) []dnsname.Name {
	return slices.DeleteFunc(slices.Clone(hosts), func(host dnsname.Name) bool { return v.delegated(host) || v.answers(host) })
}

func (v *view) delegated(host dnsname.Name) bool {
	return v.atParent(func(d Delegation) bool { return slices.Contains(d.NS, host) }).truth != no
}

// addKeys: a key does no harm, but the first of an algorithm promises that
// algorithm's signatures on all data, from every signer (RFC 4035 section 2.2).
func (v *view) addKeys(due Entries) Entries {
	return due.where(func(e Entry) bool {
		algorithm := e.Key.Algorithm
		if hasAlgorithm(v.ds, algorithm) {
			return true
		}
		if !v.everySigner(func(offer Offer) bool { return hasAlgorithm(offer.Keys, algorithm) }) {
			v.wait(time.Time{}, "every signer to have a %s key, as %s has", algorithm, e.Origin)
			return false
		}
		return v.need(Claim{Kind: covered, Algorithm: algorithm})
	})
}

// addDS: a DS does no harm, but the first of an algorithm must serve every
// provider, so those come together.
func (v *view) addDS(due Entries) (allowed Entries) {
	due = due.where(func(e Entry) bool {
		return !slices.ContainsFunc(v.wanted.from(e.Origin), func(own Entry) bool { return own.Kind == KindNS && !v.shows(own) })
	})
	for _, algorithm := range algorithmsOf(due.keys(KindDS)) {
		added := due.where(func(e Entry) bool { return e.Key.Algorithm == algorithm })
		if !hasAlgorithm(v.ds, algorithm) {
			if !v.everySigner(func(offer Offer) bool { return hasAlgorithm(offer.DS, algorithm) }) {
				v.wait(time.Time{}, "every signer to offer a %s key for the parent", algorithm)
				continue
			}
			if !v.covers(added.keys(KindDS), algorithm) || !v.signsWith(algorithm) {
				continue
			}
		}
		allowed = append(allowed, added...)
	}
	return allowed
}

// addNS: resolvers may be sent to a server once all that they can hold fits it.
func (v *view) addNS(due Entries) Entries {
	return due.where(func(server Entry) bool {
		own := v.wanted.from(server.Origin)
		if len(own.without(v.plan.Entries).where(func(e Entry) bool { return e.Kind != KindNS })) > 0 || !v.shows(server) {
			return false
		}
		ready := v.need(Claim{Kind: anchored})
		keys := own.keys(KindKey)
		for _, apex := range v.Survey.Hosts[server.Host].Apexes {
			keys = append(keys, apex.DataSigners...)
			signers := slices.DeleteFunc(slices.Clone(apex.KeySigners), func(key dnskey.Public) bool { return !slices.Contains(v.ds, key) })
			for _, algorithm := range algorithmsOf(append(v.plan.Entries.keys(KindKey), v.ds...)) {
				if hasAlgorithm(v.ds, algorithm) && !hasAlgorithm(signers, algorithm) || !hasAlgorithm(apex.DataSigners, algorithm) {
					v.wait(time.Time{}, "%s to sign with the group's algorithm %s, under a key that has a DS", server.Host, algorithm)
					ready = false
				}
			}
		}
		// It must also know every key that the others sign with, and sign with every algorithm that they do.
		for _, key := range sortedKeys(keys) {
			ready = v.need(Claim{Kind: published, Key: key}) && ready
		}
		return v.keepsUp(server) && ready
	})
}

// keepsUp reports whether a joining server has what those in use may already
// rely on: a gate that opened for them did not ask it.
func (v *view) keepsUp(server Entry) bool {
	for claim, p := range v.claims {
		if p.until.IsZero() || claim.Kind != covered && claim.Kind != withdrawn {
			continue
		}
		if v.atHost(server.Host, func(apex Apex) bool {
			if claim.Kind == withdrawn {
				return !hasAlgorithm(apex.Keys, claim.Algorithm)
			}
			return slices.Contains(apex.Algorithms, claim.Algorithm)
		}).truth != yes {
			v.wait(time.Time{}, "%s to be as far in the algorithm rollover as the others", server.Host)
			return false
		}
	}
	return true
}

// dropNS: some server must stay, which the parent has already. If that is a
// leaver's, those that nobody keeps up go first, for they hold up its successor.
func (v *view) dropNS(due Entries) Entries {
	for _, dropped := range []Entries{due, due.where(func(e Entry) bool { return !v.follows(e.Origin) })} {
		staying := v.plan.Entries.without(dropped).Hosts()
		if !v.plan.NSByAgents {
			staying = append(staying, v.Used.from(Unclaimed).Hosts()...)
		}
		if len(dropped) > 0 && slices.ContainsFunc(staying, v.delegated) {
			return dropped
		}
	}
	v.wait(time.Time{}, "the parent to delegate to a name server that stays")
	return nil
}

// dropDS: what is left must have served every provider for so long that no
// cache needs the rest. An algorithm's last DS goes for all signers at once.
func (v *view) dropDS(due Entries) (allowed Entries) {
	// Caches may hold a DS set that the parent had before the plan's, so a removal waits for those too.
	if !v.need(Claim{Kind: anchored}) {
		return nil
	}
	for _, algorithm := range algorithmsOf(due.keys(KindDS)) {
		dropped := due.where(func(e Entry) bool { return e.Key.Algorithm == algorithm })
		left := v.plan.Entries.without(slices.Concat(allowed, dropped)).keys(KindDS)
		if len(left) == 0 {
			v.wait(time.Time{}, "a signer to offer a key for the parent: the group never empties the DS set")
		} else if !slices.ContainsFunc(algorithmsOf(left), func(kept dnskey.Algorithm) bool { return !v.covers(left, kept) }) {
			allowed = append(allowed, dropped...)
		}
	}
	return allowed
}

// dropKeys: a key goes once its signatures have left the caches.
func (v *view) dropKeys(due Entries) Entries {
	wanted := v.wanted.keys(KindKey)
	return due.where(func(e Entry) bool {
		if slices.Contains(wanted, e.Key) { // it has passed to another origin
			return len(v.plan.Entries.without(due).where(func(kept Entry) bool { return kept.Kind == KindKey && kept.Key == e.Key })) > 0
		}
		return v.need(Claim{Kind: unused, Key: e.Key})
	})
}
