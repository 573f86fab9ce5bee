package multisigner

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// confirm reports whether the providers' servers in use show the plan. Those of
// a provider that is gone never will, and a silent one must not block its own removal.
func (v *view) confirm() (shown bool) {
	shown = v.parentKnown()
	if !shown {
		v.waitForParent()
	}
	for _, used := range v.Used {
		dead := !slices.Contains(v.wanted, used) && !v.answers(used.Host)
		if v.follows(used.Origin) && !dead {
			shown = v.shows(used) && shown
		}
	}
	return shown
}

// shows reports whether a name server serves the plan, and notes what it lacks.
func (v *view) shows(server Entry) bool {
	var fault string
	found := v.atHost(server.Host, func(apex Apex) bool {
		fault = v.difference(server.Origin, apex)
		return fault == ""
	})
	switch found.truth {
	case no:
		v.wait(time.Time{}, "%s to %s", server.Host, fault)
	case unknown:
		v.waitForAnswer(server.Host)
	case yes:
	}
	return found.truth == yes
}

// difference says what a provider's server has yet to do.
func (v *view) difference(origin dnsname.Name, apex Apex) string {
	for _, e := range v.plan.Entries {
		if e.Kind == KindKey && !slices.Contains(apex.Keys, e.Key) && slices.Contains(v.wanted, e) {
			return fmt.Sprintf("publish key %d", e.Key.Tag())
		}
	}
	provider, _ := v.Roster.Find(origin)
	for _, e := range v.Before {
		if e.Kind == KindKey && provider.Signs && e.Origin != origin && e.Origin != Unclaimed && slices.Contains(apex.Keys, e.Key) &&
			!slices.ContainsFunc(v.plan.Entries, func(kept Entry) bool { return kept.Key == e.Key }) &&
			!slices.Contains(v.offers[origin].Keys, e.Key) {
			return fmt.Sprintf("withdraw key %d", e.Key.Tag())
		}
	}
	switch {
	case v.plan.CDS && !sameSet(apex.CDS, v.cds):
		return "publish the group's CDS RRset, and none of its signer's own"
	case !v.plan.CDS && len(apex.CDS) > 0:
		return "withdraw its CDS RRset, be it the group's, its signer's or one in the owner's zone"
	case v.plan.NSByAgents && !sameSet(apex.NS, v.plan.Entries.Hosts()):
		return "publish the group's NS RRset"
	case v.plan.CSYNC && !apex.CSYNC && (v.plan.NSByAgents || v.fitForParent(apex.NS)):
		return "publish CSYNC"
	case !v.plan.CSYNC && apex.CSYNC:
		return "withdraw CSYNC, be it the group's or one in the owner's zone"
	}
	return ""
}

// watchHosts forgets each name server that no resolver can know of any more.
func (v *view) watchHosts() {
	planned := v.plan.Entries.Hosts()
	var spent Entries
	for _, used := range v.Used {
		if slices.Contains(planned, used.Host) {
			continue
		}
		found := v.atParent(func(d Delegation) bool {
			return !slices.Contains(d.NS, used.Host) && !slices.Contains(d.DELEG, used.Host)
		})
		for _, other := range v.Used {
			if v.follows(other.Origin) {
				at := v.atHost(other.Host, func(apex Apex) bool { return !slices.Contains(apex.NS, used.Host) })
				if at.truth == no || slices.Contains(planned, other.Host) {
					found = found.and(at)
				}
			}
		}
		// Resolvers ask it for one NS TTL, and then keep what it said.
		ttl := v.Peaks.NS.TTL + max(v.Peaks.Key.TTL, v.Peaks.Data.TTL)
		if !v.follows(used.Origin) { // its last answer may be an NS RRset that lists it
			ttl += v.Peaks.NS.TTL
		}
		// While CSYNC is out the parent may change and change back, unseen between two surveys.
		if v.watch(Claim{Kind: unlisted, Host: used.Host}, found, v.shown && !v.plan.CSYNC, ttl).settled {
			spent = append(spent, used)
		}
	}
	if spent != nil {
		v.Used = v.Used.without(spent)
		v.wanted = v.want()
	}
}

func (v *view) watchClaims() {
	insecure := v.atParent(func(d Delegation) bool { return len(d.DS) == 0 }).truth == yes
	found := v.atParent(func(d Delegation) bool { return insecure || v.hasPlannedDS(d) })
	v.watch(Claim{Kind: anchored}, found, v.shown && (insecure || !v.plan.CDS), v.Peaks.DS.TTL)

	keys, wantedKeys := v.plan.Entries.keys(KindKey), v.wanted.keys(KindKey)
	for _, key := range keys {
		found := v.everywhere(func(apex Apex) bool { return slices.Contains(apex.Keys, key) })
		v.watch(Claim{Kind: published, Key: key}, found, true, v.Peaks.Key.TTL)
		if slices.Contains(wantedKeys, key) {
			continue
		}
		// An algorithm's keys go before its signatures (RFC 6781 section 4.1.4).
		found = v.everywhere(func(apex Apex) bool { return !slices.Contains(apex.DataSigners, key) })
		if len(v.ds) > 0 && !hasAlgorithm(v.ds, key.Algorithm) && v.settled(Claim{Kind: anchored}) {
			found = known(true)
		}
		v.watch(Claim{Kind: unused, Key: key}, found, true, v.Peaks.Data.TTL)
	}
	for _, key := range sortedKeys(append(v.wanted.keys(KindDS), v.ds...)) {
		for _, used := range v.Used {
			found := v.atHost(used.Host, func(apex Apex) bool { return slices.Contains(apex.KeySigners, key) })
			v.watch(Claim{Kind: signsKeys, Host: used.Host, Key: key}, found, true, v.Peaks.Key.TTL)
		}
	}
	for _, algorithm := range sorted(append(algorithmsOf(wantedKeys), v.Signer.Algorithms...)) {
		found := known(v.everySigner(func(offer Offer) bool { return slices.Contains(offer.Algorithms, int(algorithm)) })).
			and(v.everywhere(func(apex Apex) bool { return slices.Contains(apex.Algorithms, algorithm) }))
		v.watch(Claim{Kind: covered, Algorithm: algorithm}, found, true, v.Peaks.Data.TTL)

		found = known(!hasAlgorithm(keys, algorithm)).
			and(v.everywhere(func(apex Apex) bool { return !hasAlgorithm(apex.Keys, algorithm) }))
		v.watch(Claim{Kind: withdrawn, Algorithm: algorithm}, found, true, v.Peaks.Key.TTL)
	}
}

// everySigner tests the offers of the signers whose data resolvers may get.
func (v *view) everySigner(holds func(Offer) bool) bool {
	for _, p := range v.Roster.Providers {
		offer := v.offers[p.Identity]
		hidden := p.On && len(offer.Hosts) == 0 && v.plan.has(p.Identity) && len(v.plan.Entries.from(p.Identity).of(KindDS)) > 0
		if p.Signs && (v.inUse(p.Identity) || hidden) && !holds(offer) {
			return false
		}
	}
	return true
}

// covers reports whether the keys of one algorithm in a DS set validate whatever
// a cache may hold from the servers in use.
func (v *view) covers(ds []dnskey.Public, algorithm dnskey.Algorithm) bool {
	for _, used := range v.Used {
		var best Claim
		for _, key := range ds {
			claim := Claim{Kind: signsKeys, Host: used.Host, Key: key}
			if p := v.claims[claim]; key.Algorithm == algorithm && p.truth != no && !v.settled(best) {
				best = claim
			}
		}
		if best.Kind == "" {
			v.wait(time.Time{}, "%s to sign its DNSKEY RRset with a %s key that has a DS, or is to get one", used.Host, algorithm)
			return false
		}
		if !v.need(best) {
			return false
		}
	}
	return true
}

// signsWith reports whether every server in use signs its data with a key of an
// algorithm that all caches know.
func (v *view) signsWith(algorithm dnskey.Algorithm) bool {
	ready := v.need(Claim{Kind: covered, Algorithm: algorithm})
	for _, used := range v.Used {
		for _, apex := range v.Survey.Hosts[used.Host].Apexes {
			at := slices.IndexFunc(apex.DataSigners, func(key dnskey.Public) bool { return key.Algorithm == algorithm })
			if at < 0 {
				v.wait(time.Time{}, "%s to publish the %s key that it signs with", used.Host, algorithm)
			}
			ready = at >= 0 && v.need(Claim{Kind: published, Key: apex.DataSigners[at]}) && ready
		}
	}
	return ready
}
