package scanner

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
)

// errBrokeOff comes with the failure of a server that had said what the child
// wants. That answer counts, so the server cannot be left out as if it were silent.
var errBrokeOff = errors.New("it answered at first")

// asker returns the way to put questions to one address.
func (v *visit) asker(ctx context.Context, addr netip.Addr, tcp bool) childsync.Ask {
	view, spoke := probe.View{Addr: addr, Child: v.child}, false
	return func(name dnsname.Name, qtype uint16) (*dns.Msg, error) {
		reply, err := v.prober.Ask(ctx, addr, name, qtype, probe.Options{TCP: tcp, Timeout: v.config.Timeout})
		failure, failed := errors.AsType[*probe.Failure](err)
		switch {
		case failed && failure.Referral.Below(v.child) && name.Within(failure.Referral):
			// The server is not lame: the name is in a grandchild.
			cut := dns.RR_Header{Name: failure.Referral.String(), Rrtype: dns.TypeNS, Class: dns.ClassINET}
			return &dns.Msg{Ns: []dns.RR{&dns.NS{Hdr: cut, Ns: "."}}}, nil
		case failed && !tcp && failure.Status != probe.Lame && failure.Status != probe.Refusing:
			v.pacer.shun(addr, v.now())
		case err == nil && len(reply.Answer) == 0:
			_, err = view.Read(reply, name, qtype)
		}
		if err != nil && spoke {
			return nil, fmt.Errorf("%w, but then %w", errBrokeOff, err)
		}
		if err == nil && (qtype == dns.TypeCDS || qtype == dns.TypeCSYNC) {
			spoke = true
			v.pacer.shun(addr, time.Time{})
		}
		return reply, err
	}
}

// glancer is asker for the first look of each kind, which share the DNSKEY set.
func (v *visit) glancer(ctx context.Context, addr netip.Addr) childsync.Ask {
	ask := v.asker(ctx, addr, false)
	return func(name dnsname.Name, qtype uint16) (reply *dns.Msg, err error) {
		if qtype != dns.TypeDNSKEY {
			return ask(name, qtype)
		}
		if v.keys == nil || v.keysFrom != addr {
			v.keysFrom = addr
			v.keys, err = ask(name, qtype)
		}
		return v.keys, err
	}
}

// anyServer returns one server for a first look, once it is this child's turn
// there. Without one, all have to be asked.
func (v *visit) anyServer(ctx context.Context, kind Kind) (server probe.Server, found bool, err error) {
	if v.thorough(kind) {
		return server, false, nil
	}
	list, err := v.prober.Servers(ctx, v.present, probe.Options{TrustGlue: true})
	if err != nil || len(list.Servers) == 0 {
		return server, false, ctx.Err()
	}
	if at := slices.IndexFunc(list.Servers, func(s probe.Server) bool { return slices.Contains(v.booked, s.Addr) }); at >= 0 {
		return list.Servers[at], true, nil
	}
	if !v.inWard && (v.record.track(kind).Last.Result == Unreachable || v.pacer.allShunned(list.Servers, v.now())) {
		if comeBack := v.ward.enter(v.now()); !comeBack.IsZero() {
			return server, false, putOffError{comeBack}
		}
		v.inWard = true
	}
	server, wait, comeBack := v.pacer.choose(list.Servers, v.now())
	if !comeBack.IsZero() {
		return server, false, putOffError{comeBack}
	}
	v.booked = append(v.booked, server.Addr)
	return server, sleep(ctx, wait), ctx.Err()
}

// roll is who answered when all of a child's servers were asked.
type roll struct {
	answered int
	// leftOut has all that gave no answer. Missing names those of them that are
	// waited for: all but the addresses that this host cannot or may not contact,
	// of servers that answered at another.
	leftOut probe.LeftOut
	missing []string
}

type seer interface{ Seen() []string }

// askAll reads a view from every address. If it returns none, the look is over.
func askAll[V seer](ctx context.Context, v *visit, read func(probe.Server) (V, error)) (views []V, round roll, look Look, err error) {
	list, err := v.prober.Servers(ctx, v.present, probe.Options{})
	if validate.IsLimit(err) {
		return nil, round, Look{Result: Refused, EDE: dns.ExtendedErrorCodeProhibited, Reason: "the delegation is too large to scan: " + err.Error()}, nil
	} else if err != nil {
		return nil, round, look, err
	}
	type reading struct {
		view V
		err  error
	}
	readings := probe.Each(list.Servers, func(server probe.Server) reading {
		if !slices.Contains(v.booked, server.Addr) && !sleep(ctx, v.pacer.take(server.Addr, v.now())) {
			return reading{err: ctx.Err()}
		}
		view, err := read(server)
		return reading{view, err}
	})
	if err := ctx.Err(); err != nil { // a deadline of the caller's is no silence of a server's
		return nil, round, look, err
	}
	var heard []probe.Lead
	for i, server := range list.Servers {
		if v.booked = append(v.booked, server.Addr); readings[i].err == nil {
			views, heard = append(views, readings[i].view), append(heard, server.Leads...)
		}
	}
	for i, server := range list.Servers {
		failure, failed := errors.AsType[*probe.Failure](readings[i].err)
		if !failed && readings[i].err != nil {
			return nil, round, look, readings[i].err
		} else if !failed {
			look.Servers = append(look.Servers, Sighting{Server: server.String(), Records: readings[i].view.Seen()})
			continue
		}
		look.Servers = append(look.Servers, Sighting{Server: server.String(), Problem: fmt.Sprintf("%s: %s", failure.Status, failure.Detail)})
		if errors.Is(readings[i].err, errBrokeOff) {
			look.Result, look.EDE = Inconsistent, dns.ExtendedErrorCodeNetworkError
			look.Reason = fmt.Sprintf("%s answers only some of the questions, so it can be neither compared nor left out", server)
		}
		round.leftOut.Addrs = append(round.leftOut.Addrs, server.Addr)
		outOfReach := failure.Status == probe.Unroutable || failure.Status == probe.Guarded
		if !outOfReach || slices.ContainsFunc(server.Leads, func(lead probe.Lead) bool { return !slices.Contains(heard, lead) }) {
			round.missing = append(round.missing, server.String())
		}
	}
	for _, source := range list.Unresolved {
		round.leftOut.Leads = append(round.leftOut.Leads, source.Lead)
		if len(source.Given) > 0 && errors.Is(source.Err, resolver.ErrNoAddress) {
			continue // the glue is all there is, and it has been asked
		}
		look.Servers = append(look.Servers, Sighting{Server: source.String(), Problem: "its addresses cannot be looked up: " + display.Error(source.Err, maxProblem)})
		round.missing = append(round.missing, source.String())
	}
	slices.Sort(round.missing)
	if round.answered = len(views); look.Result == Inconsistent {
		return nil, round, look, nil
	} else if len(views) == 0 {
		look.Result, look.EDE, look.Reason = Unreachable, dns.ExtendedErrorCodeNoReachableAuthority, "none of the child's servers answers for it"
	}
	return views, round, look, nil
}

// maxProblem bounds the text of an error that is stored.
const maxProblem = 300
