package multisigner

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// alarms lists what endangers the zone and is beyond the agent's power.
func (v *view) alarms() (alarms []string) {
	alarm := func(format string, args ...any) {
		if text := fmt.Sprintf(format, args...); !slices.Contains(alarms, text) {
			alarms = append(alarms, text)
		}
	}
	v.checkSigner(alarm)
	v.checkRetired(alarm)
	v.checkServers(alarm)
	v.checkOffers(alarm)
	if v.Changeover == Early {
		alarm("a name server has this signer's zone too early: have it serve the other signer's until this status says that it may change")
	}
	keys := sortedKeys(append(v.plan.Entries.keys(KindKey), v.ds...))
	seen := map[[2]uint16]bool{}
	for _, key := range keys {
		name := [2]uint16{key.Tag(), uint16(key.Algorithm)}
		if seen[name] {
			alarm("two of the group's keys have the tag %d, which costs validators extra work: roll one of them", name[0])
		}
		seen[name] = true
	}
	return alarms
}

// checkSigner notices a signer that has not waited for the group.
func (v *view) checkSigner(alarm func(string, ...any)) {
	// What it signed with when the agent first saw it, or while nobody asked it, is not ahead of anything.
	first := len(v.Cleared) == 0 || !v.inUse(v.Self)
	alone := len(v.Used.from(v.Self)) == len(v.Used)
	if v.settled(Claim{Kind: anchored}) {
		v.Anchors = slices.DeleteFunc(slices.Clone(v.ds), func(key dnskey.Public) bool { return !v.namesKey(v.Survey.Parent[0], key) })
	}
	var cleared []dnskey.Public
	anchor := first || len(v.Anchors) == 0
	for _, key := range v.Signer.Keys {
		anchor = anchor || key.SignsKeys && slices.Contains(v.Anchors, key.Public)
		switch {
		case !key.SignsData:
		case first || alone || slices.Contains(v.Cleared, key.Public) || !hasAlgorithm(v.ds, key.Algorithm) ||
			v.settled(Claim{Kind: published, Key: key.Public}):
			cleared = append(cleared, key.Public)
		case !v.timedOut(Claim{Kind: published, Key: key.Public}):
			alarm("the signer has run ahead: it signs with key %d, which caches may lack; go back to the old key until this one is cleared", key.Tag())
		}
	}
	// A key that has stopped signing stays cleared, for the way back.
	for _, key := range v.Cleared {
		if slices.ContainsFunc(v.Signer.Keys, func(k OwnKey) bool { return k.Public == key }) || len(cleared) == 0 {
			cleared = append(cleared, key)
		}
	}
	v.Cleared = sortedKeys(cleared)
	if self, _ := v.Roster.Find(v.Self); self.Signs && !anchor {
		alarm("the signer has run ahead: no key that signs its DNSKEY RRset has a DS in all caches; put the old KSK back")
	}
}

// Signing is a key's time at work on the zone's data.
type Signing struct {
	Key dnskey.Public `json:"key"`
	// TTL is the highest of this signer's zone in that time.
	TTL uint32 `json:"ttl"`
	// Ended is zero while it lasts.
	Ended time.Time `json:"ended,omitzero"`
}

// checkRetired notices a key that has left the signer's zone before its signatures have left the caches.
func (v *view) checkRetired(alarm func(string, ...any)) {
	signed := slices.Clone(v.Signed)
	for _, key := range v.Signer.Keys {
		if key.SignsData && v.inUse(v.Self) && !slices.ContainsFunc(signed, func(s Signing) bool { return s.Key == key.Public }) {
			signed = append(signed, Signing{Key: key.Public})
		}
	}
	v.Signed = nil
	for _, s := range signed {
		at := slices.IndexFunc(v.Signer.Keys, func(key OwnKey) bool { return key.Public == s.Key })
		if at >= 0 && v.Signer.Keys[at].SignsData {
			s.TTL, s.Ended = max(s.TTL, min(v.Signer.DataTTL, maxTTL)), time.Time{}
		} else if s.Ended.IsZero() {
			s.Ended = v.now
		}
		until := s.Ended.Add(seconds(s.TTL))
		// Nothing relies on an algorithm without a DS, and its keys go first.
		if !s.Ended.IsZero() && (!v.now.Before(until) || !hasAlgorithm(v.ds, s.Key.Algorithm)) {
			continue
		}
		if v.Signed = append(v.Signed, s); at < 0 {
			alarm("the signer has run ahead: key %d is gone, and caches may hold its signatures until %s; publish it again",
				s.Key.Tag(), until.UTC().Format(time.RFC3339))
		}
	}
}

// checkOffers notices a provider that offers another's name server.
func (v *view) checkOffers(alarm func(string, ...any)) {
	for _, p := range v.Roster.Providers {
		for _, e := range entriesOf(p, v.offers[p.Identity]) {
			if rival := v.rival(e); rival != Unclaimed {
				alarm("%s offers %s, which is a name server of %s: take it out of the `nameservers` of one of them", p.Identity, e.Host, rival)
			}
		}
	}
}

// timedOut is settled for when the latest survey is silent.
func (v *view) timedOut(claim Claim) bool {
	until := v.claims[claim].until
	return !until.IsZero() && !v.now.Before(until)
}

// checkServers notices what does not validate now, whoever caused it.
func (v *view) checkServers(alarm func(string, ...any)) {
	for _, used := range v.Used {
		for _, apex := range v.Survey.Hosts[used.Host].Apexes {
			if early := v.premature(apex.NS); !v.plan.NSByAgents && v.follows(used.Origin) {
				early = slices.DeleteFunc(early, func(host dnsname.Name) bool { return !slices.Contains(v.wanted.Hosts(), host) })
				if len(early) > 0 {
					alarm("the owner's NS RRset has %s too early: take it out until this status says that it is safe", joined(early))
				}
				for _, host := range v.lame(apex.NS) {
					if _, asked := v.Survey.Hosts[host]; asked {
						alarm("the owner's NS RRset has %s, which does not serve the zone: no CSYNC goes out until it does, or is taken out", host)
					}
				}
			}
			if v.atParent(func(d Delegation) bool {
				return len(d.DS) == 0 || slices.ContainsFunc(apex.KeySigners, func(key dnskey.Public) bool { return v.namesKey(d, key) })
			}).truth == no {
				alarm("no DS at the parent names a key that signs the DNSKEY RRset at %s", used.Host)
			}
			lacking := v.everywhere(func(other Apex) bool {
				return len(apex.DataSigners) == 0 || len(missing(apex.DataSigners, other.Keys)) < len(apex.DataSigners)
			})
			if lacking.truth == no {
				alarm("%s signs with key %s, which %s does not publish", used.Host, tags(apex.DataSigners), lacking.at)
			}
		}
	}
}

// leftBehind lists what nobody keeps up since the whole HSYNC RRset went.
func (s State) leftBehind(f Facts) (alarms []string) {
	plan := s.Report.Plan
	if len(f.Roster.Providers) > 0 || !plan.has(f.Self) {
		return nil
	}
	const gone = "the HSYNC records are gone, but "
	if len(plan.Members) > 1 {
		alarms = append(alarms, gone+"other providers had not left: put the records back, and remove providers by State OFF")
	}
	if plan.NSByAgents {
		alarms = append(alarms, gone+"the agent's NS RRset still hides the owner's: put the record back with NSMgmt OWNER, and wait for idle")
	}
	if plan.CDS || plan.CSYNC {
		alarms = append(alarms, gone+"the agent's CDS or CSYNC is still out: put the record back, and wait for idle")
	}
	return alarms
}
