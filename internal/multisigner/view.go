package multisigner

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// maxUsed bounds the name servers that are remembered and asked.
const maxUsed = 2 * MaxProviders * MaxHosts

// view is one step's reading of a state and the facts.
type view struct {
	State
	Facts
	now time.Time

	plan Plan
	// ds holds the plan's keys for the parent, and cds their digests.
	ds  []dnskey.Public
	cds []wire.Rdata
	// offers has the agent's own too. A provider that is not in it has not been heard.
	offers map[dnsname.Name]Offer
	// wanted is where the plan is headed.
	wanted Entries
	// shown says that all providers serve the plan.
	shown bool

	was    []Timer
	claims map[Claim]progress
	moves  []move
	// step is the first that is due, whether or not it is allowed yet.
	step  Step
	waits []Wait
	// obstacles are the alarms about what holds up a regroup.
	obstacles []string
}

func newView(s State, f Facts, now time.Time) *view {
	if f.Survey.At.Before(s.Since) || now.Sub(f.Survey.At) > f.Fresh {
		f.Survey = Survey{}
	}
	v := &view{State: s, Facts: f, now: now, plan: s.Report.Plan, was: s.Timers, claims: map[Claim]progress{}}
	v.Timers, v.ds = nil, v.plan.Entries.keys(KindDS)
	v.cds = Digests(v.Zone, v.ds)
	v.introduce()
	v.notePeaks()
	v.noteUsed()
	v.wanted = v.want()
	if v.takesPart() {
		v.shown = v.confirm()
		v.watchHosts()
		v.watchClaims()
		v.watchChangeover()
	}
	v.findMoves()
	return v
}

func (v *view) takesPart() bool { return v.plan.has(v.Self) && !v.Report.Lost }

// follows reports whether a provider's servers can be expected to show the plan.
func (v *view) follows(origin dnsname.Name) bool { return v.plan.has(origin) && v.Roster.names(origin) }

// introduce fills in what the agent says of itself.
func (v *view) introduce() {
	offer := Offer{Hosts: sorted(slices.Clone(v.Hosts)), DataTTL: v.Signer.DataTTL, NoCDNSKEY: v.NoCDNSKEY}
	self, _ := v.Roster.Find(v.Self)
	if self.Signs {
		for _, key := range v.Signer.Keys {
			if key.Shared {
				offer.Keys = append(offer.Keys, key.Public)
			}
			if key.ForParent {
				offer.DS = append(offer.DS, key.Public)
			}
		}
		offer.Keys, offer.DS = sortedKeys(offer.Keys), sortedKeys(offer.DS)
		for _, algorithm := range v.Signer.Algorithms {
			offer.Algorithms = append(offer.Algorithms, int(algorithm))
		}
	}
	report := &v.Report
	report.Offer, report.Roster, report.Needs = offer, v.Roster.Digest(), nil
	report.Lost = v.plan.Epoch == 0 || v.Lapsed || !v.plan.has(v.Self) && self.On
	v.offers = map[dnsname.Name]Offer{v.Self: offer}
	for _, p := range v.Roster.Providers {
		heard, ok := v.Heard[p.Identity]
		switch {
		case p.Identity == v.Self:
		case !ok:
			report.Needs = append(report.Needs, p.Identity)
		default:
			v.offers[p.Identity] = heard.Offer
			astray := heard.Plan.Epoch >= v.plan.Epoch && !heard.Plan.equal(v.plan)
			report.Lost = report.Lost || astray && v.plan.has(v.Self) && (heard.Plan.has(p.Identity) || v.plan.has(p.Identity))
		}
	}
	report.Lost = report.Lost || v.movedByHand()
}

// movedByHand reports whether the owner has had the parent replace the last
// provider in service, which is gone. The plan must not ask for it back.
func (v *view) movedByHand() bool {
	if !v.plan.has(v.Self) || !v.parentKnown() || slices.ContainsFunc(v.plan.Entries, func(e Entry) bool { return e.Kind == KindNS && v.follows(e.Origin) }) {
		return false
	}
	return slices.ContainsFunc(v.plan.Members, func(member dnsname.Name) bool {
		p, _ := v.Roster.Find(member)
		return p.On && slices.ContainsFunc(v.offers[member].Hosts, v.delegated)
	})
}

func (v *view) parentKnown() bool { return len(v.Survey.Parent) > 0 && v.Survey.ParentFault == "" }

// atParent tests every server of the parent.
func (v *view) atParent(holds func(Delegation) bool) finding {
	for _, delegation := range v.Survey.Parent {
		if !holds(delegation) {
			return finding{truth: no}
		}
	}
	if !v.parentKnown() {
		return finding{truth: unknown}
	}
	return finding{truth: yes}
}

// atHost tests every address of a name server.
func (v *view) atHost(host dnsname.Name, holds func(Apex) bool) finding {
	answer := v.Survey.Hosts[host]
	for _, apex := range answer.Apexes {
		if !holds(apex) {
			return finding{no, host}
		}
	}
	if answer.Fault != "" || len(answer.Apexes) == 0 || slices.ContainsFunc(answer.Apexes, func(apex Apex) bool { return !v.authentic(apex) }) {
		return finding{unknown, host}
	}
	return finding{truth: yes}
}

// authentic reports whether an apex is signed by a key that the parent or a
// provider vouches for. Anyone on the path could have made up another.
func (v *view) authentic(apex Apex) bool {
	return slices.ContainsFunc(apex.KeySigners, func(key dnskey.Public) bool {
		for _, offer := range v.offers {
			if slices.Contains(offer.DS, key) {
				return true
			}
		}
		return slices.Contains(v.ds, key) || slices.ContainsFunc(v.Survey.Parent, func(d Delegation) bool { return len(d.DS) == 0 || v.namesKey(d, key) })
	})
}

func (v *view) answers(host dnsname.Name) bool {
	return v.atHost(host, func(Apex) bool { return true }).truth == yes
}

// everywhere tests every name server in use.
func (v *view) everywhere(holds func(Apex) bool) finding {
	found := finding{truth: yes}
	if !v.parentKnown() { // so there may be more of them
		found.truth = unknown
	}
	for _, used := range v.Used {
		found = found.and(v.atHost(used.Host, holds))
	}
	return found
}

func (v *view) notePeaks() {
	var key, ds, ns, data uint32
	whole := v.parentKnown()
	for _, delegation := range v.Survey.Parent {
		ds, ns = max(ds, delegation.DSTTL), max(ns, delegation.NSTTL)
	}
	for _, host := range v.Survey.Hosts {
		whole = whole && host.Fault == ""
		for _, apex := range host.Apexes {
			key, ns = max(key, apex.KeyTTL), max(ns, apex.NSTTL)
		}
	}
	for _, offer := range v.offers {
		data = max(data, offer.DataTTL)
	}
	see := func(peak *Peak, ttl uint32) { *peak = peak.seeing(ttl, whole, v.now, v.Propagation) }
	see(&v.Peaks.Key, key)
	see(&v.Peaks.DS, ds)
	see(&v.Peaks.NS, ns)
	see(&v.Peaks.Data, data)
}

// noteUsed adds the name servers that some NS RRset lists.
func (v *view) noteUsed() {
	listed := v.plan.Entries.Hosts()
	for _, delegation := range v.Survey.Parent {
		listed = append(append(listed, delegation.NS...), delegation.DELEG...)
	}
	for _, used := range v.Used {
		if v.follows(used.Origin) {
			for _, apex := range v.Survey.Hosts[used.Host].Apexes {
				listed = append(listed, apex.NS...)
			}
		}
	}
	for _, host := range sorted(listed) {
		at := slices.IndexFunc(v.Used, func(e Entry) bool { return e.Host == host })
		switch origin := v.originOf(host); {
		case at < 0 && len(v.Used) < maxUsed:
			v.Used = v.Used.with(Entry{Kind: KindNS, Origin: origin, Host: host})
		case at >= 0 && origin != Unclaimed && origin != v.Used[at].Origin:
			v.Used = v.Used.without(v.Used[at : at+1]).with(Entry{Kind: KindNS, Origin: origin, Host: host})
		}
	}
}

// originOf returns whose a name server is. The plan's word comes first, so that
// no provider takes over another's by offering it.
func (v *view) originOf(host dnsname.Name) dnsname.Name {
	for _, entries := range []Entries{v.plan.Entries, v.Used} {
		for _, e := range entries {
			if e.Host == host && e.Origin != Unclaimed {
				return e.Origin
			}
		}
	}
	for _, p := range v.Roster.Providers {
		if slices.Contains(v.offers[p.Identity].Hosts, host) {
			return p.Identity
		}
	}
	return Unclaimed
}

func (v *view) inUse(origin dnsname.Name) bool {
	return slices.ContainsFunc(v.Used, func(e Entry) bool { return e.Origin == origin })
}

// want returns the entries that the roster and the offers call for. A provider
// that is going keeps its keys for as long as one of its servers is in use.
func (v *view) want() Entries {
	wanted := v.plan.Entries.where(func(e Entry) bool {
		_, heard := v.offers[e.Origin]
		if v.Roster.names(e.Origin) {
			return !heard
		}
		return e.Origin != Unclaimed && e.Kind != KindNS && v.inUse(e.Origin)
	})
	for _, p := range v.Roster.Providers {
		if offer, heard := v.offers[p.Identity]; heard && v.plan.has(p.Identity) && (p.On || v.inUse(p.Identity)) {
			wanted = append(wanted, entriesOf(p, offer).where(func(e Entry) bool { return v.rival(e) == Unclaimed })...)
		}
	}
	return wanted.with()
}

// rival returns the provider that keeps an offered name server out of the plan, if
// any. One that nobody holds goes to neither of two that offer it.
func (v *view) rival(offered Entry) dnsname.Name {
	if offered.Kind != KindNS {
		return Unclaimed
	}
	claims := slices.Concat(v.plan.Entries, v.Used)
	for _, p := range v.Roster.Providers {
		if p.Identity != offered.Origin && slices.Contains(v.offers[p.Identity].Hosts, offered.Host) {
			claims = append(claims, Entry{Kind: KindNS, Origin: p.Identity, Host: offered.Host})
		}
	}
	if holder := v.holder(offered, claims); holder != offered.Origin {
		return holder
	}
	return Unclaimed
}

// holder returns who has the right to an offered entry. A name server stays with
// the provider that holds it, for as long as that is named and offers it.
func (v *view) holder(offered Entry, held Entries) dnsname.Name {
	if offered.Kind != KindNS || slices.Contains(held, offered) {
		return offered.Origin
	}
	for _, e := range held {
		if offer, heard := v.offers[e.Origin]; e.Host == offered.Host && v.Roster.names(e.Origin) && (!heard || slices.Contains(offer.Hosts, e.Host)) {
			return e.Origin
		}
	}
	return offered.Origin
}

func entriesOf(p Provider, offer Offer) (entries Entries) {
	if p.Signs {
		for _, key := range offer.Keys {
			entries = append(entries, Entry{Kind: KindKey, Origin: p.Identity, Key: key})
		}
		for _, key := range offer.DS {
			entries = append(entries, Entry{Kind: KindDS, Origin: p.Identity, Key: key})
		}
	}
	if p.On {
		for _, host := range offer.Hosts {
			entries = append(entries, Entry{Kind: KindNS, Origin: p.Identity, Host: host})
		}
	}
	return entries
}

// surveyed lists the name servers whose answers matter.
func (v *view) surveyed() []dnsname.Name {
	return sorted(append(v.Used.Hosts(), v.wanted.Hosts()...))
}

// Digests returns the CDS RRset for some keys.
func Digests(zone dnsname.Name, keys []dnskey.Public) (cds []wire.Rdata) {
	for _, key := range keys {
		if ds, err := key.DS(zone, dns.SHA256); err == nil {
			cds = append(cds, ds)
		}
	}
	return cds
}

// isDSOf reports whether a DS names a key, by whatever digest the parent chose.
func isDSOf(zone dnsname.Name, ds wire.Rdata, key dnskey.Public) bool {
	if len(ds) < 4 || ds[2] != byte(key.Algorithm) {
		return false
	}
	digest, err := key.DS(zone, ds[3])
	return err == nil && digest == ds
}

func (v *view) namesKey(d Delegation, key dnskey.Public) bool {
	return slices.ContainsFunc(d.DS, func(ds wire.Rdata) bool { return isDSOf(v.Zone, ds, key) })
}

// hasPlannedDS reports whether a delegation names the plan's keys and no others.
func (v *view) hasPlannedDS(d Delegation) bool {
	if sameSet(d.DS, v.cds) {
		return true
	}
	for _, ds := range d.DS {
		if !slices.ContainsFunc(v.ds, func(key dnskey.Public) bool { return isDSOf(v.Zone, ds, key) }) {
			return false
		}
	}
	// Validators ignore SHA-1 beside a stronger digest (RFC 4509 section 3).
	d.DS = slices.DeleteFunc(slices.Clone(d.DS), func(ds wire.Rdata) bool { return ds[3] == dns.SHA1 })
	return !slices.ContainsFunc(v.ds, func(key dnskey.Public) bool { return !v.namesKey(d, key) })
}
