// Package deleg makes the zones of a server block DELEG-aware (draft-ietf-deleg-09).
package deleg

import (
	"context"
	"sync/atomic"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host/base"
	"github.com/zonecut/zonecut/rr"
)

// Deleg answers the queries that meet a zone cut, and passes the others on.
type Deleg struct {
	Next plugin.Handler

	where   string
	block   *base.Block
	zones   map[dnsname.Name]struct{}
	draft09 bool

	backends base.Backends
	// neighbours are the backends of every block, this one's too.
	neighbours []base.Backends
	started    atomic.Bool
	responses  counters
}

// Name implements plugin.Handler.
func (*Deleg) Name() string { return pluginName }

// Ready implements ready.Readiness.
func (d *Deleg) Ready() bool { return d.started.Load() || d.block.Reloaded() }

// covers reports whether a backend's zone is DELEG-aware.
func (d *Deleg) covers(origin dnsname.Name) bool {
	_, _, found := dnsname.Closest(d.zones, origin)
	return found
}

// ServeDNS implements plugin.Handler.
func (d *Deleg) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	state := request.Request{W: w, Req: r}
	query, answerable := answer.QueryOf(r, state.Proto() == "tcp")
	if !answerable {
		return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
	}
	query.Draft09 = d.draft09
	match, found := d.backends.For(query)
	if !found || match.View == nil || !d.covers(match.Origin) {
		return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
	}

	result := answer.Lookup(match.View, query)
	// A denial is ours too: `file` takes an occluded name for the one before
	// in the chain, and `minimal` strips the proof of a wildcard.
	if result.MetCut || result.Denies || match.Shadowed || result.LeftZone && d.meetsCut(query, result.Target) {
		d.responses.count(ctx, match.Origin, result)
		return dns.RcodeSuccess, w.WriteMsg(result.Reply(r, query, state.Size()))
	}
	if query.DE {
		w = awareWriter{w}
	}
	return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
}

// meetsCut reports whether an alias leads, perhaps by way of others, to a cut in
// a zone of this process. A stock backend would follow it there, and the
// outcome, which depends on DE, would be cached for all.
func (d *Deleg) meetsCut(query answer.Query, target dnsname.Name) bool {
	query.DO = false
	for range answer.MaxAliases {
		query.Name = target
		for _, backends := range d.neighbours {
			if match, found := backends.ZoneOf(query.Name); found && match.View != nil {
				result := answer.Lookup(match.View, query)
				if result.MetCut {
					return true
				}
				if result.LeftZone {
					target = result.Target
				}
			}
		}
		if target == query.Name {
			break
		}
	}
	return false
}

// awareWriter sets DE in the replies of later plugins (deleg-09 section 4). To
// one without an OPT record CoreDNS adds the query's, which has it.
type awareWriter struct{ dns.ResponseWriter }

func (w awareWriter) WriteMsg(reply *dns.Msg) error {
	if opt := reply.IsEdns0(); opt != nil {
		rr.SetDE(opt, true)
	}
	return w.ResponseWriter.WriteMsg(reply)
}
