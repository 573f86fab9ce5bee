package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// maxIncludeSteps is the longest chain of include-delegparam and CNAME steps
// (draft-ietf-deleg-09 section 7.1).
const maxIncludeSteps = 3

// maxProblems bounds what a list remembers of records that it could not use.
const maxProblems = 32

// ServerList is the SLIST of a delegation: a set of addresses.
type ServerList struct {
	Servers []Server
	// Hosts are the names that NS or server-name gave, with or without an address.
	Hosts []dnsname.Name
	// Problems say why a record or a host added nothing, or perhaps not all.
	Problems []Problem
}

// Server is an address in a ServerList. The guard has not been asked about it.
type Server struct {
	Addr netip.Addr
	// Hosts are the names that have this address; none if a DELEG gave it outright.
	Hosts []dnsname.Name
	// Source tells people how the address first got into the list.
	Source string
}

// Problem is a part of a delegation that could not be used.
type Problem struct {
	// Name is the host, or the owner of the record.
	Name dnsname.Name
	Err  error
}

// Servers builds the whole server list of a delegation that the caller gives,
// published or not: from its DELEG if it has one, else from its NS, by glue and
// by lookup. Hosts inside the zone are looked up through d itself. An empty list
// comes with a *NoServerError, and one that a limit cut short with that error.
func (r *Resolver) Servers(ctx context.Context, d Delegation, opts Options) (ServerList, error) {
	others := opts.Known
	opts.Known = func(name dnsname.Name) (Delegation, bool) {
		if name.Within(d.Zone) || others == nil {
			return d, name.Within(d.Zone)
		}
		return others(name)
	}
	ctx, t, done := r.begin(ctx, opts)
	defer done()
	if t = t.enter(d.Zone); t.scope.start == nil {
		return ServerList{}, &NoServerError{Zone: d.Zone, Via: ViaNS, Causes: []error{errors.New("it has neither NS nor DELEG")}}
	}
	return t.wholeList(ctx, t.scope.start, opts.TrustGlue)
}

func (t task) wholeList(ctx context.Context, at *cut, trustGlue bool) (ServerList, error) {
	list := t.serverList(ctx, at)
	list.pending = slices.DeleteFunc(append(list.pending, list.inside...), func(l lead) bool {
		return trustGlue && len(at.Glue[l.name]) > 0
	})
	t.fill(ctx, list, t.opts.Freshness)
	if err := cmp.Or(t.over(ctx), list.cutShort); err != nil {
		return list.ServerList, err
	}
	if len(list.Servers) == 0 {
		return list.ServerList, noServer(at, list.causes())
	}
	// Those hosts have been looked up since, and have a problem of their own if that failed.
	list.Problems = slices.DeleteFunc(list.Problems, func(p Problem) bool { return errors.Is(p.Err, errNoGlue) })
	return list.ServerList, nil
}

// slist is a ServerList that is filled only as far as a job needs it.
type slist struct {
	ServerList
	cut      *cut
	resolver *Resolver
	targets  []reach.Target
	hop      *hop

	pending []lead
	inside  []lead // NS hosts in the zone, which only a working server can tell more about
	stalled []lead // met a cycle, and may fare better later
	leads   map[lead]bool
	busy    bool // a lead is being looked up

	cutShort error // the limit on names or addresses, once it has left one out

	preferred, silent reach.Target // the last server that did well, and that did not reply
	retried           bool
	knowsDELEG        bool // of forwarders
}

// lead is a name that may yield more servers.
type lead struct {
	name    dnsname.Name
	include bool   // its DELEGPARAM is wanted, not its addresses
	steps   int    // of include-delegparam and CNAME, this one counted
	source  string // the way here
}

var errNoGlue = errors.New("lies inside the zone and has no glue")

func (t task) serverList(ctx context.Context, at *cut) *slist {
	id := t.cutKey(at.Zone)
	if list, ok := t.lists[id]; ok {
		return list
	}
	list := &slist{cut: at, resolver: t.Resolver, leads: map[lead]bool{}}
	t.lists[id], list.hop = list, t.traceCut(at, list)
	switch at.via {
	case ViaForwarder:
		t.addForwarders(ctx, list)
	case ViaDELEG:
		list.addRecords(at.Zone, at.DELEG, lead{source: "DELEG"})
	default:
		list.addNS()
	}
	return list
}

func (l *slist) addNS() {
	var glued []lead
	source := map[bool]string{true: "hint for ", false: "glue for "}[l.cut.via == ViaHints]
	for _, host := range l.cut.NS {
		for _, addr := range l.cut.Glue[host] {
			l.add(addr, source+host.String(), host)
		}
		next := lead{name: host, source: "NS " + host.String()}
		switch hasGlue := len(l.cut.Glue[host]) > 0; {
		case !l.admit(next):
		case host.Within(l.cut.Zone):
			if l.inside = append(l.inside, next); !hasGlue {
				l.problem(host, fmt.Errorf("%s %w", host, errNoGlue))
			}
		case hasGlue:
			glued = append(glued, next)
		default:
			l.pending = append(l.pending, next)
		}
	}
	l.pending = append(l.pending, glued...)
}

// addRecords takes a DELEG or DELEGPARAM RRset that from has led to.
func (l *slist) addRecords(owner dnsname.Name, records []wire.Rdata, from lead) {
	for _, rdata := range records {
		found, err := ReadServerInfo(rdata, l.cut.Zone)
		if err != nil {
			l.problem(owner, fmt.Errorf("a record of %s is ignored: %w", owner, err))
			continue
		}
		for _, addr := range found.Addrs {
			l.add(addr, from.source+map[bool]string{true: " server-ipv4", false: " server-ipv6"}[addr.Is4()])
		}
		for _, host := range found.Hosts {
			l.queue(lead{name: host, source: fmt.Sprint(from.source, " server-name=", host)})
		}
		for _, name := range found.Includes {
			l.queue(lead{name, true, from.steps + 1, fmt.Sprint(from.source, " include-delegparam=", name)})
		}
	}
}

func (l *slist) queue(next lead) {
	if l.admit(next) {
		l.pending = append(l.pending, next)
	}
}

// admit takes each name once. Leads are followed breadth first, so the first
// way to a name is the shortest.
func (l *slist) admit(next lead) bool {
	id := lead{name: next.name, include: next.include}
	switch limit := l.resolver.config.Limits.Hosts; {
	case l.leads[id]:
	case next.steps > maxIncludeSteps:
		l.problem(next.name, fmt.Errorf("%s is not followed: %w", next.name, overLimit(maxIncludeSteps, "include-delegparam steps")))
	case len(l.leads) >= limit:
		l.cutShort = overLimit(limit, "names in a server list")
		l.problem(l.cut.Zone, l.cutShort)
	default:
		if l.leads[id] = true; !next.include {
			l.Hosts = append(l.Hosts, next.name)
		}
		return true
	}
	return false
}

func (l *slist) add(addr netip.Addr, source string, hosts ...dnsname.Name) {
	addr = addr.Unmap()
	at := slices.IndexFunc(l.Servers, func(s Server) bool { return s.Addr == addr })
	if limit := l.resolver.config.Limits.Servers; at < 0 && len(l.Servers) >= limit {
		l.cutShort = overLimit(limit, "addresses in a server list")
		l.problem(l.cut.Zone, l.cutShort)
		return
	}
	if at < 0 {
		at = len(l.Servers)
		l.Servers, l.targets = append(l.Servers, Server{Addr: addr, Source: source}), append(l.targets, l.resolver.nameServer(addr))
	}
	for _, host := range hosts {
		if !slices.Contains(l.Servers[at].Hosts, host) {
			l.Servers[at].Hosts = append(l.Servers[at].Hosts, host)
		}
	}
}

func (l *slist) problem(name dnsname.Name, err error) {
	if errors.Is(err, validate.ErrBogus) { // that verdict is about the host, not about what was asked
		err = errors.New(err.Error())
	}
	same := func(p Problem) bool { return p.Name == name && p.Err.Error() == err.Error() }
	if len(l.Problems) < maxProblems && !slices.ContainsFunc(l.Problems, same) {
		l.Problems = append(l.Problems, Problem{name, err})
	}
}

func (l *slist) causes() []error {
	causes := make([]error, len(l.Problems))
	for i, problem := range l.Problems {
		causes[i] = problem.Err
	}
	return causes
}

func (l *slist) retryStalled() {
	if !l.busy {
		l.pending, l.stalled = append(l.pending, l.stalled...), nil
	}
}

// fill follows all the leads that the budget allows.
func (t task) fill(ctx context.Context, list *slist, freshness Freshness) {
	for more := true; more; {
		more = t.extend(ctx, list, freshness)
	}
}

// extend follows the next lead, and reports whether there was one. A lookup
// that comes back to the same list gets only the servers that it has by then.
func (t task) extend(ctx context.Context, list *slist, freshness Freshness) bool {
	if list.busy || len(list.pending) == 0 || t.over(ctx) != nil {
		return false
	}
	next := list.pending[0]
	list.pending, list.busy = list.pending[1:], true
	defer func() { list.busy = false }()

	t = t.enter(list.cut.Zone)
	t.depth, t.host = t.depth+1, next.name
	var err error
	switch {
	case t.depth > t.limits.Depth:
		err = fmt.Errorf("%s is not looked up: %w", next.name, overLimit(t.limits.Depth, "nested lookups of servers (depth)"))
	case next.include:
		err = t.include(ctx, list, next, freshness)
	default:
		err = t.addHost(ctx, list, next, freshness)
	}
	if err != nil {
		list.problem(next.name, err)
	}
	if errors.Is(err, ErrCycle) {
		list.stalled = append(list.stalled, next)
	}
	return true
}

// outside holds aliases to the rule for the names in a DELEG: inside the zone
// they would work or fail with the state of the cache.
func (l *slist) outside(target dnsname.Name) error {
	if l.cut.via == ViaDELEG && target.Within(l.cut.Zone) {
		return fmt.Errorf("an alias leads to %s, inside the delegated domain", target)
	}
	return nil
}

func (t task) addHost(ctx context.Context, list *slist, host lead, freshness Freshness) error {
	var failure error
	found := false
	for _, qtype := range addressTypes {
		chain, err := t.follow(ctx, question{host.name, qtype}, freshness, list.outside)
		if errors.Is(err, ErrCycle) {
			return err
		}
		if err != nil {
			failure = err
			continue
		}
		end := chain[len(chain)-1]
		if end.kind == kindNoName {
			break
		}
		for _, addr := range addressesIn(end.records) {
			found = true
			list.add(addr, host.source, host.name)
		}
	}
	if failure == nil && !found {
		return fmt.Errorf("%s %w", host.name, ErrNoAddress)
	}
	return failure
}

func (t task) include(ctx context.Context, list *slist, from lead, freshness Freshness) error {
	f, err := t.learn(ctx, request{question: question{from.name, rr.TypeDELEGPARAM}, freshness: freshness})
	switch {
	case err != nil:
		return err
	case f.kind == kindData:
		list.addRecords(from.name, f.rdata, from)
	case f.kind != kindAlias:
		return fmt.Errorf("%s has no DELEGPARAM", from.name)
	case list.outside(f.target) != nil:
		return list.outside(f.target)
	default:
		list.queue(lead{f.target, true, from.steps + 1, fmt.Sprint(from.source, " CNAME ", f.target)})
	}
	return nil
}
