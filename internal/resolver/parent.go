package resolver

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// Parent is the zone that delegates a name, or would.
type Parent struct {
	Zone  dnsname.Name
	State validate.State
	ServerList

	child dnsname.Name
	known Known
}

// Parent finds the zone above child, however many labels up, and all its
// servers. It does not need the child to exist or to work.
func (r *Resolver) Parent(ctx context.Context, child dnsname.Name, opts Options) (Parent, error) {
	if child == dnsname.Root {
		return Parent{}, errors.New("the root has no parent")
	}
	ctx, t, done := r.begin(ctx, opts)
	defer done()
	soa, err := t.enclosingSOA(ctx, child.Parent())
	if err != nil {
		return Parent{}, err
	}
	parent := Parent{Zone: soa.zone, State: soa.state, child: child, known: opts.Known}
	at := soa.from
	if at.Zone != parent.Zone || at.via == ViaForwarder {
		if at, err = t.unreferredCut(ctx, parent.Zone); err != nil {
			return Parent{}, err
		}
	}
	// A list of its own: the forwarders may have the place of the root's.
	t = t.enter(parent.Zone)
	t.scope.id += "parent"
	parent.ServerList, err = t.wholeList(ctx, at, true)
	return parent, err
}

// enclosingSOA returns a fact whose zone is the one that holds name.
func (t task) enclosingSOA(ctx context.Context, name dnsname.Name) (*fact, error) {
	state := validate.Secure
	for ; ; name = name.Parent() {
		f, err := t.learn(ctx, request{question: question{name, dns.TypeSOA}, freshness: t.opts.Freshness})
		if err != nil {
			return nil, err
		}
		// Each name on the way is shown not to be an apex, so no unsigned SOA is believed.
		if state = min(state, f.state); f.kind == kindData {
			return &fact{zone: name, state: state, from: f.from}, nil
		}
		if name == dnsname.Root {
			return nil, errors.New("the root has no SOA")
		}
	}
}

// unreferredCut finds the servers of a zone that no referral led to.
func (t task) unreferredCut(ctx context.Context, zone dnsname.Name) (*cut, error) {
	at := &cut{Delegation: Delegation{Zone: zone}}
	deleg, err := t.learn(ctx, request{question: question{zone, rr.TypeDELEG}, freshness: t.opts.Freshness})
	if err != nil && !errors.Is(err, ErrForwarderLacksDELEG) {
		return nil, err
	}
	if err == nil && deleg.kind == kindData {
		at.DELEG, at.via = deleg.rdata, ViaDELEG
		return at, nil
	}
	ns, err := t.learn(ctx, request{question: question{zone, dns.TypeNS}, freshness: t.opts.Freshness})
	if err != nil {
		return nil, err
	}
	if len(ns.rdata) == 0 {
		return nil, fmt.Errorf("%s has neither DELEG nor NS", zone)
	}
	at.readNS(ns.rdata, nil, zone)
	at.via = ViaNS
	return at, nil
}

// Published is a delegation as one server of the parent gives it. All its sets
// are empty if the name is not delegated.
type Published struct {
	Delegation
	// DSState and DELEGState say how those sets, or their absence, validated.
	// A parent signs neither NS nor glue.
	DSState, DELEGState validate.State
	// NSHidden is set if the server serves the child too, and so never shows the
	// parent's NS and glue. Those two are then empty.
	NSHidden bool
	// Sets are the RRsets of all that as they came, and so with their TTLs.
	Sets validate.Section
}

// Published asks one server of a parent, never the cache, what it holds for the
// child that the parent was found for. A bogus DS or DELEG is an error.
func (r *Resolver) Published(ctx context.Context, parent Parent, server netip.Addr) (Published, error) {
	ctx, t, done := r.begin(ctx, Options{Known: parent.known})
	defer done()
	t = t.enter(parent.child.Parent())
	zone, err := t.descend(ctx, t.scope.anchor, parent.Zone)
	if err != nil {
		return Published{}, err
	}
	at := &cut{Delegation: Delegation{Zone: parent.Zone}, via: ViaNS, trust: zone, expires: never}
	published := Published{Delegation: Delegation{Zone: parent.child}}

	ds, err := t.askParent(ctx, at, server, question{parent.child, dns.TypeDS}, &published.Sets)
	if err != nil {
		return Published{}, err
	}
	deleg, err := t.askParent(ctx, at, server, question{parent.child, rr.TypeDELEG}, &published.Sets)
	if err != nil {
		return Published{}, err
	}
	published.DS, published.DSState = ds.rdata, ds.state
	published.DELEG, published.DELEGState = deleg.rdata, deleg.state

	// Only a client without DELEG is shown the NS beside one (section 5.2.1.2).
	q := question{parent.child, dns.TypeNS}
	query := newQuery(q)
	rr.SetDE(query.IsEdns0(), false)
	msg, err := t.send(ctx, r.nameServer(server), query, 2*t.limits.QueryTime)
	if err != nil {
		return Published{}, err
	}
	heard, err := readReply(msg, q, parent.Zone, false)
	switch {
	case err != nil:
		return Published{}, fmt.Errorf("%s, asked for %s: %w", server, q, err)
	case heard.kind == kindReferral:
		ns, additional := heard.authority.Find(q.name, dns.TypeNS), validate.Group(msg.Extra)
		published.readNS(ns.Rdata, additional, parent.Zone)
		published.Sets = append(published.Sets, ns)
		for _, set := range additional {
			if len(published.Glue[set.Name]) > 0 && (set.Type == dns.TypeA || set.Type == dns.TypeAAAA) {
				published.Sets = append(published.Sets, set)
			}
		}
	case heard.kind == kindData, heard.kind == kindNoData && heard.set.Name == q.name:
		published.NSHidden = true
	}
	return published, nil
}

func (t task) askParent(ctx context.Context, at *cut, server netip.Addr, q question, sets *validate.Section) (*fact, error) {
	heard, err := t.askServer(ctx, at, t.nameServer(server), q, 2*t.limits.QueryTime)
	if err != nil {
		return nil, err
	}
	if heard.kind == kindReferral {
		return nil, fmt.Errorf("%s, asked for %s: %s", server, q, heard)
	}
	if heard.kind == kindData {
		*sets = append(*sets, heard.set)
	}
	return t.judgeAnswer(ctx, at, request{question: q}, heard)
}
