package livecheck

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

// questionsAtOnce bounds the questions that one server has open.
const questionsAtOnce = 6

// survey asks the servers behind some sources. An address is asked once, as soon
// as it is known, so that a slow lookup costs the other servers no time.
type survey struct {
	prober     *probe.Prober
	facts      *facts
	delegation delegation.Delegation
	// leaving is set for the servers that the change removes.
	leaving bool
	// start is that of the check.
	start time.Time

	work    sync.WaitGroup
	mu      sync.Mutex
	seen    map[netip.Addr]*observation
	failure error
}

// run returns the sources with their addresses, and the servers at those.
func (s *survey) run(ctx context.Context, sources []probe.Source) ([]probe.Source, []server, error) {
	if s.leaving {
		sources = sources[:min(len(sources), probe.MaxLeads)]
	} else if len(sources) > probe.MaxLeads {
		return nil, nil, tooMany(probe.MaxLeads, "names")
	}
	sources = slices.Clone(sources) // the facts are read meanwhile
	s.seen = map[netip.Addr]*observation{}
	for _, known := range s.facts.servers {
		s.seen[known.Addr] = &known.observation
	}
	asking, stopAsking := context.WithDeadline(ctx, s.start.Add(serversEnd))
	defer stopAsking()
	looking, stopLooking := context.WithDeadline(asking, s.start.Add(lookupsEnd))
	defer stopLooking()
	for i, source := range sources {
		s.work.Go(func() {
			s.visit(asking, source.Given)
			sources[i] = s.resolve(looking, source)
			s.visit(asking, sources[i].Resolved)
		})
	}
	s.work.Wait()
	// Silence proves nothing if the caller's time ran out first.
	if err := cmp.Or(ctx.Err(), s.failure); err != nil {
		return nil, nil, err
	}
	return sources, s.servers(sources), nil
}

func (s *survey) resolve(ctx context.Context, source probe.Source) probe.Source {
	if _, stays := sourceOf(s.facts.sources, source.Lead); s.leaving && stays {
		return source // only these given addresses go
	}
	// A child that has just repaired an address must not wait for a cache.
	source = s.prober.Resolve(ctx, s.delegation, source, probe.Options{Freshness: resolver.FreshAnswer, TrustGlue: s.leaving})
	if !s.leaving {
		// The child may still list glue that is being removed; glueAgrees judges that.
		gone, _ := sourceOf(s.facts.dropped, source.Lead)
		source.Resolved = without(source.Resolved, gone.Given)
	}
	return source
}

func (s *survey) visit(ctx context.Context, addrs []netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, addr := range addrs {
		switch {
		case s.seen[addr] != nil:
		case len(s.seen) < probe.MaxServers+len(s.facts.servers):
			into := new(observation)
			s.seen[addr] = into
			s.work.Go(func() { s.record(into, s.observe(ctx, addr, into)) })
		case !s.leaving:
			s.failure = cmp.Or[error](s.failure, tooMany(probe.MaxServers, "addresses"))
		}
	}
}

func (s *survey) record(into *observation, err error) {
	if err != nil && !errors.As(err, &into.failure) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.failure = cmp.Or(s.failure, err)
	}
}

// servers puts the observations in a fixed order, so that the same facts give the
// same reason. Given addresses come first, as a wrong one may be what led to others.
func (s *survey) servers(sources []probe.Source) []server {
	var servers []server
	add := func(source probe.Source, addrs []netip.Addr) {
		for _, addr := range addrs {
			if s.seen[addr] == nil {
				continue
			}
			at := slices.IndexFunc(servers, func(known server) bool { return known.Addr == addr })
			if at < 0 {
				at, servers = len(servers), append(servers, server{Server: probe.Server{Addr: addr}, observation: *s.seen[addr]})
			}
			if found := &servers[at]; !slices.Contains(found.Leads, source.Lead) {
				found.Leads, found.added = append(found.Leads, source.Lead), found.added || s.facts.opens(source, addr)
			}
		}
	}
	for _, source := range sources {
		add(source, source.Given)
	}
	for _, source := range sources {
		add(source, source.Resolved)
	}
	return servers
}

// observe asks for the SOA first, so that an address which does not serve the
// child gets one question and no more.
func (s *survey) observe(ctx context.Context, addr netip.Addr, into *observation) error {
	f := s.facts
	view, err := s.prober.Open(ctx, addr, f.child(), nil, probe.Options{})
	if err != nil {
		return err
	}
	soa, err := view.Get(ctx, f.child(), dns.TypeSOA)
	if err != nil {
		return err
	}
	var questions errgroup.Group
	questions.SetLimit(questionsAtOnce)
	var ns, dnskeys validate.Verdict
	if !f.Before.DS().Empty() || !f.After.DS().Empty() {
		questions.Go(func() (err error) {
			dnskeys, err = view.Get(ctx, f.child(), dns.TypeDNSKEY)
			return err
		})
	}
	if !s.leaving {
		questions.Go(func() (err error) {
			ns, err = view.Get(ctx, f.child(), dns.TypeNS)
			return err
		})
		s.askAddresses(ctx, &questions, view, into)
	}
	if err := questions.Wait(); err != nil {
		return err
	}
	into.ns = hostsOf(zone.NewRRset(zone.Of(dns.TypeNS), 0, ns.RRset.Rdata...))
	into.underNew = judgeChain(s.prober.Resolver.Validator(), probe.DS(f.After), dnskeys.RRset, soa.RRset)
	if into.underPresent = into.underNew; f.dsChanges() {
		into.underPresent = judgeChain(s.prober.Resolver.Validator(), probe.DS(f.Before), dnskeys.RRset, soa.RRset)
	}
	return nil
}

func (s *survey) askAddresses(ctx context.Context, questions *errgroup.Group, view *probe.View, into *observation) {
	into.addresses = map[addressSet][]netip.Addr{}
	for _, edit := range s.facts.glue {
		questions.Go(func() error {
			found, err := view.Get(ctx, edit.Name, edit.New.Type)
			if isDelegatedFurther(err, view.Child, edit.Name) {
				return nil
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			into.addresses[addressSet{edit.Name, edit.New.Type}] = probe.Addresses(found.RRset.Rdata)
			return err
		})
	}
}

func isDelegatedFurther(err error, child, host dnsname.Name) bool {
	failure, ok := errors.AsType[*probe.Failure](err)
	return ok && failure.Referral.Below(child) && host.Within(failure.Referral)
}
