package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// job is one call by a caller: its budget, and all that it has learned, which
// it keeps whatever the TTL. It runs on one goroutine.
type job struct {
	*Resolver
	limits    *Limits
	opts      Options
	validator *validate.Validator

	queries, questions int
	spent              error

	learned map[key]learned
	seen    map[key]*cut
	lists   map[key]*slist
	heard   map[netip.AddrPort]error // nil once a server has replied, else why it did not
	hops    []*hop
}

type learned struct {
	fact *fact
	err  error
}

// task is a job at one place in its recursion. It is passed by value.
type task struct {
	*job
	known Known
	scope scope
	depth int
	host  dnsname.Name // whose address or DELEGPARAM is wanted, if depth > 0
}

// scope is where resolution and trust start for a name. Each has its own part
// of the cache, so that nothing is used under an anchor that did not validate it.
type scope struct {
	id     string
	anchor trust
	start  *cut      // a known delegation with servers
	own    zone.View // a known zone whose data is at hand
}

// key names a cached thing. A cut has no type.
type key struct {
	scope string
	question
	ds string // the DS set that a DNSKEY set was validated against
}

func (r *Resolver) begin(ctx context.Context, opts Options) (context.Context, task, context.CancelFunc) {
	limits := &r.config.Limits
	ctx, done := context.WithTimeoutCause(ctx, limits.Time, overLimit(int(limits.Time/time.Second), "seconds for a lookup"))
	return ctx, task{known: opts.Known, job: &job{
		Resolver: r, limits: limits, opts: opts, validator: r.Validator(),
		learned: map[key]learned{}, seen: map[key]*cut{}, lists: map[key]*slist{}, heard: map[netip.AddrPort]error{},
	}}, done
}

// over returns why the job can do no more, or nil.
func (j *job) over(ctx context.Context) error {
	return cmp.Or(j.spent, j.validator.Spent(), context.Cause(ctx))
}

func (j *job) spend(ctx context.Context, used *int, limit int, what string) error {
	if *used++; *used > limit && j.spent == nil {
		j.spent = overLimit(limit, what)
	}
	return j.over(ctx)
}

// enter returns the task for work on name. Outside the known delegations it
// forgets them, so that they cannot shape what other callers find in the cache.
func (t task) enter(name dnsname.Name) task {
	t.scope = scope{anchor: noTrust}
	for zone := name; ; zone = zone.Parent() {
		if ds, ok := t.config.TrustAnchors[zone]; ok {
			t.scope = scope{id: "@" + string(zone), anchor: trustIn(zone, ds, never)}
			break
		}
		if zone == dnsname.Root {
			break
		}
	}
	if t.known == nil {
		return t
	}
	d, ok := t.known(name)
	if !ok || !name.Within(d.Zone) {
		t.known = nil
		return t
	}
	t.scope.id = "=" + d.fingerprint() + t.scope.id
	if d.Zone.Within(t.scope.anchor.zone) {
		t.scope.anchor = trustIn(d.Zone, d.DS, never)
	}
	if t.scope.own = d.Own; d.hasServers() {
		t.scope.start = &cut{Delegation: d, via: d.via(), trust: trustIn(d.Zone, d.DS, never), expires: never}
	}
	return t
}

// follow resolves q through its aliases, each in its own zone. If allow is set,
// it has a say on every alias target.
func (t task) follow(ctx context.Context, q question, freshness Freshness, allow func(dnsname.Name) error) ([]*fact, error) {
	var chain []*fact
	for asked := q; len(chain) <= t.limits.Aliases; {
		f, err := t.learn(ctx, request{question: asked, freshness: freshness})
		if err != nil {
			return nil, err
		}
		if chain = append(chain, f); f.kind != kindAlias {
			return chain, nil
		}
		if asked.name = f.target; allow != nil {
			if err := allow(f.target); err != nil {
				return nil, err
			}
		}
	}
	return nil, fmt.Errorf("%s: %w", q, overLimit(t.limits.Aliases, "aliases"))
}

// request is a question and how to treat it.
type request struct {
	question
	freshness Freshness
	// against is set when the question is for the DNSKEY set of this zone.
	against *trust
}

// learn answers one question without following aliases: from what the job
// knows, from the cache, or by asking.
func (t task) learn(ctx context.Context, req request) (*fact, error) {
	t = t.enter(req.home())
	id := key{scope: t.scope.id, question: req.question}
	if req.against != nil {
		id.ds = Delegation{DS: req.against.ds}.fingerprint()
	}
	if known, ok := t.learned[id]; ok {
		return known.fact, known.err
	}
	if err := t.spend(ctx, &t.questions, t.limits.Questions, "questions for a lookup"); err != nil {
		return nil, err
	}
	if t.scope.own != nil {
		return t.fromOwnZone(req.question)
	}
	if req.freshness == Cached && t.opts.Freshness != FreshChain {
		if f, ok := t.facts.get(id); ok {
			t.learned[id] = learned{fact: f}
			return f, nil
		}
	}
	f, err := t.iterate(ctx, req)
	if err == nil {
		t.facts.put(id, f, f.size(), f.expires)
	}
	if !errors.Is(err, ErrCycle) { // which depends on what else is under way
		t.learned[id] = learned{f, err}
	}
	return f, err
}

func (t task) cutKey(zone dnsname.Name) key {
	return key{scope: t.scope.id, question: question{zone, dns.TypeNone}}
}

// bestCut finds the best servers to ask (draft-ietf-deleg-09 section 5.1.3, step 2.2).
func (t task) bestCut(home dnsname.Name) *cut {
	for zone := home; ; zone = zone.Parent() {
		if start := t.scope.start; start != nil && start.Zone == zone {
			return start
		}
		if zone == dnsname.Root {
			return t.top
		}
		id := t.cutKey(zone)
		if found, ok := t.seen[id]; ok {
			return found
		}
		if t.opts.Freshness != FreshChain {
			if found, ok := t.cuts.get(id); ok {
				t.seen[id] = t.preferDELEG(found)
				return t.seen[id]
			}
		}
	}
}

// preferDELEG puts a DELEG that was looked up by itself in the place of a cut's
// NS (draft-ietf-deleg-09 section 5.1.3, step 2.2.1).
func (t task) preferDELEG(at *cut) *cut {
	if at.via != ViaNS || t.opts.Freshness == FreshChain {
		return at
	}
	deleg, ok := t.facts.get(key{scope: t.enter(at.Zone.Parent()).scope.id, question: question{at.Zone, rr.TypeDELEG}})
	if !ok || deleg.kind != kindData {
		return at
	}
	return &cut{
		Delegation: Delegation{Zone: at.Zone, DELEG: deleg.rdata}, via: ViaDELEG,
		trust: at.trust, expires: earliest(at.expires, deleg.expires),
	}
}
