package multisigner

import (
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// regroup allows a plan that changes nothing that resolvers rely on: the DS and
// NS sets that the parent has, and the keys that are served. It founds a group,
// admits a provider, and takes back one that has lost its store or missed steps.
// No agent ever copies another's plan.
func (v *view) regroup() {
	plan, known, called := v.summon()
	if !called || !plan.has(v.Self) {
		return
	}
	v.step = Regroup
	heard := true
	for _, member := range plan.Members {
		if _, ok := v.offers[member]; !ok {
			v.wait(time.Time{}, "a report from %s", member)
			heard = false
		}
	}
	if !heard {
		return
	}
	if !v.parentKnown() {
		v.waitForParent()
		return
	}
	parent := v.Survey.Parent[0]
	if v.atParent(func(d Delegation) bool { return sameSet(d.NS, parent.NS) && sameSet(d.DS, parent.DS) }).truth != yes || len(parent.NS) == 0 {
		v.wait(time.Time{}, "all servers of the parent to delegate the zone alike")
		return
	}
	var offered Entries
	for _, member := range plan.Members {
		p, _ := v.Roster.Find(member)
		p.On = true
		offered = append(offered, entriesOf(p, v.offers[member])...)
	}
	servers, apexes, complete := v.serversOf(parent, known, offered)
	if complete {
		plan.Entries = servers.with(v.keysOf(parent, apexes, known, offered)...)
		plan.NSByAgents = v.Roster.NSByAgents
		if plan.Epoch > 1 || v.accountsFor(parent, plan.Entries.keys(KindDS)) {
			v.allow(Regroup, plan, plan.Members)
		}
	}
}

// accountsFor reports whether a first plan has every DS of the parent. Its CDS
// would remove any other at once, be it a standby key's or a rollover's.
func (v *view) accountsFor(parent Delegation, keys []dnskey.Public) bool {
	for _, ds := range parent.DS {
		if len(ds) >= 2 && !slices.ContainsFunc(keys, func(key dnskey.Public) bool { return isDSOf(v.Zone, ds, key) }) {
			v.strays = append(v.strays, uint16(ds[0])<<8|uint16(ds[1]))
			v.wait(time.Time{}, "the parent to have no DS but those of the providers' keys")
		}
	}
	return len(v.strays) == 0
}

// summon returns the members and the epoch of a new plan, the entries of the
// present ones, and whether anybody calls for it.
func (v *view) summon() (plan Plan, known Entries, called bool) {
	var members []dnsname.Name
	founded := false
	for _, p := range v.Roster.Providers {
		report, heard := v.Heard[p.Identity]
		if p.Identity == v.Self {
			report, heard = v.Report, true
		}
		if heard && p.On {
			members = append(members, p.Identity)
		}
		if report.Plan.has(p.Identity) {
			founded, members = true, append(members, report.Plan.Members...)
			known = append(known, report.Plan.Entries.where(func(e Entry) bool { return p.Signs || e.Kind != KindKey })...)
		}
	}
	if !founded { // so any of them may be in service
		for _, p := range v.Roster.Providers {
			members = append(members, p.Identity)
		}
	}
	plan.Members = v.Roster.Among(sorted(members))
	for _, member := range plan.Members {
		report := v.Heard[member]
		if member == v.Self {
			report = v.Report
		}
		if called = called || report.Lost; member == v.Self || v.credible(report.Plan.Epoch) {
			plan.Epoch = max(plan.Epoch, report.Plan.Epoch+1)
		}
	}
	return plan, known, called
}

// serversOf finds whose the parent's name servers are, and what those serve that are kept up.
func (v *view) serversOf(parent Delegation, known, offered Entries) (servers Entries, apexes []Apex, complete bool) {
	complete = true
	for _, host := range parent.NS {
		isHost := func(e Entry) bool { return e.Host == host && e.Origin != Unclaimed }
		claims := offered.where(func(e Entry) bool { return isHost(e) && v.holder(e, known) == e.Origin })
		abandoned := len(claims) == 0 && slices.ContainsFunc(known, isHost)
		switch {
		case abandoned:
			servers = append(servers, known.where(isHost)...)
			continue
		case len(claims) == 0:
			claims = Entries{{Kind: KindNS, Origin: Unclaimed, Host: host}}
		}
		if !v.answers(host) {
			v.waitForAnswer(host)
			complete = false
		}
		servers, apexes = append(servers, claims...), append(apexes, v.Survey.Hosts[host].Apexes...)
	}
	if complete && len(apexes) == 0 {
		v.wait(time.Time{}, "a provider that is in service: none of the parent's name servers belongs to one")
	}
	return servers, apexes, complete && len(apexes) > 0
}

// keysOf finds whose the keys are that are in service.
func (v *view) keysOf(parent Delegation, apexes []Apex, known, offered Entries) Entries {
	serving := func(key dnskey.Public) (count int) {
		for _, apex := range apexes {
			count += int(octet(slices.Contains(apex.Keys, key)))
		}
		return count
	}
	hasDS := func(e Entry) bool { return e.Kind == KindDS && v.namesKey(parent, e.Key) }
	entries := slices.Concat(
		known.where(func(e Entry) bool { return hasDS(e) || e.Kind == KindKey && serving(e.Key) > 0 }),
		offered.where(func(e Entry) bool { return hasDS(e) || e.Kind == KindKey && serving(e.Key) == len(apexes) }))
	unclaimed := func(kind Kind, key dnskey.Public) {
		if !slices.Contains(entries.keys(kind), key) {
			entries = append(entries, Entry{Kind: kind, Origin: Unclaimed, Key: key})
		}
	}
	for _, apex := range apexes {
		for _, key := range apex.KeySigners {
			if v.namesKey(parent, key) {
				unclaimed(KindDS, key)
			}
		}
		for _, key := range apex.DataSigners {
			if serving(key) == len(apexes) {
				unclaimed(KindKey, key)
			}
		}
	}
	return entries
}
