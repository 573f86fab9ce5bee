// Package ddnsrecv takes SIG(0)-signed UPDATEs by which children change their
// own delegations (draft-ietf-dnsop-delegation-mgmt-via-ddns).
package ddnsrecv

import (
	"context"
	"fmt"
	"slices"
	"strconv"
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
	*host.Readiness

	services []*service
	// strangers logs what anyone can cause.
	strangers *host.QuietLog
	// besideDynupdate holds the zones whose UPDATEs are for the stock plugin.
	besideDynupdate plugin.Zones
}

var _ host.Offerer = (*DDNSRecv)(nil)

func newHandler() *DDNSRecv { return &DDNSRecv{strangers: host.NewQuietLog(log, time.Now)} }

// Name implements plugin.Handler.
func (*DDNSRecv) Name() string { return pluginName }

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
	name, err := dnsname.Parse(message.Question[0].Name)
	switch {
	case message.Opcode == dns.OpcodeUpdate:
		if err == nil && name == s.Origin {
			return host.Mine
		}
	case !isInquiry(message):
		return host.NotMine
	case err == nil && name.Below(s.Origin) && !slices.ContainsFunc(s.nested, name.Below):
		return host.Mine
	}
	return host.MyKind
}

func isInquiry(message *dns.Msg) bool {
	_, found, _ := rr.KeyStateOf(message)
	return found && message.Opcode == dns.OpcodeQuery
}

// ServeDNS implements plugin.Handler.
func (d *DDNSRecv) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	state, exchange := request.Request{W: w, Req: r}, host.ExchangeOf(ctx)
	if exchange == nil && r.Opcode == dns.OpcodeUpdate {
		return d.redirect(ctx, state)
	}
	var s *service
	if exchange != nil {
		s, _ = exchange.For.(*service)
	}
	if s == nil {
		return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
	}
	message := receiver.Message{Wire: exchange.Wire, Source: exchange.Source, Stream: exchange.Stream}
	var verdict receiver.Verdict
	if r.Opcode == dns.OpcodeUpdate {
		verdict = s.Handle(ctx, message)
		d.report(s, exchange.Source.String(), verdict)
	} else {
		verdict = s.Inquire(ctx, message)
		d.reportInquiry(s, verdict)
	}
	if verdict.Silent {
		return dns.RcodeSuccess, nil
	}
	exchange.Seal = func(reply []byte) []byte { return s.Seal(verdict, exchange.Wire, reply, state.Size()) }
	return dns.RcodeSuccess, w.WriteMsg(verdict.Response(r))
}

func (d *DDNSRecv) reportInquiry(s *service, verdict receiver.Verdict) {
	answer := string(receiver.Limited)
	if verdict.KeyState != nil {
		answer = strconv.Itoa(int(verdict.KeyState.State))
	}
	inquiryCount.WithLabelValues(s.Origin.String(), answer).Inc()
	if verdict.Result == receiver.Failed {
		d.strangers.Warningf("KeyState inquiry for %s failed: %s", verdict.Signer, verdict.Detail)
	}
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
	case verdict.Result == receiver.Failed && !verdict.Authentic:
		d.strangers.Warningf("%s failed: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Failed:
		log.Errorf("%s failed: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Applied:
		log.Infof("%s applied: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Queued:
		log.Infof("%s queued for the webhook: %s", subject, verdict.Detail)
	case verdict.Result == receiver.Held:
		log.Infof("%s held for approval: %s", subject, verdict.Detail)
	case verdict.Result == receiver.DryRun:
		log.Infof("%s would apply, but this is a dry run: %s", subject, verdict.Detail)
	case verdict.Result == receiver.KeysChanged:
		log.Infof("%s changed its keys: %s", subject, verdict.Detail)
	case verdict.Result == receiver.KeyOffered:
		d.strangers.Warningf("%s offers %s, which is not trusted yet", subject, verdict.Detail)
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
		Details:   announce.Details{Bootstrap: s.methods(), Keys: []dnskey.Public{s.Key.Public()}},
	}}
}

// Announced makes the name at which dsync publishes the key the signer of replies.
func (d *DDNSRecv) Announced(origin, target dnsname.Name) { d.find(origin).Name = target }
