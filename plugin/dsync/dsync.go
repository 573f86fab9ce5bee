// Package dsync announces how a parent's children can have their delegations
// updated (RFC 9859, draft-berra-dnsop-announce-scanner).
package dsync

import (
	"context"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/transfer"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
)

// DSync answers for the records that are not part of a live zone.
type DSync struct {
	Next plugin.Handler
	*host.Readiness

	zones map[dnsname.Name]*announcer
}

var _ transfer.Transferer = (*DSync)(nil)

// Name implements plugin.Handler.
func (*DSync) Name() string { return pluginName }

// ServeDNS implements plugin.Handler.
func (d *DSync) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	state := request.Request{W: w, Req: r}
	query, answerable := answer.QueryOf(r, state.Proto() == "tcp")
	_, a, found := dnsname.Closest(d.zones, query.Name)
	switch {
	case found && a.ownZone() && query.Name == a.origin && query.ParentSide() && len(a.backends) > 0:
		// The parent, which is in this block too, has the answer.
	case found && a.ownZone() && !answerable:
		return dns.RcodeRefused, nil
	case found && answerable:
		if result := a.lookup(query); result != nil {
			return dns.RcodeSuccess, w.WriteMsg(result.Reply(r, query, state.Size()))
		}
	}
	return plugin.NextOrFailure(pluginName, d.Next, ctx, w, r)
}

// lookup returns nil for a query that is the backend's to answer.
func (a *announcer) lookup(query answer.Query) *answer.Result {
	if a.live != nil {
		return nil
	}
	underRoot := query.Name.Within(a.written.Root())
	own, exists := a.records.Load().Find(query.Name)
	if !underRoot && !exists {
		return nil
	}
	if !a.ownZone() {
		match, _ := a.backends.ZoneOf(query.Name)
		if match.View == nil || match.Origin != a.origin {
			return nil
		}
		if _, backendHasName := match.View.Find(query.Name); !underRoot && backendHasName && !own.Has(query.Type) {
			return nil
		}
	}
	view := a.view()
	if view == nil {
		return nil
	}
	if result := answer.Lookup(view, query); !result.MetCut {
		return result
	}
	return nil
}

// Transfer implements transfer.Transferer, for a zone of dsync's own.
func (d *DSync) Transfer(name string, serial uint32) (<-chan []dns.RR, error) {
	origin, err := dnsname.Parse(name)
	if a := d.zones[origin]; err == nil && a != nil && a.ownZone() {
		return host.Stream(a.records.Load().Transfer(serial)), nil
	}
	return nil, transfer.ErrNotAuthoritative
}

// CacheBypassZones keeps the cache plugin from serving an old table.
func (d *DSync) CacheBypassZones() []string {
	var names []string
	for _, a := range d.zones {
		names = append(names, a.written.Root().String())
	}
	return names
}
