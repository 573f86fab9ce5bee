package livecheck

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/probe"
)

const unreachable = dns.ExtendedErrorCodeNoReachableAuthority

// namesResolve: every name of a server has addresses, and all of them are known.
// Glue makes up for a lookup that fails, as it does for resolvers.
func namesResolve(f *facts) *delegation.Refusal {
	for _, source := range f.sources {
		isNew := f.isNew(source.Lead)
		leftOut := slices.Contains(f.leftOut.Leads, source.Lead)
		switch {
		case isNew && source.Alias:
			return refuse(prohibited, "name the host itself", "the name server %s is an alias", source.Lead)
		case source.Err == nil || len(source.Given) > 0:
		case isNew:
			return refuse(unreachable, "publish its addresses first", "%s cannot be resolved: %v", source.Lead, source.Err)
		case !leftOut && !f.onlyPrunes():
			return refuse(unreachable, "repair or remove it", "%s cannot be resolved: %v", source.Lead, source.Err)
		}
	}
	return nil
}

// serversAnswer: every address answers authoritatively. An unroutable one is left
// out, and so is an old guarded one of a host that answered elsewhere. Any old one
// may stay dead while other dead ones go, or once a scan has waited for it in vain.
func serversAnswer(f *facts) *delegation.Refusal {
	for _, s := range f.servers {
		leftOut := slices.Contains(f.leftOut.Addrs, s.Addr)
		switch {
		case s.failure == nil || s.failure.Status == probe.Unroutable:
		case s.added && s.failure.Status == probe.Guarded:
			return refuseDead(s, "use an address that the parent may contact")
		case s.added:
			return refuseDead(s, "have it serve the zone first")
		case s.failure.Status == probe.Guarded && !slices.ContainsFunc(s.Leads, f.unheard):
		case !leftOut && !f.onlyPrunes():
			return refuseDead(s, f.remedyForKept(s))
		}
	}
	return nil
}

// unheard reports whether none of a lead's addresses answered.
func (f *facts) unheard(lead probe.Lead) bool {
	return !slices.ContainsFunc(f.servers, func(s server) bool { return s.failure == nil && slices.Contains(s.Leads, lead) })
}

func refuseDead(s server, remedy string) *delegation.Refusal {
	return refuse(unreachable, remedy, "%s is %s: %s", s.Server, s.failure.Status, s.failure.Detail)
}

func (f *facts) remedyForKept(s server) string {
	if f.nsChanges() && f.keptByDELEGAlone(s) {
		return moveDELEG
	}
	return "repair or remove it"
}

// eachWayWorks: a resolver goes by NS or by DELEG and never falls back, so each
// that the delegation has needs a server that answered. Nothing excuses this.
func eachWayWorks(f *facts) *delegation.Refusal {
	for _, way := range []struct {
		name  string
		used  bool
		leads func(server) bool
	}{
		{"NS", !f.After.NS().Empty() || f.After.DELEG().Empty(), server.inNS},
		{"DELEG", !f.After.DELEG().Empty(), server.inDELEG},
	} {
		if !way.used || slices.ContainsFunc(f.servers, func(s server) bool { return way.leads(s) && s.failure == nil }) {
			continue
		}
		remedy := "the " + way.name + " set needs a server that works"
		if at := slices.IndexFunc(f.servers, way.leads); at >= 0 {
			s := f.servers[at]
			return refuse(unreachable, remedy, "no server in the %s set would answer: %s is %s: %s", way.name, s.Server, s.failure.Status, s.failure.Detail)
		}
		return refuse(unreachable, remedy, "no server in the %s set of %s would have an address", way.name, f.child())
	}
	return nil
}

// newNamesAreSeen: leaving out unroutable addresses must not let in a server that nobody has heard from.
func newNamesAreSeen(f *facts) *delegation.Refusal {
	for _, source := range f.sources {
		if f.grows(source) && f.unheard(source.Lead) {
			return refuse(unreachable, "give it an address of the other family too",
				"%s cannot be checked: the parent has no route to %s", source.Lead, listOf(slices.Concat(source.Given, without(source.Resolved, source.Given))))
		}
	}
	return nil
}
