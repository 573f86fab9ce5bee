package multisigner

import (
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// ownersEdits returns the edits to the NS RRset that are safe and not yet made.
func (v *view) ownersEdits() (add, remove []dnsname.Name) {
	if v.plan.NSByAgents {
		return nil, nil
	}
	planned := v.plan.Entries.of(KindNS).where(func(e Entry) bool { return e.Origin != Unclaimed }).Hosts()
	for _, used := range v.Used {
		if !v.follows(used.Origin) {
			continue
		}
		for _, apex := range v.Survey.Hosts[used.Host].Apexes {
			add = append(add, missing(planned, apex.NS)...)
			for _, host := range missing(apex.NS, planned) {
				if v.originOf(host) != Unclaimed && !slices.Contains(v.wanted.Hosts(), host) {
					remove = append(remove, host)
				}
			}
		}
	}
	return sorted(add), sorted(remove)
}

func (v *view) advice() (advice []string) {
	add, remove := v.ownersEdits()
	if len(add) > 0 {
		advice = append(advice, "it is now safe for the owner to add to the NS RRset: "+joined(add))
	}
	if len(remove) > 0 {
		advice = append(advice, "it is now safe for the owner to remove from the NS RRset: "+joined(remove))
	}
	if v.plan.CSYNC && !v.plan.NSByAgents {
		advice = append(advice, "CSYNC is out, so the parent may take an edit to the NS RRset before the agents have checked it: "+
			"the owner must make none that this status does not call safe")
	}
	for _, used := range v.Used {
		if used.Origin != Unclaimed && !v.Roster.names(used.Origin) && v.parentKnown() && v.delegated(used.Host) {
			advice = append(advice, fmt.Sprintf("%s has no HSYNC record: if the parent does not drop %s, remove it there by hand", used.Origin, used.Host))
		}
		inDELEG := func(d Delegation) bool { return slices.Contains(d.DELEG, used.Host) }
		if used.Origin != Unclaimed && !slices.Contains(v.plan.Entries.with(v.wanted...).Hosts(), used.Host) && slices.ContainsFunc(v.Survey.Parent, inDELEG) {
			advice = append(advice, fmt.Sprintf("agents do not change DELEG: it is for the owner to take %s out of the parent's DELEG RRset", used.Host))
		}
	}
	if self, _ := v.Roster.Find(v.Self); !self.Signs {
		return advice
	}
	for _, p := range v.Roster.Providers {
		for _, number := range v.offers[p.Identity].Algorithms {
			algorithm := dnskey.Algorithm(number)
			if v.inUse(p.Identity) && !slices.Contains(v.Signer.Algorithms, algorithm) && !hasAlgorithm(v.ds, algorithm) {
				advice = append(advice, fmt.Sprintf("%s also signs with %s: if it is rolling to that, it waits for this signer to do the same", p.Identity, algorithm))
			}
		}
	}
	for _, key := range v.Signer.Keys {
		if key.Shared && !key.SignsData && !slices.Contains(v.Cleared, key.Public) && v.settled(Claim{Kind: published, Key: key.Public}) {
			advice = append(advice, fmt.Sprintf("key %d may sign data now", key.Tag()))
		}
	}
	for _, algorithm := range missing(v.Signer.Algorithms, algorithmsOf(v.plan.Entries.keys(KindKey))) {
		if v.Memory.Algorithm != 0 && algorithm != v.Memory.Algorithm && v.settled(Claim{Kind: covered, Algorithm: algorithm}) {
			advice = append(advice, fmt.Sprintf("all caches have %s signatures from every signer, so its keys may be published", algorithm))
		}
	}
	if v.settled(Claim{Kind: anchored}) {
		advice = append(advice, v.keyAdvice()...)
	}
	if hosts := v.mayChangeOver(); len(hosts) > 0 {
		advice = append(advice, joined(hosts)+" may serve this signer's zone now")
	}
	if v.Changeover == Withheld {
		advice = append(advice, joined(v.outlets())+" must not serve this signer's zone yet: "+
			"this server refuses to transfer it, and any other way to it is the operator's to keep shut")
	}
	return advice
}

// keyAdvice is for whoever rolls a KSK or an algorithm by hand.
func (v *view) keyAdvice() (advice []string) {
	var anchors []dnskey.Public
	for _, key := range v.Signer.Keys {
		if key.SignsKeys && v.namesKey(v.Survey.Parent[0], key.Public) {
			anchors = append(anchors, key.Public)
		}
	}
	for _, algorithm := range algorithmsOf(anchors) {
		if same := slices.DeleteFunc(slices.Clone(anchors), func(key dnskey.Public) bool { return key.Algorithm != algorithm }); len(same) > 1 {
			advice = append(advice, fmt.Sprintf("all caches have the DS of keys %s, so the older may go", tags(same)))
		}
	}
	for _, algorithm := range v.Signer.Algorithms {
		if len(anchors) == 0 || hasAlgorithm(v.ds, algorithm) || algorithm != v.Memory.Algorithm {
			continue
		}
		if v.settled(Claim{Kind: withdrawn, Algorithm: algorithm}) {
			advice = append(advice, fmt.Sprintf("no cache has a %s key, so its signatures may go", algorithm))
		} else {
			advice = append(advice, fmt.Sprintf("no cache has a %s DS, so its keys may go", algorithm))
		}
	}
	return advice
}
