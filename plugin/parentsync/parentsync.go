// Package parentsync is the child's side: it keeps the delegation of a zone at
// its parent as the zone has it.
package parentsync

import (
	"context"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/zone"
)

// ParentSync is the handler. It takes error reports, and passes all else on.
type ParentSync struct {
	Next plugin.Handler
	*host.Readiness

	team     *team
	backends host.Backends
}

// Name implements plugin.Handler.
func (*ParentSync) Name() string { return pluginName }

// ServeDNS implements plugin.Handler.
func (p *ParentSync) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	name, child, report := p.reportIn(r)
	if child == nil {
		return plugin.NextOrFailure(pluginName, p.Next, ctx, w, r)
	}
	state, reply := request.Request{W: w, Req: r}, new(dns.Msg).SetReply(r)
	reply.Authoritative = true
	state.SizeAndDo(reply)
	// A datagram's source may be forged (RFC 9567 section 6.3).
	if reply.Truncated = state.Proto() != "tcp"; reply.Truncated {
		return dns.RcodeSuccess, w.WriteMsg(reply)
	}
	report.From = state.IP()
	child.Receive(report)
	reportCount.WithLabelValues(child.Name.String()).Inc()
	p.team.strangers.Warningf("Zone %s: %s reports an error about %s: EDE %d %s", child.Name, report.From, report.Type, report.EDE, report.Meaning)
	if match, found := p.backends.ZoneOf(name); found && match.View != nil && zone.Signed(match.View) { // an answer from here would be bogus
		return plugin.NextOrFailure(pluginName, p.Next, ctx, w, r)
	}
	header := dns.RR_Header{Name: state.QName(), Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: childside.PublishedTTL}
	reply.Answer = []dns.RR{&dns.TXT{Hdr: header, Txt: []string{childside.ReportText}}}
	return dns.RcodeSuccess, w.WriteMsg(reply)
}

// reportIn returns a nil child unless a query is a report about one of the Corefile's.
func (p *ParentSync) reportIn(r *dns.Msg) (name dnsname.Name, child *childside.Child, report childside.Report) {
	if len(p.team.agents) == 0 || r.Opcode != dns.OpcodeQuery || r.Question[0].Qtype != dns.TypeTXT {
		return name, nil, report
	}
	name, err := dnsname.Parse(r.Question[0].Name)
	if err != nil {
		return name, nil, report
	}
	if agent, _, found := dnsname.Closest(p.team.agents, name); found {
		if about, report, ok := childside.ParseReport(name, agent); ok {
			if child := p.team.fleet.Child(about); child != nil && child.Agent == agent {
				return name, child, report
			}
		}
	}
	return name, nil, report
}
