package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// Status is what came of asking an address.
type Status string

// The statuses.
const (
	// Answered is an authoritative NOERROR or NXDOMAIN, whether it validates or not.
	Answered Status = "answered"
	// Lame is any other reply but REFUSED: a referral, SERVFAIL, no AA bit, garbage.
	Lame Status = "lame"
	// Refusing is the rcode REFUSED, a closed port, or a hang-up.
	Refusing Status = "refusing"
	// Silent is no reply in time, though a datagram is sent twice.
	Silent Status = "silent"
	// Unroutable means that this host has no way there, as without IPv6.
	Unroutable Status = "unroutable"
	// Guarded means that the reach option forbids the address. Nothing was sent.
	Guarded Status = "guarded"
	// Unasked is a fault of this host, such as a cancelled context or a lack of
	// sockets. It says nothing about the server.
	Unasked Status = "unasked"
)

// Failure is the error for an address that gave no authoritative answer.
type Failure struct { //nolint:errname // named for what it is, like delegation.Refusal
	Addr   netip.Addr
	Status Status
	// Detail is a few printable words.
	Detail string
	// Referral is the cut that a lame reply referred to, if it did.
	Referral dnsname.Name
}

func (f *Failure) Error() string { return fmt.Sprintf("%s is %s (%s)", f.Addr, f.Status, f.Detail) }

// StatusOf classifies an error of Ask, Open or Get. Data that fails to validate
// was Answered.
func StatusOf(err error) Status {
	if failure, ok := errors.AsType[*Failure](err); ok {
		return failure.Status
	}
	if err == nil || errors.Is(err, validate.ErrBogus) || errors.Is(err, validate.ErrNoUsableDS) || validate.IsLimit(err) {
		return Answered
	}
	return Unasked
}

// Ask puts one question to one address, with DO set. It returns an
// authoritative reply, not validated, or a *Failure, or this host's own error.
func (p *Prober) Ask(ctx context.Context, addr netip.Addr, name dnsname.Name, qtype uint16, opts Options) (*dns.Msg, error) {
	reply, err := p.Resolver.Query(ctx, addr, name, qtype, reach.Options{TCP: opts.TCP, Timeout: opts.Timeout})
	if err := classify(addr, reply, err); err != nil {
		return nil, err
	}
	return reply, nil
}

func classify(addr netip.Addr, reply *dns.Msg, err error) error {
	failure := &Failure{Addr: addr, Status: Lame}
	switch {
	case errors.Is(err, reach.ErrGuarded):
		failure.Status, failure.Detail = Guarded, "the parent's reach option forbids the address"
	case errors.Is(err, reach.ErrUnroutable):
		failure.Status, failure.Detail = Unroutable, "the parent has no route to it"
	case errors.Is(err, reach.ErrRefused):
		failure.Status, failure.Detail = Refusing, reach.ErrRefused.Error()
	case errors.Is(err, reach.ErrSilent):
		failure.Status, failure.Detail = Silent, reach.ErrSilent.Error()
	case errors.Is(err, reach.ErrGarbled):
		failure.Detail = reach.ErrGarbled.Error()
	case err != nil:
		return err
	case reply.Rcode == dns.RcodeRefused:
		failure.Status, failure.Detail = Refusing, "it answers REFUSED"
	case reply.Rcode == dns.RcodeServerFailure:
		failure.Detail = "it answers SERVFAIL"
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		failure.Detail = fmt.Sprint("it answers with rcode ", reply.Rcode)
	case reply.Authoritative:
		return nil
	default:
		failure.Detail = "its answer is not authoritative"
		authority := validate.Group(reply.Ns)
		at := slices.IndexFunc(authority, func(set validate.RRset) bool { return set.Type == dns.TypeNS || set.Type == rr.TypeDELEG })
		if at >= 0 && len(reply.Answer) == 0 {
			failure.Referral, failure.Detail = authority[at].Name, "it answers with a referral"
		}
	}
	return failure
}
