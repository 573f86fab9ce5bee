package peering

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/rr"
)

const (
	// signedFor is how long before and after its making a signature holds.
	signedFor = 5 * time.Minute
	// maxWindow is the longest validity that is accepted.
	maxWindow = time.Hour
)

// IsMessage reports whether a DNS message is of the kind that agents send.
func IsMessage(message *dns.Msg) bool {
	_, found, _ := rr.MultiSignerOf(message)
	return found && message.Opcode == dns.OpcodeNotify
}

func attach(message *dns.Msg, operation rr.Operation, offers capabilities, content body) error {
	text, err := json.Marshal(content)
	option := rr.MultiSigner{Operation: operation, Transports: offers.transports, Models: offers.models, Body: text}
	opt := message.SetEdns0(reach.UDPSize, false).IsEdns0()
	opt.Option = append(opt.Option, option.Option())
	return err
}

// readSigned reads just the octets that a signature covers.
func readSigned(signed *sig0.Signed) (message *dns.Msg, r request, err error) {
	message = new(dns.Msg)
	if err := message.Unpack(signed.Message()); err != nil {
		return nil, r, err
	}
	option, found, err := rr.MultiSignerOf(message)
	switch {
	case err != nil:
		return nil, r, err
	case !found:
		return nil, r, errors.New("the message has no Multi-Signer option")
	case message.Opcode != dns.OpcodeNotify || len(message.Question) != 1 || message.Question[0].Qtype != dns.TypeSOA:
		return nil, r, errors.New("the message is no NOTIFY(SOA)")
	}
	r.operation, r.offers = option.Operation, capabilities{option.Transports, option.Models}
	if r.zone, err = dnsname.Parse(message.Question[0].Name); err == nil && len(option.Body) > 0 {
		err = json.Unmarshal(option.Body, &r.body)
	}
	return message, r, err
}

// signedBy checks a signature against the peer's KEY records. For a reply,
// request is what it answers.
func (c *contact) signedBy(signed *sig0.Signed, request []byte) error {
	if err := signed.CheckTime(time.Now(), maxWindow, 0); err != nil {
		return err
	}
	if signed.Signer == c.dns.host && slices.ContainsFunc(c.keys, func(key dnskey.Public) bool {
		if request == nil {
			return signed.Verify(key) == nil
		}
		return signed.VerifyReply(key, request) == nil
	}) {
		return nil
	}
	return fmt.Errorf("the signature is by none of the keys at %s", c.dns.host)
}

func (n *Node) callDNS(ctx context.Context, to *contact, r request) (answer reply, octets int, err error) {
	message := new(dns.Msg).SetNotify(r.zone.String())
	if err := attach(message, r.operation, r.offers, r.body); err != nil {
		return answer, 0, err
	}
	sent, err := message.Pack()
	if err == nil {
		sent, err = sig0.Sign(sent, n.names.dnsHost, n.config.Keys.SIG0, time.Now().Add(-signedFor), time.Now().Add(signedFor))
	}
	if err != nil {
		return answer, 0, err
	}
	for _, addr := range to.dns.addrs {
		target := reach.Learned(netip.AddrPortFrom(addr, to.dns.port))
		var raw []byte
		if raw, err = n.config.Resolver.Dialer().ExchangeRaw(ctx, target, sent, reach.Options{TCP: true, Timeout: exchangeTime}); err != nil {
			continue
		}
		octets += len(sent) + len(raw)
		if answer, err = to.readReply(raw, sent); err == nil {
			break
		}
		err = fmt.Errorf("%s: %w", target, err)
	}
	return answer, octets, err
}

func (c *contact) readReply(raw, sent []byte) (reply, error) {
	signed, err := sig0.Parse(raw)
	if errors.Is(err, sig0.ErrUnsigned) {
		return reply{}, fmt.Errorf("%s without a signature: it does not know the zone yet, cannot validate this agent's records, or has another time",
			dns.RcodeToString[int(raw[3]&0x0f)])
	}
	if err == nil {
		err = c.signedBy(signed, sent)
	}
	if err != nil {
		return reply{}, err
	}
	message, content, err := readSigned(signed)
	if err != nil {
		return reply{}, err
	}
	for v, codes := range verdictCodes {
		if codes.rcode == message.Rcode {
			return reply{v, content.offers, content.body}, nil
		}
	}
	return reply{}, fmt.Errorf("the reply has the rcode %d", message.Rcode)
}

// AnswerDNS acts on a message for which IsMessage holds. Seal makes what is sent
// from the packed reply. A stranger gets REFUSED, and no signature.
func (n *Node) AnswerDNS(received *listener.Request, message *dns.Msg) (response *dns.Msg, seal func([]byte) []byte) {
	event := Event{Transport: DNS, Operation: operationName(0), Result: "unauthentic", Octets: len(received.Wire)}
	response = new(dns.Msg).SetRcode(message, dns.RcodeRefused)
	authentic := false
	seal = func(packed []byte) []byte {
		if authentic { // if signing fails nothing is sent, and the peer tries again
			packed, _ = sig0.SignReply(packed, received.Wire, n.names.dnsHost, n.config.Keys.SIG0, time.Now().Add(-signedFor), time.Now().Add(signedFor))
		}
		event.Octets += len(packed)
		n.count(event)
		return packed
	}
	var p *peer
	var r request
	switch signed, err := sig0.Parse(received.Wire); {
	case !received.Stream: // the transport is TCP, whose sources cannot be forged
		response.Rcode, response.Truncated, event.Result = dns.RcodeSuccess, true, "truncated"
	case !n.sources.Allow(ratelimit.SourceKey(received.Source), time.Now()):
		event.Result = "limited"
	case err == nil:
		if _, r, err = readSigned(signed); err != nil {
			response.Rcode, event.Result = dns.RcodeFormatError, string(malformed)
			break
		}
		event.Operation = operationName(r.operation)
		p = n.authenticate(r, func(c *contact) bool { return c.signedBy(signed, nil) == nil })
	}
	if p == nil {
		return response.SetEdns0(reach.UDPSize, false), seal
	}
	answer := n.receive(p, r)
	response.Rcode, event.Result = verdictCodes[answer.verdict].rcode, string(answer.verdict)
	authentic = attach(response, r.operation, answer.offers, answer.body) == nil
	return response, seal
}
