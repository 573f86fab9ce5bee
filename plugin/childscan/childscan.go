// Package childscan keeps delegations in step with their children's CDS, CDNSKEY
// and CSYNC records, on a schedule and on a NOTIFY (RFC 9859).
package childscan

import (
	"context"
	"fmt"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/scanner"
)

// ChildScan is the handler for a server block's scanners.
type ChildScan struct {
	Next plugin.Handler
	*host.Readiness

	services map[dnsname.Name]*service
}

var _ host.Offerer = (*ChildScan)(nil)

// Name implements plugin.Handler.
func (*ChildScan) Name() string { return pluginName }

// Interest implements host.Service.
func (s *service) Interest(message *dns.Msg) host.Interest {
	if _, ours := scanner.KindOf(message); !ours {
		return host.NotMine
	}
	// One port may serve a zone and a zone below it.
	if closest(s.neighbours, message) == s {
		return host.Mine
	}
	return host.MyKind
}

// closest returns the service of the nearest zone above a notification's child, or nil.
func closest(services map[dnsname.Name]*service, message *dns.Msg) *service {
	child, err := dnsname.Parse(message.Question[0].Name)
	if err != nil || child == dnsname.Root {
		return nil
	}
	_, found, _ := dnsname.Closest(services, child.Parent())
	return found
}

// ServeDNS implements plugin.Handler.
func (c *ChildScan) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if _, ours := scanner.KindOf(r); !ours {
		return plugin.NextOrFailure(pluginName, c.Next, ctx, w, r)
	}
	if exchange := host.ExchangeOf(ctx); exchange != nil {
		if s, ok := exchange.For.(*service); ok {
			reply, reception := s.scanner.Notify(ctx, r, exchange.Source, exchange.Stream)
			s.received(exchange.Source.String(), r, reception)
			if reply == nil {
				return dns.RcodeSuccess, nil
			}
			return dns.RcodeSuccess, w.WriteMsg(reply)
		}
	}
	s := closest(c.services, r)
	if s == nil {
		return plugin.NextOrFailure(pluginName, c.Next, ctx, w, r)
	}
	s.received(w.RemoteAddr().String(), r, wrongPort)
	return dns.RcodeSuccess, w.WriteMsg(scanner.Reply(r, s.redirection()))
}

const wrongPort scanner.Reception = "wrong_port"

// redirection answers a notification that came to one of CoreDNS's own ports.
// Those cannot take them, since they route by the child's name: to the child's
// own block, if this server has one.
func (s *service) redirection() *delegation.Refusal {
	if len(s.listen) == 0 {
		return delegation.Refuse("%s takes no notifications; its children are scanned", s.origin)
	}
	place := s.listen[0].String()
	if s.name != s.origin || s.listen[0].Addr().IsUnspecified() {
		place = fmt.Sprintf("port %d of %s", s.listen[0].Port(), s.name)
	}
	return delegation.Refuse("notifications for %s are not taken on this port; send them to %s", s.origin, place)
}

// Offers tells dsync what to announce.
func (c *ChildScan) Offers(origin dnsname.Name) []announce.Offer {
	s := c.services[origin]
	if s == nil {
		return nil
	}
	scanning := announce.Scanning{Listen: s.listen, Interval: uint32(s.config.Interval / time.Second)}
	for _, kind := range s.config.Kinds {
		scanning.Types = append(scanning.Types, kind.Type())
	}
	for _, method := range s.config.Bootstrap {
		scanning.Bootstrap = append(scanning.Bootstrap, string(method))
	}
	return []announce.Offer{scanning.Offer(pluginName)}
}

// Announced learns the name under which dsync announces the scanner.
func (c *ChildScan) Announced(origin, target dnsname.Name) { c.services[origin].name = target }
