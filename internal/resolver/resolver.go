// Package resolver looks names up and validates them, following NS and DELEG
// delegations as draft-ietf-deleg-09 sections 5.1 and 5.4 say, from the root or
// through forwarders. It never returns bogus records and never trusts an AD
// bit. Every packet passes the address guard, and every lookup has a budget.
// It serves the suite and its command, not the public.
package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// Config is the settings of a Resolver. The zero value resolves on the Internet.
type Config struct {
	// RootHints default to IANA's. Their addresses pass the guard, as glue does.
	RootHints Delegation
	// TrustAnchors replace the default, which is IANA's for the root.
	TrustAnchors Anchors
	// Forwarders, if there are any, are asked in place of the root and all below it.
	Forwarders []netip.AddrPort
	// AllowLegacyForwarders has them used even if none says that it knows DELEG.
	AllowLegacyForwarders bool
	// NameserverPort is where name servers listen: 53, except in labs.
	NameserverPort uint16
	Dialer         reach.Dialer
	// Now defaults to time.Now.
	Now    func() time.Time
	Limits Limits
}

// Limits bound one lookup, with all that it needs on the way. A zero field
// takes its default. Past a limit, the error is a *validate.LimitError.
type Limits struct {
	Queries    int           // sent to servers
	Questions  int           // answered on the way, from the cache too
	Depth      int           // lookups of a server's address, one within the other
	Aliases    int           // CNAME and DNAME steps
	Hosts      int           // names to look up for one server list
	Servers    int           // addresses in one server list
	Time       time.Duration // for the whole lookup
	QueryTime  time.Duration // for one name server; a forwarder gets three times that
	CacheBytes int           // of the Resolver as a whole, by estimate
	Validation validate.Limits
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Queries:    cmp.Or(l.Queries, 200),
		Questions:  cmp.Or(l.Questions, 500),
		Depth:      cmp.Or(l.Depth, 7),
		Aliases:    cmp.Or(l.Aliases, 11),
		Hosts:      cmp.Or(l.Hosts, 20),
		Servers:    cmp.Or(l.Servers, 64),
		Time:       cmp.Or(l.Time, 20*time.Second),
		QueryTime:  cmp.Or(l.QueryTime, 1500*time.Millisecond),
		CacheBytes: cmp.Or(l.CacheBytes, 32<<20),
		Validation: l.Validation,
	}
}

// Freshness says how much of the cache a lookup may use. What it learns is
// cached in any case. A forwarder's own cache cannot be bypassed.
type Freshness uint8

// The degrees of freshness.
const (
	// Cached uses whatever has not expired.
	Cached Freshness = iota
	// FreshAnswer asks for the answer anew, by way of cached cuts and keys.
	FreshAnswer
	// FreshChain uses nothing from the cache.
	FreshChain
)

// Options tune one call. The zero value suits most.
type Options struct {
	Freshness Freshness
	// Known, if set, gives delegations that the caller vouches for.
	Known Known
	// Trace has Lookup fill Answer.Trace.
	Trace bool
	// TrustGlue has Servers look up only those hosts that have no glue.
	TrustGlue bool
}

// Resolver is safe for concurrent use. It holds no sockets and needs no closing.
type Resolver struct {
	config     Config
	top        *cut // the root's hints, or the forwarders
	forwarders []*forwarder

	facts    *cache[key, *fact]
	cuts     *cache[key, *cut]
	failures *cache[question, error]
	slow     *cache[netip.AddrPort, struct{}]
	flights  singleflight.Group
}

// New returns a Resolver with an empty cache. It sends nothing.
func New(config Config) *Resolver {
	config.Limits = config.Limits.withDefaults()
	config.NameserverPort = cmp.Or(config.NameserverPort, 53)
	if config.Now == nil {
		config.Now = time.Now
	}
	if len(config.TrustAnchors) == 0 {
		config.TrustAnchors = IANAAnchors()
	}
	if !config.RootHints.hasServers() {
		config.RootHints = IANAHints()
	}
	share := config.Limits.CacheBytes / 16
	r := &Resolver{
		config:   config,
		top:      &cut{Delegation: config.RootHints, via: ViaHints, trust: noTrust, expires: never},
		facts:    newCache[key, *fact](10*share, config.Now),
		cuts:     newCache[key, *cut](4*share, config.Now),
		failures: newCache[question, error](share, config.Now),
		slow:     newCache[netip.AddrPort, struct{}](share, config.Now),
	}
	for _, addr := range config.Forwarders {
		r.forwarders = append(r.forwarders, &forwarder{target: reach.Configured(addr)})
		r.top = &cut{via: ViaForwarder, trust: noTrust, expires: never}
	}
	return r
}

// Dialer returns the way out that the Resolver uses, for other messages to share.
func (r *Resolver) Dialer() reach.Dialer { return r.config.Dialer }

// Validator returns a new one on the Resolver's clock and limits, for replies from Query.
func (r *Resolver) Validator() *validate.Validator {
	return validate.New(r.config.Now(), r.config.Limits.Validation)
}

// Query asks one name server, with DO and DE set and RD clear, and returns its
// reply as it came: not validated and not cached. The guard applies, and the
// errors are those of package reach.
func (r *Resolver) Query(ctx context.Context, server netip.Addr, name dnsname.Name, qtype uint16, opts reach.Options) (*dns.Msg, error) {
	return r.config.Dialer.Exchange(ctx, r.nameServer(server), newQuery(question{name, qtype}), opts)
}

func (r *Resolver) nameServer(addr netip.Addr) reach.Target {
	return reach.Learned(netip.AddrPortFrom(addr, r.config.NameserverPort))
}

func newQuery(q question) *dns.Msg {
	query := &dns.Msg{Question: []dns.Question{{Name: q.name.String(), Qtype: q.qtype, Qclass: dns.ClassINET}}}
	rr.SetDE(query.SetEdns0(reach.UDPSize, true).IsEdns0(), true)
	return query
}

// Lookup resolves and validates a question, following aliases. A name or type
// that does not exist is an Answer, not an error. With an error there are no
// records, and the State is Bogus if the error is validate.ErrBogus, else
// Indeterminate. Identical lookups with the zero Options share one resolution.
func (r *Resolver) Lookup(ctx context.Context, name dnsname.Name, qtype uint16, opts Options) (Answer, error) {
	q := question{name, qtype}
	var found resolution
	switch {
	case !isDataType(qtype):
		found.err = fmt.Errorf("%s is not a type that can be looked up and validated", dns.Type(qtype))
	case opts.Freshness == Cached && opts.Known == nil && !opts.Trace:
		found = r.share(ctx, q)
	default:
		found = r.resolve(ctx, q, opts)
	}
	return found.answer(q, r.config.Now()), found.err
}

func isDataType(qtype uint16) bool {
	return qtype != dns.TypeNone && qtype != dns.TypeOPT && qtype != dns.TypeRRSIG && (qtype < 128 || qtype > 255)
}

// failureTTL keeps a caller that retries in a loop from flooding a broken zone (RFC 9520).
const failureTTL = time.Second

func (r *Resolver) share(ctx context.Context, q question) resolution {
	if err, ok := r.failures.get(q); ok {
		return resolution{err: err}
	}
	if ctx.Err() != nil {
		return resolution{err: context.Cause(ctx)}
	}
	flight := r.flights.DoChan(fmt.Sprint(q.qtype, " ", string(q.name)), func() (any, error) {
		// One caller that gives up must not fail the others; Limits.Time still holds.
		found := r.resolve(context.WithoutCancel(ctx), q, Options{})
		if found.err != nil {
			r.failures.put(q, found.err, 2*len(found.err.Error()), r.config.Now().Add(failureTTL))
		}
		return found, nil
	})
	select {
	case <-ctx.Done():
		return resolution{err: context.Cause(ctx)}
	case result := <-flight:
		found, _ := result.Val.(resolution)
		return found
	}
}

func (r *Resolver) resolve(ctx context.Context, q question, opts Options) resolution {
	ctx, t, done := r.begin(ctx, opts)
	defer done()
	var found resolution
	found.chain, found.err = t.follow(ctx, q, opts.Freshness, nil)
	if opts.Trace {
		found.trace = t.finishTrace(ctx)
	}
	return found
}

// Addresses returns the IPv4 and IPv6 addresses of host, and the weaker of the
// two lookups' states. One family is enough if the other cannot be had, but not
// if it is bogus. A host without any is ErrNoAddress.
func (r *Resolver) Addresses(ctx context.Context, host dnsname.Name, opts Options) ([]netip.Addr, validate.State, error) {
	var addrs []netip.Addr
	var failure error
	state := validate.Secure
	for _, qtype := range addressTypes {
		answer, err := r.Lookup(ctx, host, qtype, opts)
		switch {
		case errors.Is(err, validate.ErrBogus):
			return nil, validate.Bogus, err
		case err != nil:
			failure = cmp.Or(failure, err)
		default:
			addrs, state = append(addrs, addressesIn(answer.Records)...), min(state, answer.State)
		}
	}
	switch {
	case len(addrs) > 0:
		return addrs, state, nil
	case failure != nil:
		return nil, validate.Indeterminate, failure
	}
	return nil, state, fmt.Errorf("%s %w", host, ErrNoAddress)
}
