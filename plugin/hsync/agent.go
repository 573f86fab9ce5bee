package hsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/coredns/caddy"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/xfr"
)

// agentSetup is one use of `hsync agent`.
type agentSetup struct {
	agent.Config
	block   *host.Block
	zones   []dnsname.Name // none stands for all of the block's live zones
	links   *links
	handler *HSync
}

func setupAgent(c *caddy.Controller, block *host.Block, handler *HSync) (err error) {
	s, where := &agentSetup{block: block, handler: handler, links: newLinks(block)}, host.Where(c)
	s.Config = agent.Config{Propagation: 5 * time.Minute, Poll: 2 * time.Second, Recheck: time.Hour}
	args := c.RemainingArgs()
	if len(args) == 0 {
		return c.Err("usage: hsync agent IDENTITY [ZONES...]")
	}
	if s.Identity, err = dnsname.Parse(args[0]); err != nil || s.Identity == dnsname.Root {
		return c.Errf("the identity %q is not a domain name below the root", args[0])
	}
	if len(args) > 1 {
		if s.zones, err = host.Zones(c, args[1:]); err != nil {
			return err
		}
	}
	if err := s.options().Parse(c); err != nil {
		return err
	}
	switch {
	case s.Hosts == nil:
		return c.Err("`nameservers NAME...` is needed: this provider's own, or `none` for one that only signs")
	case s.Combiner != nil && s.Combiner.Key == nil:
		return c.Err("combiner: `tsig FILE` is needed in its block")
	}
	block.At(where, host.Link, pluginName, s.link)
	return nil
}

func (s *agentSetup) options() host.Options {
	combiner := new(xfr.Peer)
	options := s.links.options()
	maps.Copy(options, host.Options{
		"nameservers": {Usage: "NAME...", Parse: s.parseHosts},
		"combiner": {
			Usage: "ADDRESS",
			Parse: func(args []string) (err error) {
				s.Combiner = combiner
				combiner.Addr, err = host.ParseServer(args[0])
				return err
			},
			Block: host.Options{"tsig": s.block.TSIGOption(&combiner.Key)},
		},
		"ns_ttl": {Usage: "DURATION", Parse: func(args []string) (err error) {
			s.NSTTL, err = host.ParseTTL(args[0])
			return err
		}},
		"no_cdnskey":  host.Flag(&s.NoCDNSKEY),
		"propagation": host.Duration(&s.Propagation, 0),
		"poll":        host.Duration(&s.Poll, 100*time.Millisecond),
		"recheck":     host.Duration(&s.Recheck, time.Second),
	})
	return options
}

func (s *agentSetup) parseHosts(args []string) error {
	if s.Hosts = []dnsname.Name{}; slices.Equal(args, []string{"none"}) {
		return nil
	}
	if len(args) > multisigner.MaxHosts {
		return fmt.Errorf("a provider has at most %d name servers", multisigner.MaxHosts)
	}
	for _, arg := range args {
		name, err := dnsname.Parse(arg)
		if err != nil || name.Labels() < 2 {
			return fmt.Errorf("%q is not the full name of a name server", arg)
		}
		s.Hosts = append(s.Hosts, name)
	}
	return nil
}

// turn keeps the agent of a new configuration waiting until the old one has stopped.
type turn struct{ sync.Mutex }

func (*turn) Close() error { return nil }

type turnKey struct {
	store    store.Store
	identity dnsname.Name
}

func (s *agentSetup) link() error {
	state, err := s.block.Store()
	if err != nil {
		return err
	}
	a := &agent.Agent{Config: s.Config, Links: s.links, Resolver: s.block.Settings.Resolver(), Store: state, Log: log, Contribute: s.links.contribute}
	if err := s.addZones(a); err != nil {
		return err
	}
	if err := a.Check(); err != nil {
		return err
	}
	if err := s.links.link(s.Identity, a.Receive, a.PeersChanged); err != nil {
		return err
	}
	own, err := host.Share(s.block, turnKey{state, s.Identity}, func() (*turn, error) { return new(turn), nil })
	s.block.Lead(func(ctx context.Context) {
		own.Lock()
		defer own.Unlock()
		defer running.add(a)()
		s.links.during(ctx, a.Run)
	})
	return err
}

func (s *agentSetup) addZones(a *agent.Agent) error {
	zones := s.zones
	if zones == nil {
		for _, backend := range host.Find[host.LiveBackend](s.block) {
			zones = append(zones, backend.Origins()...)
		}
	}
	if len(zones) == 0 {
		return errors.New("an agent follows the signer's zones: its server block needs a `livezone` that signs, or one whose `primary` is the signer")
	}
	for _, origin := range slices.Compact(slices.Sorted(slices.Values(zones))) {
		found := s.block.Live(origin)
		if found == nil {
			return fmt.Errorf("the zone %s is no `livezone` of this server block", origin)
		}
		entry := s.block.Admin(origin)
		if entry.Agent != nil {
			return fmt.Errorf("the zone %s has two agents in one state folder", origin)
		}
		entry.Agent = a.Add(found.Zone)
		found.Config.Gate.Group = entry.Agent.Gate()
		s.handler.followed[origin] = entry.Agent
	}
	return nil
}
