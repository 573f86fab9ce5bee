package multisigner

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// maxLeftovers bounds the keys that a regroup keeps although nobody offers them.
// Without it a peer could make the others' reports too long to be heard.
const maxLeftovers = 4 * MaxKeys

// regroup allows a plan that changes nothing that resolvers rely on: the DS and
// NS sets that the parent has, and the keys that are served. It founds a group,
// admits a provider, and takes back one that has lost its store or missed steps.
// No agent ever copies another's plan.
func (v *view) regroup() {
	plan, called := v.summon()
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
	if !v.undisputed(parent.NS, offered) {
		return
	}
	known := v.recall(offered)
	servers, apexes, complete := v.serversOf(parent, known, offered)
	if !complete {
		return
	}
	keys := v.keysOf(parent, apexes, known, offered).with()
	if len(keys.without(offered)) > maxLeftovers {
		v.obstacles = append(v.obstacles, fmt.Sprintf("the providers' plans have more than %d keys that nobody offers: "+
			"delete the HSYNC record of the provider that serves them", maxLeftovers))
		return
	}
	plan.Entries, plan.NSByAgents = servers.with(keys...), v.Roster.NSByAgents
	if plan.Epoch > 1 || v.accountsFor(parent, plan.Entries.keys(KindDS)) {
		v.allow(Regroup, plan, plan.Members)
	}
}

// accountsFor reports whether a first plan has every DS of the parent. Its CDS
// would remove any other at once, be it a standby key's or a rollover's.
func (v *view) accountsFor(parent Delegation, keys []dnskey.Public) bool {
	all := true
	for _, ds := range parent.DS {
		if len(ds) >= 2 && !slices.ContainsFunc(keys, func(key dnskey.Public) bool { return isDSOf(v.Zone, ds, key) }) {
			v.obstacles = append(v.obstacles, fmt.Sprintf("the parent has a DS for key %d, which no provider offers: "+
				"sign the DNSKEY RRset with that key, or remove the DS at the registrar", uint16(ds[0])<<8|uint16(ds[1])))
			all = false
			v.wait(time.Time{}, "the parent to have no DS but those of the providers' keys")
		}
	}
	return all
}

// reportOf returns a provider's latest report, which may be the agent's own.
func (v *view) reportOf(identity dnsname.Name) (report Report, heard bool) {
	if identity == v.Self {
		return v.Report, true
	}
	report, heard = v.Heard[identity]
	return report, heard
}

// summon returns the members and the epoch of a new plan, and whether anybody calls for it.
func (v *view) summon() (plan Plan, called bool) {
	var members []dnsname.Name
	founded := false
	for _, p := range v.Roster.Providers {
		report, heard := v.reportOf(p.Identity)
		// No plan can leave out a provider that the parent delegates to. An agent
		// without a plan has only others' word for who is not in service.
		serves := (v.parentKnown() || p.Identity == v.Self) && slices.ContainsFunc(report.Offer.Hosts, v.delegated)
		if serves || p.On && (heard || v.plan.Epoch == 0) {
			members = append(members, p.Identity)
		}
		if report.Plan.has(p.Identity) {
			founded, members = true, append(members, report.Plan.Members...)
		}
	}
	if !founded { // so any of them may be in service
		for _, p := range v.Roster.Providers {
			members = append(members, p.Identity)
		}
	}
	plan.Members = v.Roster.Among(sorted(members))
	for _, member := range plan.Members {
		report, _ := v.reportOf(member)
		if called = called || report.Lost; member == v.Self || v.credible(report.Plan.Epoch) {
			plan.Epoch = max(plan.Epoch, report.Plan.Epoch+1)
		}
	}
	return plan, called
}

// recall returns the entries of the present plans. A peer's plan is hearsay about
// others: what their own plan and offer do not bear out is nobody's.
func (v *view) recall(offered Entries) Entries {
	var known Entries
	for _, p := range v.Roster.Providers {
		report, _ := v.reportOf(p.Identity)
		for _, e := range report.Plan.Entries {
			if own, _ := v.reportOf(e.Origin); own.Plan.has(e.Origin) && !slices.Contains(own.Plan.Entries, e) && !slices.Contains(offered, e) {
				e.Origin = Unclaimed
			}
			if report.Plan.has(p.Identity) && (p.Signs || e.Kind != KindKey) {
				known = append(known, e)
			}
		}
	}
	return known.with()
}

// undisputed reports whether each name server is offered by one member at most.
// Plans cannot settle whose it is, for a peer may report any plan.
func (v *view) undisputed(hosts []dnsname.Name, offered Entries) bool {
	alone := true
	for _, host := range hosts {
		if claims := offered.serving(host).with(); len(claims) > 1 {
			v.obstacles = append(v.obstacles, fmt.Sprintf("%s and %s both offer %s: take it out of the `nameservers` of one of them",
				claims[0].Origin, claims[1].Origin, host))
			v.wait(time.Time{}, "just one provider to offer %s", host)
			alone = false
		}
	}
	return alone
}

// serversOf finds whose the parent's name servers are, and what those serve that are kept up.
func (v *view) serversOf(parent Delegation, known, offered Entries) (servers Entries, apexes []Apex, complete bool) {
	complete = true
	for _, host := range parent.NS {
		claims, held := offered.serving(host), known.serving(host)
		switch {
		case len(claims) > 0:
		case len(held) == 1 && held[0].Origin != Unclaimed: // by all accounts it is abandoned
			servers = append(servers, held...)
			continue
		default:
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
	// One server that publishes a key must not bring its algorithm to the others.
	inService := func(key dnskey.Public) bool {
		return serving(key) > 0 && !slices.ContainsFunc(apexes, func(apex Apex) bool {
			return !slices.Contains(apex.Algorithms, key.Algorithm) && !hasAlgorithm(apex.Keys, key.Algorithm)
		})
	}
	entries := slices.Concat(
		known.where(func(e Entry) bool { return hasDS(e) || e.Kind == KindKey && inService(e.Key) }),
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
