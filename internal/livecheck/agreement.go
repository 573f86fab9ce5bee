package livecheck

import (
	"net/netip"
	"slices"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
)

const moveDELEG = "the change would strand the DELEG, so change or delete that in the same UPDATE"

// delegFollows: a written DELEG does not stay with servers that the NS set leaves.
func delegFollows(f *facts) *delegation.Refusal {
	// When all of NS moves, the old provider may be in DELEG by other addresses.
	allMove := !f.Before.NS().Empty() && !slices.ContainsFunc(f.servers, func(s server) bool {
		return s.inNS() && (!s.added || s.inDELEG() || f.leavesNS(s.Addr))
	})
	for _, s := range f.servers {
		leftBehind := f.leavesNS(s.Addr) || allMove && f.Before.DELEG().SameRecords(f.After.DELEG())
		if f.keptByDELEGAlone(s) && leftBehind && (s.failure == nil || !f.onlyPrunes()) {
			return refuse(prohibited, moveDELEG, "the NS set moves away from %s, to which DELEG still points", s.Server)
		}
	}
	return nil
}

// leavesNS reports whether the change drops an NS host or glue that leads to addr.
func (f *facts) leavesNS(addr netip.Addr) bool {
	return slices.ContainsFunc(f.leavers, func(s server) bool { return s.Addr == addr && s.inNS() })
}

// nsAgrees: an NS set that changes is the one at the child's apex, at every
// server. One that does not change may go on differing.
func nsAgrees(f *facts) *delegation.Refusal {
	before, after := hostsOf(f.Before.NS()), hostsOf(f.After.NS())
	stillWorks := func(host dnsname.Name) bool {
		return slices.ContainsFunc(f.leavers, func(s server) bool {
			return s.worksNow() && slices.Contains(s.Leads, probe.Lead{Kind: probe.NSHost, Name: host})
		})
	}
	for s := range f.answering() {
		var agreed bool
		if f.nsChanges() {
			agreed = agrees(before, after, s.ns, f.onlyPrunes(), stillWorks)
		} else { // a new address must serve the same zone as the others, not some other copy
			agreed = !s.added || len(after) == 0 || slices.Equal(s.ns, after) || slices.ContainsFunc(f.servers, func(kept server) bool {
				return !kept.added && kept.failure == nil && slices.Equal(kept.ns, s.ns)
			})
		}
		if !agreed {
			return refuse(prohibited, "publish the same NS set in the child, at every server, first",
				"%s disagrees with the resulting NS set: %s", s.Server, difference(after, s.ns))
		}
	}
	return nil
}

// glueAgrees is nsAgrees for each address RRset that changes.
func glueAgrees(f *facts) *delegation.Refusal {
	stillWorks := func(addr netip.Addr) bool {
		at := slices.IndexFunc(f.leavers, func(s server) bool { return s.Addr == addr })
		return at < 0 || f.leavers[at].worksNow()
	}
	for _, edit := range f.glue {
		before, after := addressesOf(edit.Old), addressesOf(edit.New)
		for s := range f.answering() {
			served, has := s.addresses[addressSet{edit.Name, edit.New.Type}]
			if has && !agrees(before, after, served, f.onlyPrunes(), stillWorks) {
				return refuse(prohibited, "publish the same addresses in the child, at every server, first",
					"%s disagrees with the resulting glue of %s: %s", s.Server, edit.Name, difference(after, served))
			}
		}
	}
	return nil
}

// agrees compares a set that changes with what the child serves. They must be
// equal, but the child may still list what is dropped if that no longer works:
// it may be the very primary on which the zone would be edited. A change that
// only prunes answers for nothing but what it removes.
func agrees[T comparable](before, after, served []T, onlyPrunes bool, stillWorks func(T) bool) bool {
	for _, extra := range without(served, after) {
		if dropped := slices.Contains(before, extra); dropped && stillWorks(extra) || !dropped && !onlyPrunes {
			return false
		}
	}
	return onlyPrunes || len(without(after, served)) == 0
}
