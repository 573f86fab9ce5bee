package probe

import (
	"context"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// View is a child zone as one server gives it. It is safe for concurrent use.
type View struct {
	Addr  netip.Addr
	Child dnsname.Name
	// DNSKEY and Keys are set if the view was opened with a DS set.
	DNSKEY validate.RRset
	Keys   *validate.Keys

	prober *Prober
	opts   Options
}

// Open validates a server's DNSKEY set against ds. With an empty ds it sends
// nothing, and the view validates nothing. Besides those of Ask, the errors are
// validate.ErrBogus, validate.ErrNoUsableDS and a *validate.LimitError.
func (p *Prober) Open(ctx context.Context, addr netip.Addr, child dnsname.Name, ds []wire.Rdata, opts Options) (*View, error) {
	view := &View{Addr: addr, Child: child, prober: p, opts: opts}
	if len(ds) == 0 {
		return view, nil
	}
	found, err := view.Get(ctx, child, dns.TypeDNSKEY)
	if err != nil {
		return nil, err
	}
	view.DNSKEY = found.RRset
	if view.Keys, err = p.Resolver.Validator().Keys(view.DNSKEY, ds); err != nil {
		return nil, err
	}
	return view, nil
}

// Get asks for an RRset in the child. Verdict.RRset is Empty if there is none,
// which a view with Keys has proven. Without Keys the State is Insecure. Aliases
// are not followed.
func (v *View) Get(ctx context.Context, name dnsname.Name, qtype uint16) (validate.Verdict, error) {
	reply, err := v.prober.Ask(ctx, v.Addr, name, qtype, v.opts)
	if err != nil {
		return validate.Verdict{}, err
	}
	set, err := v.Read(reply, name, qtype)
	switch {
	case err != nil:
		return validate.Verdict{}, err
	case v.Keys == nil:
		return validate.Verdict{State: validate.Insecure, TTL: set.TTL, RRset: set}, nil
	}
	return v.prober.Resolver.Validator().Answer(v.Keys, name, qtype, reply)
}

// Read takes an RRset from an authoritative reply, without validating it. A
// denial that some other zone made shows that the server is lame.
func (v *View) Read(reply *dns.Msg, name dnsname.Name, qtype uint16) (validate.RRset, error) {
	set := validate.Group(reply.Answer).Find(name, qtype)
	lame := reply.Rcode == dns.RcodeNameError && (name == v.Child || !set.Empty()) || set.Empty() && name == v.Child && qtype == dns.TypeSOA
	if len(reply.Answer) == 0 {
		for _, other := range validate.Group(reply.Ns) {
			lame = lame || other.Type == dns.TypeSOA && !other.Name.Within(v.Child)
		}
	}
	if lame {
		return validate.RRset{}, &Failure{Addr: v.Addr, Status: Lame, Detail: "it does not have the zone"}
	}
	return set, nil
}
