package livecheck

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/zone"
)

// facts is a change, and all that has been observed about it.
type facts struct {
	delegation.Change
	// before and sources are how the two delegations name their servers.
	before, sources []probe.Source
	// dropped has the leads that go, and the given addresses that go from one that stays.
	dropped []probe.Source
	// glue has the address RRsets that change or come into use.
	glue    []zone.Edit
	leftOut probe.LeftOut

	// servers are those of the resulting delegation, and leavers those of dropped.
	servers, leavers []server
}

// server is an address, and what it said.
type server struct {
	probe.Server
	// added is set if the change opens a way to it.
	added bool
	observation
}

// observation is what one address said about the child.
type observation struct {
	// failure is nil if it answered every question authoritatively.
	failure *probe.Failure
	ns      []dnsname.Name
	// addresses answers facts.glue, but for hosts that the child has delegated further.
	addresses map[addressSet][]netip.Addr
	// underPresent and underNew judge its keys by the DS set before and after the change.
	underPresent, underNew chain
}

type addressSet struct {
	host   dnsname.Name
	rrtype uint16
}

func newFacts(change delegation.Change, before, after []probe.Source) *facts {
	f := &facts{Change: change, before: before, sources: after}
	for _, old := range before {
		kept, stays := sourceOf(after, old.Lead)
		if old.Given = without(old.Given, kept.Given); !stays || len(old.Given) > 0 {
			f.dropped = append(f.dropped, old)
		}
	}
	for _, edit := range change.Diff() {
		inUse := change.After.NS().HasHost(edit.Name) || len(change.After.Glue(edit.Name)) > 0
		if delegation.IsAddress(edit.New.Type) && edit.Name.Within(f.child()) && inUse && !edit.Old.SameRecords(edit.New) {
			f.glue = append(f.glue, edit)
		}
	}
	// A new name server may find glue that was kept for a sibling.
	for _, host := range without(hostsOf(change.After.NS()), hostsOf(change.Before.NS())) {
		for set := range change.After.Node(host).Sets() {
			if delegation.IsAddress(set.Type) && set.SameRecords(change.Before.Node(host).Set(set.Type)) {
				f.glue = append(f.glue, zone.Edit{Name: host, Old: set, New: set})
			}
		}
	}
	return f
}

func sourceOf(sources []probe.Source, lead probe.Lead) (probe.Source, bool) {
	if at := slices.IndexFunc(sources, func(s probe.Source) bool { return s.Lead == lead }); at >= 0 {
		return sources[at], true
	}
	return probe.Source{}, false
}

// without returns the items of list that others lacks.
func without[T comparable](list, others []T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(item T) bool { return slices.Contains(others, item) })
}

func hostsOf(ns zone.RRset) []dnsname.Name { return slices.Sorted(ns.Hosts()) }

func addressesOf(set zone.RRset) []netip.Addr { return probe.Addresses(slices.Collect(set.All())) }

func (f *facts) child() dnsname.Name { return f.After.Child() }

func (f *facts) dsChanges() bool { return !f.Before.DS().SameRecords(f.After.DS()) }

func (f *facts) nsChanges() bool { return !f.Before.NS().SameRecords(f.After.NS()) }

func (f *facts) isNew(lead probe.Lead) bool {
	_, had := sourceOf(f.before, lead)
	return !had
}

// opens reports whether the change makes source lead to addr.
func (f *facts) opens(source probe.Source, addr netip.Addr) bool {
	old, had := sourceOf(f.before, source.Lead)
	return !had || slices.Contains(source.Given, addr) && !slices.Contains(old.Given, addr)
}

// grows reports whether a source is new, or gains an address.
func (f *facts) grows(source probe.Source) bool {
	old, had := sourceOf(f.before, source.Lead)
	return !had || len(without(source.Given, old.Given)) > 0
}

// onlyPrunes reports whether the change does nothing but remove servers, none of
// which is known to work. That can only help, so faults that stay do not hold it up.
func (f *facts) onlyPrunes() bool {
	gainsGlue := func(edit zone.Edit) bool { return len(without(addressesOf(edit.New), addressesOf(edit.Old))) > 0 }
	return len(f.dropped) > 0 && !slices.ContainsFunc(f.leavers, server.worksNow) &&
		!f.dsChanges() && !slices.ContainsFunc(f.sources, f.grows) && !slices.ContainsFunc(f.glue, gainsGlue)
}

// answering yields the resulting servers that answered.
func (f *facts) answering() iter.Seq[server] {
	return func(yield func(server) bool) {
		for _, s := range f.servers {
			if s.failure == nil && !yield(s) {
				return
			}
		}
	}
}

// leaversMatter reports whether a verdict can turn on the servers that go. It does
// not if the resulting ones all answer and agree, and no keys are new.
func (f *facts) leaversMatter() bool {
	unresolved := func(source probe.Source) bool { return source.Err != nil && len(source.Given) == 0 }
	inDoubt := func(s server) bool {
		if s.failure != nil {
			return s.failure.Status != probe.Unroutable || f.keptByDELEGAlone(s)
		}
		return f.keptByDELEGAlone(s) || s.added && !f.Before.DS().Empty() || f.nsChanges() && !slices.Equal(s.ns, hostsOf(f.After.NS())) ||
			slices.ContainsFunc(f.glue, func(edit zone.Edit) bool {
				glue, served := addressesOf(edit.New), s.addresses[addressSet{edit.Name, edit.New.Type}]
				return len(without(glue, served))+len(without(served, glue)) > 0
			})
	}
	return len(f.dropped) > 0 && (f.dsChanges() || slices.ContainsFunc(f.sources, unresolved) || slices.ContainsFunc(f.servers, inDoubt))
}

// keptByDELEGAlone reports whether no NS leads to s, but a part of DELEG that the change leaves as it is.
func (f *facts) keptByDELEGAlone(s server) bool { return !s.added && !s.inNS() }

func (s server) inNS() bool { return slices.ContainsFunc(s.Leads, isNS) }

func (s server) inDELEG() bool {
	return slices.ContainsFunc(s.Leads, func(lead probe.Lead) bool { return !isNS(lead) })
}

func isNS(lead probe.Lead) bool { return lead.Kind == probe.NSHost }

// worksNow reports whether resolvers can use s under the present DS set.
func (s server) worksNow() bool { return s.failure == nil && s.underPresent.fault == nil }
