package scanner

import (
	"context"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/resolver"
)

const (
	reportWorkers = 4
	reportQueue   = 256
)

// report is an error report (RFC 9567) that is to be sent.
type report struct {
	child dnsname.Name
	kind  Kind
	ede   uint16
	agent dnsname.Name
}

// reporter bounds the reports, which anyone can cause: each to one in ten
// seconds, and those of a rate limit to ten a second in all.
type reporter struct {
	queue   chan report
	each    *ratelimit.Limiter[report]
	blocked *ratelimit.Limiter[struct{}]
}

func newReporter() *reporter {
	return &reporter{
		queue:   make(chan report, reportQueue),
		each:    ratelimit.Of[report](ratelimit.Rate{Count: 1, Per: 10 * time.Second}, 16*reportQueue),
		blocked: ratelimit.Of[struct{}](ratelimit.Rate{Count: 10, Per: time.Second}, 1),
	}
}

func (r *reporter) add(next report, now time.Time) {
	if !r.each.Allow(next, now) || next.ede == dns.ExtendedErrorCodeBlocked && !r.blocked.Allow(struct{}{}, now) {
		return
	}
	select {
	case r.queue <- next:
	default:
	}
}

// agentOf returns the agent domain of a Report-Channel option, or the root.
func agentOf(message *dns.Msg) dnsname.Name {
	if opt := message.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if channel, ok := option.(*dns.EDNS0_REPORTING); ok {
				if agent, err := dnsname.Parse(channel.AgentDomain); err == nil {
					return agent
				}
			}
		}
	}
	return dnsname.Root
}

// mayReportTo keeps a sender from aiming reports at a third party (RFC 9859 section 4.2.1).
func mayReportTo(present delegation.Delegation, agent dnsname.Name) bool {
	for host := range present.NS().Hosts() {
		if host != dnsname.Root && agent.Within(host) {
			return true
		}
	}
	return false
}

// name returns _er.QTYPE.CHILD.EDE._er.AGENT, or an error if that is too long.
func (r report) name() (dnsname.Name, error) {
	return dnsname.Parse("_er." + strconv.Itoa(int(r.kind.Type())) + "." + r.child.String() + strconv.Itoa(int(r.ede)) + "._er." + r.agent.String())
}

func (s *Scanner) sendReport(ctx context.Context, r report) {
	present, err := s.parent.Present(ctx, r.child)
	name, tooLong := r.name()
	if err != nil || tooLong != nil || !mayReportTo(present, r.agent) {
		return
	}
	_, err = s.prober.Resolver.Lookup(ctx, name, dns.TypeTXT, resolver.Options{Known: s.prober.Known(present)})
	s.observer.Reported(name, err)
}
