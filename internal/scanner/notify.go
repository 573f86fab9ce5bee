package scanner

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

// Reception is what became of a notification. Its values suit a metric's label.
type Reception string

// The receptions.
const (
	Accepted Reception = "accepted"
	// Coalesced means that a look at the child was waiting already.
	Coalesced     Reception = "coalesced"
	SourceLimited Reception = "source_limited"
	ChildLimited  Reception = "child_limited"
	QueueFull     Reception = "queue_full"
	// Discarded is for a message about more than one child, which gets no reply.
	Discarded Reception = "discarded"
	NotAChild Reception = "not_a_child"
	// NotScanned is for a type that this scanner does not look for.
	NotScanned Reception = "not_scanned"
	// Unavailable means that the parent zone cannot be read.
	Unavailable Reception = "unavailable"
)

// KindOf reports whether a message is a NOTIFY(CDS) or a NOTIFY(CSYNC).
func KindOf(message *dns.Msg) (Kind, bool) {
	if message.Opcode != dns.OpcodeNotify || len(message.Question) == 0 {
		return "", false
	}
	qtype := message.Question[0].Qtype
	return Kind(dns.Type(qtype).String()), qtype == dns.TypeCDS || qtype == dns.TypeCSYNC
}

// Notify takes a message for which KindOf holds, by RFC 9859 sections 4.3 and 5.
// It returns the reply, or nil for none, without waiting for the look.
func (s *Scanner) Notify(ctx context.Context, message *dns.Msg, source netip.Addr, stream bool) (*dns.Msg, Reception) {
	kind, _ := KindOf(message)
	child, err := dnsname.Parse(message.Question[0].Name)
	if err != nil || len(message.Question) > 1 || slices.ContainsFunc(message.Answer, func(record dns.RR) bool {
		owner, err := dnsname.Parse(record.Header().Name)
		return err != nil || owner != child
	}) {
		return nil, Discarded
	}
	switch {
	case message.Question[0].Qclass != dns.ClassINET || !child.Below(s.Origin()):
		return Reply(message, delegation.Reject(dns.RcodeNotAuth, "%s is no child of a zone that is kept here", child).
			WithEDE(dns.ExtendedErrorCodeNotAuthoritative)), NotAChild
	case !slices.Contains(s.config.Kinds, kind):
		return Reply(message, delegation.Refuse("%s does not take %s", s.Origin(), kind).WithEDE(dns.ExtendedErrorCodeNotSupported)), NotScanned
	}
	n, receipt := Notification{child, kind, agentOf(message), source}, Receipt{Reception: SourceLimited}
	if s.inbox.sources.Allow(ratelimit.SourceKey(source), s.now()) {
		receipt = s.deliver(ctx, n, stream)
	} else {
		s.reportLimited(n)
	}
	if receipt.Refusal == nil && receipt.Reception != Accepted && receipt.Reception != Coalesced {
		receipt.Refusal = &delegation.Refusal{EDE: dns.ExtendedErrorCodeBlocked, Reason: "rate limited: " + s.config.limitBehind(receipt.Reception)}
	}
	return Reply(message, receipt.Refusal), receipt.Reception
}

func (c Config) limitBehind(reception Reception) string {
	switch reception {
	case SourceLimited:
		return fmt.Sprintf("this address may send %s (the parent's option source_rate)", c.SourceRate)
	case ChildLimited:
		return fmt.Sprintf("a child may notify %s (the parent's option child_rate)", c.ChildRate)
	}
	return fmt.Sprintf("%d children wait for a look (the parent's option queue)", c.Queue)
}

// Take puts a notified child in line for a look.
func (s *Scanner) Take(ctx context.Context, n Notification) Receipt {
	present, err := s.parent.Present(ctx, n.Child)
	if refusal, ok := errors.AsType[*delegation.Refusal](err); ok {
		return Receipt{NotAChild, refusal}
	} else if err != nil {
		s.check(ctx, err)
		return Receipt{Unavailable, delegation.Reject(dns.RcodeServerFailure, "the zone %s cannot be read now", s.Origin())}
	}
	if !mayReportTo(present, n.Agent) {
		n.Agent = dnsname.Root
	}
	reception := s.inbox.add(n.Child, n.Kind, n.Agent, n.Source, s.now())
	if reception != Accepted && reception != Coalesced {
		s.reportLimited(n)
	}
	return Receipt{Reception: reception}
}

func (s *Scanner) reportLimited(n Notification) {
	if n.Agent != dnsname.Root {
		s.reports.add(report{n.Child, n.Kind, dns.ExtendedErrorCodeBlocked, n.Agent}, s.now())
	}
}

// Reply returns the response of RFC 1996 section 4.7, with the rcode and the
// extended error of a refusal if there is one. It has no Report-Channel.
func Reply(message *dns.Msg, refusal *delegation.Refusal) *dns.Msg {
	reply := new(dns.Msg).SetReply(message)
	if reply.Authoritative = message.Authoritative; refusal != nil {
		reply.Rcode = refusal.Rcode
	}
	if asked := message.IsEdns0(); asked != nil {
		reply.SetEdns0(dns.MinMsgSize, asked.Do())
		if opt := reply.IsEdns0(); refusal != nil {
			const room = 200 // beside the longest name, in 512 octets
			opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: refusal.EDE, ExtraText: fmt.Sprintf("%.*s", room, refusal.Reason)})
		}
	}
	return reply
}
