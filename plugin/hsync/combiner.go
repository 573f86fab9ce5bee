package hsync

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/combiner"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/zone"
)

const byAgent live.Publisher = "hsync combiner"

var combinerUpdates = promauto.NewCounterVec(prometheus.CounterOpts{
	Namespace: plugin.Namespace, Subsystem: pluginName, Name: "combiner_updates_total",
	Help: "UPDATEs that came to a combiner, by what became of them.",
}, []string{"zone", "result"})

// combinedZone is a live zone with an agent's records over its owner's.
type combinedZone struct {
	*combiner.Zone
	agentKeys []dnsname.Name
	leader    *fleet.Topic[agentUpdate, updateOutcome]
}

// combinerSetup is one use of `hsync combiner`.
type combinerSetup struct {
	block     *host.Block
	zones     []dnsname.Name // none stands for all unsigned secondaries
	agentKeys []dnsname.Name
}

func setupCombiner(c *caddy.Controller, block *host.Block, handler *HSync) (err error) {
	s, where := &combinerSetup{block: block}, host.Where(c)
	if args := c.RemainingArgs(); len(args) > 0 {
		if s.zones, err = host.Zones(c, args); err != nil {
			return err
		}
	}
	if err := (host.Options{"agent_key": {Usage: "NAME...", Parse: s.parseKeys}}).Parse(c); err != nil {
		return err
	}
	if len(s.agentKeys) == 0 {
		return c.Err("`agent_key NAME` is needed: the TSIG key that the agent signs its UPDATEs with")
	}
	if !block.AllowUpdates() {
		return c.Err("a combiner needs CoreDNS 1.15 or later, which lets UPDATEs in")
	}
	block.WatchTSIG()
	block.At(where, host.Link, pluginName, func() error { return s.link(handler) })
	return nil
}

func (s *combinerSetup) parseKeys(args []string) error {
	for _, arg := range args {
		name, err := dnsname.Parse(arg)
		if err != nil {
			return err
		}
		if _, known := s.block.Config.TsigSecret[name.String()]; !known {
			return fmt.Errorf("the server block's tsig plugin has no key %s", name)
		}
		s.agentKeys = append(s.agentKeys, name)
	}
	return nil
}

func (s *combinerSetup) link(handler *HSync) error {
	zones := s.zones
	for _, backend := range host.Find[host.LiveBackend](s.block) {
		for _, origin := range backend.Origins() {
			if config := backend.Live(origin).Config; s.zones == nil && config.Secondary != nil && config.Sign == nil {
				zones = append(zones, origin)
			}
		}
	}
	if len(zones) == 0 {
		return errors.New("there is nothing to combine: the server block needs a `livezone` with a `primary` and without `sign`")
	}
	for _, origin := range zones {
		if handler.combined[origin] != nil {
			return fmt.Errorf("the zone %s has two combiners", origin)
		}
		part, err := s.open(origin)
		if err != nil {
			return fmt.Errorf("zone %s: %w", origin, err)
		}
		handler.combined[origin] = &combinedZone{part, s.agentKeys, host.Relay(s.block, "combiner "+origin.String(), applier(origin, part))}
	}
	return s.block.CheckTSIG()
}

type combinedKey struct{ zone *live.Zone }

func (s *combinerSetup) open(origin dnsname.Name) (*combiner.Zone, error) {
	found := s.block.Live(origin)
	switch {
	case found == nil:
		return nil, errors.New("it is no `livezone` of this server block")
	case found.Config.Sign != nil:
		return nil, errors.New("a combiner does not sign: give the signer a server block and a state folder of its own")
	case found.Config.Secondary != nil:
		secondary := *found.Config.Secondary // other blocks compare theirs with the original
		for _, primary := range secondary.Primaries {
			if primary.Key != nil && slices.Contains(s.agentKeys, primary.Key.Name()) {
				return nil, fmt.Errorf("the key %s is shared with the primary; the agent needs one of its own", primary.Key)
			}
		}
		secondary.OwnSerial = true
		found.Config.Secondary = &secondary
	}
	state, err := s.block.Store()
	if err != nil {
		return nil, err
	}
	served := found.Zone
	part, err := host.Share(s.block, combinedKey{served}, func() (*combiner.Zone, error) {
		return combiner.New(origin, state, func(records *zone.Snapshot) error { return served.Publish(byAgent, records) }), nil
	})
	// What is read now could be out of date by the time a reload takes effect. So
	// the zone keeps what it has, and is given the stored records once it runs.
	found.Publish(byAgent, nil)
	s.block.On(host.Load, pluginName, func() error {
		s.block.Lead(func(context.Context) {
			if err := part.Restore(); err != nil {
				log.Errorf("Zone %s: cannot put the agent's stored records into service: %v", origin, err)
			}
		})
		return nil
	})
	return part, err
}
