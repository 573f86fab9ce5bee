// Package ddnsrecv takes SIG(0)-signed UPDATEs by which children change their
// own delegations (draft-ietf-dnsop-delegation-mgmt-via-ddns).
package ddnsrecv

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/receiver"
	"github.com/zonecut/zonecut/rr"
)

// DDNSRecv is the handler for a server block's receivers.
type DDNSRecv struct {
	Next plugin.Handler

	services []*service
	// strangers logs what anyone can cause.
	strangers *host.QuietLog
	// besideDynupdate holds the zones whose UPDATEs are for the stock plugin.
	besideDynupdate plugin.Zones
	started         atomic.Bool
}

var _ host.Offerer = (*DDNSRecv)(nil)

func newHandler() *DDNSRecv { return &DDNSRecv{strangers: host.NewQuietLog(log, time.Now)} }

// Name implements plugin.Handler.
func (*DDNSRecv) Name() string { return pluginName }

// Ready implements ready.Readiness.
func (d *DDNSRecv) Ready() bool { return d.started.Load() }

func (d *DDNSRecv) find(origin dnsname.Name) *service {
	for _, s := range d.services {
		if s.Origin == origin {
			return s
		}
	}
	return nil
}

// Interest implements host.Service.
func (s *service) Interest(message *dns.Msg) host.Interest {
	if message.Opcode != dns.OpcodeUpdate {
		return host.NotMine
	}
	if name, err := dnsname.Parse(message.Question[0].Name); err == nil && name == s.Origin {
		return host.Mine
	}
	return host.MyKind
}

// ServeDNS implements plugin.Handler.
func (d *DDNSRecv) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if r.Opcode != dns.OpcodeUpdate {
		return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
	}
	state, exchange := request.Request{W: w, Req: r}, host.ExchangeOf(ctx)
	if exchange == nil {
		return d.redirect(ctx, state)
	}
	s, _ := exchange.For.(*service)
	verdict := s.Handle(ctx, receiver.Message{Wire: exchange.Wire, Source: exchange.Source, Stream: exchange.Stream})
	d.report(s, exchange.Source.String(), verdict)
	exchange.Seal = func(reply []byte) []byte { return s.Seal(verdict, exchange.Wire, reply, state.Size()) }
	return dns.RcodeSuccess, w.WriteMsg(receiver.Reply(r, verdict.Refusal))
}

// redirect answers an UPDATE that came to one of CoreDNS's own ports.
func (d *DDNSRecv) redirect(ctx context.Context, state request.Request) (int, error) {
	s := d.services[0]
	for _, other := range d.services {
		if other.Interest(state.Req) == host.Mine {
			s = other
		}
	}
	if s.Interest(state.Req) != host.Mine && d.besideDynupdate.Matches(state.Name()) == state.Name() {
		return plugin.NextOrFailure(pluginName, d.Next, ctx, state.W, state.Req)
	}
	place := s.listen[0].String()
	if s.Name != s.Origin || s.listen[0].Addr().IsUnspecified() {
		place = fmt.Sprintf("port %d of %s", s.listen[0].Port(), s.Name)
	}
	refusal := delegation.Refuse("UPDATEs for %s are not taken on this port; send them to %s", s.Origin, place)
	d.report(s, state.IP(), receiver.Verdict{Result: wrongPort, Refusal: refusal})
	return dns.RcodeSuccess, state.W.WriteMsg(receiver.Reply(state.Req, refusal))
}

const wrongPort receiver.Result = "wrong_port"

func (d *DDNSRecv) report(s *service, source string, verdict receiver.Verdict) {
	updateCount.WithLabelValues(s.Origin.String(), string(verdict.Result)).Inc()
	subject := "UPDATE from " + source
	if verdict.Signer != dnsname.Root {
		subject += " for " + verdict.Signer.String()
	}
	switch {
	case verdict.Result == receiver.Failed:
		log.Errorf("%s failed: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Applied:
		log.Infof("%s applied: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Unchanged:
		log.Infof("%s changes nothing", subject)
	case verdict.Result == receiver.Refused:
		log.Warningf("%s refused: %s", subject, verdict.Refusal)
	case verdict.Result == receiver.Replayed:
		d.strangers.Warningf("%s was seen before, and gets the same reply", subject)
	default:
		d.strangers.Warningf("%s refused: %s", subject, verdict.Refusal)
	}
}

// Offers tells dsync what to announce.
func (d *DDNSRecv) Offers(origin dnsname.Name) []announce.Offer {
	s := d.find(origin)
	if s == nil {
		return nil
	}
	return []announce.Offer{{
		Plugin:    pluginName,
		Endpoints: announce.Endpoints{{Type: dns.TypeANY, Scheme: rr.SchemeUpdate, Port: s.listen[0].Port()}},
		Details:   announce.Details{Bootstrap: []string{manual}, Keys: []dnskey.Public{s.Key.Public()}},
	}}
}

// Announced makes the name at which dsync publishes the key the signer of replies.
func (d *DDNSRecv) Announced(origin, target dnsname.Name) { d.find(origin).Name = target }
