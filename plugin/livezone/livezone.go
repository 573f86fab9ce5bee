// Package livezone is an authoritative backend whose zones can change while
// they are served.
package livezone

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/transfer"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/zone"
)

// LiveZone is the handler for a server block's live zones.
type LiveZone struct {
	Next plugin.Handler

	zones    map[dnsname.Name]*host.Live
	backends host.Backends
	notices  map[*live.Zone]*noticeTopic
	started  atomic.Bool
	block    *host.Block
}

var _ interface {
	host.LiveBackend
	transfer.Transferer
} = (*LiveZone)(nil)

// Name implements plugin.Handler.
func (*LiveZone) Name() string { return pluginName }

// ServeDNS implements plugin.Handler.
func (l *LiveZone) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	state := request.Request{W: w, Req: r}
	if secondary := l.notifiedZone(r); secondary != nil {
		return l.serveNotify(ctx, state, secondary)
	}
	query, answerable := answer.QueryOf(r, state.Proto() == "tcp")
	// Only the deleg plugin makes a server DELEG-aware, and it answers at cuts itself.
	query.DE = false
	match, found := l.backends.For(query)
	switch {
	case !found && l.Next == nil:
		return dns.RcodeRefused, nil
	case !found || match.Backend != host.Backend(l):
		return plugin.NextOrFailure(pluginName, l.Next, ctx, w, r)
	case !answerable: // a transfer that the transfer plugin did not take, or no query at all
		return dns.RcodeRefused, nil
	case match.View == nil:
		return dns.RcodeServerFailure, nil
	}
	return dns.RcodeSuccess, w.WriteMsg(answer.Lookup(match.View, query).Reply(r, query, state.Size()))
}

// Origins lists the zones.
func (l *LiveZone) Origins() []dnsname.Name { return slices.Sorted(maps.Keys(l.zones)) }

// ZoneOf returns the closest zone that encloses name.
func (l *LiveZone) ZoneOf(name dnsname.Name) (origin dnsname.Name, view zone.View, found bool) {
	origin, closest, found := dnsname.Closest(l.zones, name)
	if found && closest.Zone.Ready() {
		view = closest.Zone.Snapshot()
	}
	return origin, view, found
}

// Live returns the zone of this name, or nil.
func (l *LiveZone) Live(origin dnsname.Name) *host.Live { return l.zones[origin] }

// ExpectDELEG implements base.DELEGHolder.
func (l *LiveZone) ExpectDELEG(origin dnsname.Name) { l.zones[origin].Config.DELEGAware = true }

// Transfer implements transfer.Transferer.
func (l *LiveZone) Transfer(name string, serial uint32) (<-chan []dns.RR, error) {
	origin, err := dnsname.Parse(name)
	if err != nil || l.zones[origin] == nil {
		return nil, transfer.ErrNotAuthoritative
	}
	if !l.zones[origin].Zone.Ready() {
		return nil, fmt.Errorf("the zone %s has no version in service to transfer", origin)
	}
	return host.Stream(l.zones[origin].Zone.Transfer(serial)), nil
}

// CacheBypassZones keeps the cache plugin from serving what has since changed.
func (l *LiveZone) CacheBypassZones() []string {
	var names []string
	for origin := range l.zones {
		names = append(names, origin.String())
	}
	return names
}

// Ready implements ready.Readiness.
func (l *LiveZone) Ready() bool {
	if !l.started.Load() {
		return l.block.Reloaded()
	}
	for _, each := range l.zones {
		if !each.Zone.Ready() {
			return false
		}
	}
	return true
}
