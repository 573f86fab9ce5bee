package parentsync

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/stock"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	signalPublisher = "parentsync signal"
	signalEvery     = time.Second
)

// signaller is one use of `parentsync signal`: a provider's zone, which vouches for those that it hosts.
type signaller struct {
	origin dnsname.Name
	listed map[dnsname.Name]drift.Vouch

	zone     *live.Zone
	backends host.Backends
	// sources are the versions that the published records were made from.
	sources map[dnsname.Name]zone.View
	records *zone.Snapshot
	failure string
}

func parseSignal(c *caddy.Controller, args []string) (s *signaller, err error) {
	s = &signaller{listed: map[dnsname.Name]drift.Vouch{}}
	if s.origin, err = host.Zone(c, args); err != nil {
		return nil, err
	}
	list := func(adds drift.Vouch) host.Option {
		return host.Option{Usage: "ZONE...", Repeats: true, Parse: func(args []string) error {
			for _, arg := range args {
				name, err := dnsname.Parse(arg)
				if err != nil {
					return err
				}
				s.listed[name] = drift.Vouch{Key: s.listed[name].Key || adds.Key, DS: s.listed[name].DS || adds.DS}
			}
			return nil
		}}
	}
	return s, host.Options{"pubkey": list(drift.Vouch{Key: true}), "pubcds": list(drift.Vouch{DS: true})}.Parse(c)
}

func (s *signaller) link(block *host.Block) error {
	found := block.Live(s.origin)
	if found == nil || found.Config.Sign == nil {
		return fmt.Errorf("signals count only if they are signed: serve %s in this server block by `livezone FILE { sign }`", s.origin)
	}
	if _, twice := found.Config.Published[signalPublisher]; twice {
		return fmt.Errorf("another `parentsync signal` has the zone %s", s.origin)
	}
	found.Publish(signalPublisher, nil)
	s.zone, s.backends = found.Zone, allBackends(block)
	block.Lead(func(ctx context.Context) {
		s.records = nil
		hosted := s.hosted()
		for name := range s.listed {
			if _, here := hosted[name]; !here {
				log.Warningf("Zone %s: %s is listed for signals, and gets none until this server has it", s.origin, name)
			}
		}
		s.refresh()
		watch.Every(ctx, signalEvery, s.refresh)
	})
	return nil
}

// allBackends returns those of every server block, with or without the suite's directives.
func allBackends(block *host.Block) (all host.Backends) {
	known := map[*dnsserver.Config]bool{}
	for _, other := range block.Blocks() {
		backends := other.Backends()
		all, known[other.Config] = append(all, backends...), len(backends) > 0
	}
	for _, site := range block.Sites() {
		for _, handler := range site.Handlers() {
			if known[site.Config] {
				break
			}
			if backend, ok := stock.Adapt(handler); ok {
				all = append(all, backend)
			}
		}
	}
	return all
}

// hosted returns the server's other zones. One that has expired has a nil view.
func (s *signaller) hosted() map[dnsname.Name]zone.View {
	views := map[dnsname.Name]zone.View{}
	for _, backend := range s.backends {
		for _, name := range backend.Origins() {
			if origin, view, found := backend.ZoneOf(name); found && origin == name && name != s.origin && views[name] == nil {
				views[name] = view
			}
		}
	}
	return views
}

func (s *signaller) refresh() {
	hosted := s.hosted()
	if s.records != nil && maps.EqualFunc(hosted, s.sources, func(a, b zone.View) bool { return a == b || stock.SameVersion(a, b) }) {
		return
	}
	builder, failure := zone.NewBuilder(s.origin), ""
	for _, name := range slices.Sorted(maps.Keys(hosted)) {
		if hosted[name] == nil {
			continue
		}
		if err := drift.AddSignals(builder, hosted[name], s.listed[name]); err != nil {
			failure = fmt.Sprintf("%s lacks a signal: %q", name, err)
		}
	}
	records, err := builder.Snapshot(), error(nil)
	if s.records == nil || differ(s.records, records) {
		err = s.zone.Publish(signalPublisher, records)
	}
	if err != nil {
		failure = fmt.Sprint("cannot publish signals: ", err)
	} else {
		s.records, s.sources = records, hosted
	}
	if failure != "" && failure != s.failure {
		log.Warningf("Zone %s: %s", s.origin, failure)
	}
	s.failure = failure
}

func differ(a, b *zone.Snapshot) bool {
	for range zone.Differences(a.Names(), b.Names()) {
		return true
	}
	return false
}
