// Package hsync lets several providers sign one zone, as its HSYNC RRset says
// (draft-leon-distributed-multi-signer-00). It has two roles, combiner and agent.
package hsync

import (
	"context"

	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
)

// HSync is the handler for a server block's combiners and agent.
type HSync struct {
	Next plugin.Handler
	*host.Readiness

	combined map[dnsname.Name]*combinedZone
	followed map[dnsname.Name]*agent.Zone
	// strangers logs what anyone can cause.
	strangers *host.QuietLog
}

// Name implements plugin.Handler.
func (*HSync) Name() string { return pluginName }

// ServeDNS implements plugin.Handler.
func (h *HSync) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if exchange := host.ExchangeOf(ctx); exchange != nil {
		if l, ok := exchange.For.(*links); ok {
			return l.serve(ctx, exchange, w, r)
		}
	} else if r.Opcode == dns.OpcodeUpdate {
		if origin, err := dnsname.Parse(r.Question[0].Name); err == nil && h.combined[origin] != nil {
			return h.serveUpdate(ctx, w, r, origin)
		}
	} else if h.withholds(r.Question[0]) {
		return dns.RcodeRefused, nil
	}
	return plugin.NextOrFailure(pluginName, h.Next, ctx, w, r)
}

// withholds reports whether a question is for the transfer of a signer's zone that caches cannot validate yet.
func (h *HSync) withholds(question dns.Question) bool {
	if question.Qtype != dns.TypeAXFR && question.Qtype != dns.TypeIXFR {
		return false
	}
	origin, err := dnsname.Parse(question.Name)
	if err != nil || h.followed[origin] == nil || !h.followed[origin].Withheld() {
		return false
	}
	h.strangers.Warningf("Zone %s: a transfer is refused, for caches cannot validate this signer's zone yet", origin)
	return true
}
