package probe

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// The bounds on the work for one delegation.
const (
	MaxLeads   = 32
	MaxServers = 64
)

// The errors of a delegation that is past those bounds.
var (
	ErrTooManyLeads   error = &validate.LimitError{Limit: "names of servers", Max: MaxLeads}
	ErrTooManyServers error = &validate.LimitError{Limit: "addresses of servers", Max: MaxServers}
)

// Kind is a way in which a delegation names servers.
type Kind uint8

// The kinds of Lead.
const (
	NSHost Kind = iota
	DELEGAddresses
	DELEGHost
	DELEGInclude
)

// Lead is a part of a delegation that yields addresses. All the addresses that
// DELEG records give outright are one lead, which has no Name.
type Lead struct {
	Kind Kind
	Name dnsname.Name
}

func (l Lead) String() string {
	switch l.Kind {
	case NSHost:
		return l.Name.String()
	case DELEGHost:
		return "DELEG server-name " + l.Name.String()
	case DELEGInclude:
		return "DELEG include-delegparam " + l.Name.String()
	default:
		return "the DELEG server"
	}
}

// Source is a Lead and its addresses.
type Source struct {
	Lead
	// Given are in the parent zone: glue, or the addresses in a DELEG.
	Given []netip.Addr
	// Resolved, Alias and Err are filled by Resolve.
	Resolved []netip.Addr
	// Alias is set for an NS host that is a CNAME, which RFC 2181 section 10.3 forbids.
	Alias bool
	// Err says why there are no resolved addresses, or perhaps not all.
	Err error
}

// Sources lists the leads of d's NS and DELEG, without any lookup. A DELEG
// record that resolvers ignore has none.
func (p *Prober) Sources(d delegation.Delegation) []Source {
	var sources []Source
	add := func(lead Lead, given ...netip.Addr) {
		at := slices.IndexFunc(sources, func(s Source) bool { return s.Lead == lead })
		if at < 0 {
			at, sources = len(sources), append(sources, Source{Lead: lead})
		}
		for _, addr := range given {
			sources[at].Given = appendNew(sources[at].Given, addr.Unmap())
		}
	}
	home := p.home(d)
	for host := range d.NS().Hosts() {
		add(Lead{NSHost, host}, glue(home, d, host)...)
	}
	for rdata := range d.DELEG().All() {
		info, err := resolver.ReadServerInfo(rdata, d.Child())
		if err != nil {
			continue
		}
		if len(info.Addrs) > 0 {
			add(Lead{Kind: DELEGAddresses}, info.Addrs...)
		}
		for _, host := range info.Hosts {
			add(Lead{DELEGHost, host})
		}
		for _, name := range info.Includes {
			add(Lead{DELEGInclude, name})
		}
	}
	return sources
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// Resolve looks up the addresses of one of d's sources, with validation.
func (p *Prober) Resolve(ctx context.Context, d delegation.Delegation, source Source, opts Options) Source {
	if source.Kind == DELEGAddresses || opts.TrustGlue && len(source.Given) > 0 {
		return source
	}
	lookup := resolver.Options{Freshness: opts.Freshness}
	// Lookups that need nothing from this parent share their work.
	if home := p.home(d); source.Kind != NSHost || source.Name.Within(d.Child()) || home != nil && source.Name.Within(home.Origin()) {
		lookup.Known = p.Known(d)
	}
	if source.Kind == NSHost {
		return p.resolveHost(ctx, source, lookup)
	}
	alone := resolver.Delegation{Zone: d.Child(), DELEG: []wire.Rdata{source.asDELEG()}}
	list, err := p.Resolver.Servers(ctx, alone, lookup)
	for _, server := range list.Servers {
		source.Resolved = append(source.Resolved, server.Addr)
	}
	if source.Err = err; len(list.Problems) > 0 {
		source.Err = list.Problems[0].Err
	}
	return source
}

// asDELEG returns the RDATA of a DELEG record that holds this lead alone.
func (l Lead) asDELEG() wire.Rdata {
	key := rr.KeyServerName
	if l.Kind == DELEGInclude {
		key = rr.KeyIncludeDelegParam
	}
	header := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, uint16(key)), uint16(l.Name.WireLen()))
	return wire.Rdata(l.Name.AppendWire(header))
}

func (p *Prober) resolveHost(ctx context.Context, source Source, lookup resolver.Options) Source {
	var v4, v6 resolver.Answer
	var err4, err6 error
	var both sync.WaitGroup
	both.Go(func() { v6, err6 = p.Resolver.Lookup(ctx, source.Name, dns.TypeAAAA, lookup) })
	v4, err4 = p.Resolver.Lookup(ctx, source.Name, dns.TypeA, lookup)
	both.Wait()
	source.Resolved, source.Alias = Addresses(append(v4.Rdata, v6.Rdata...)), len(v4.Aliases) > 0
	if source.Err = cmp.Or(err4, err6); source.Err == nil && len(source.Resolved) == 0 {
		source.Err = fmt.Errorf("%s %w", source.Name, resolver.ErrNoAddress)
	}
	return source
}

// Server is one address of a child's servers.
type Server struct {
	Addr netip.Addr
	// Leads are the ways to it, NS hosts first.
	Leads []Lead
}

// String names the server for people: "ns1.example. (192.0.2.1)".
func (s Server) String() string {
	if len(s.Leads) == 0 {
		return s.Addr.String()
	}
	return fmt.Sprintf("%s (%s)", s.Leads[0], s.Addr)
}

// List is the servers of a delegation.
type List struct {
	// Servers has each address once.
	Servers []Server
	// Unresolved are the sources whose lookup failed, wholly or in part. Their
	// glue, and whatever else was found, is among the Servers.
	Unresolved []Source
}

// Servers finds every address of d's NS and DELEG, by glue and by lookups that
// run in parallel. The list may be empty. The only errors are ErrTooManyLeads,
// ErrTooManyServers and a cancelled context.
func (p *Prober) Servers(ctx context.Context, d delegation.Delegation, opts Options) (List, error) {
	sources := p.Sources(d)
	if len(sources) > MaxLeads {
		return List{}, ErrTooManyLeads
	}
	var lookups sync.WaitGroup
	for i, source := range sources {
		lookups.Go(func() { sources[i] = p.Resolve(ctx, d, source, opts) })
	}
	lookups.Wait()
	if err := ctx.Err(); errors.Is(err, context.Canceled) {
		return List{}, err
	}
	var list List
	for _, source := range sources {
		if source.Err != nil {
			list.Unresolved = append(list.Unresolved, source)
		}
		for _, addr := range slices.Concat(source.Given, source.Resolved) {
			at := slices.IndexFunc(list.Servers, func(s Server) bool { return s.Addr == addr })
			if at < 0 {
				at, list.Servers = len(list.Servers), append(list.Servers, Server{Addr: addr})
			}
			if at >= MaxServers {
				return List{}, ErrTooManyServers
			}
			list.Servers[at].Leads = appendNew(list.Servers[at].Leads, source.Lead)
		}
	}
	return list, nil
}

// Each calls ask for all servers at once, and returns the results in their order.
func Each[T any](servers []Server, ask func(Server) T) []T {
	results := make([]T, len(servers))
	var all sync.WaitGroup
	for i, server := range servers {
		all.Go(func() { results[i] = ask(server) })
	}
	all.Wait()
	return results
}

// LeftOut is what a scan has given up on after its slow retries. The live checks
// do not hold it against the scan's change that these still do not answer.
type LeftOut struct {
	Addrs []netip.Addr `json:"addrs,omitempty"`
	// Leads are those that could not be looked up.
	Leads []Lead `json:"leads,omitempty"`
}
