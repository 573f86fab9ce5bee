package parentsync

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

const pluginName = "parentsync"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

// directive is one use of parentsync.
type directive struct {
	where     string
	zones     []dnsname.Name
	config    childside.Config
	keys      map[dnsname.Name]*dnskey.Private
	noPublish bool
	rate      ratelimit.Rate
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := &ParentSync{Readiness: block.Readiness(), team: host.Once(block, teamKey{}, func() *team { return newTeam(block) })}
	byZone := map[dnsname.Name]*directive{}
	for c.Next() {
		where, args := host.Where(c), c.RemainingArgs()
		if len(args) > 0 && args[0] == "signal" {
			s, err := parseSignal(c, args[1:])
			if err != nil {
				return plugin.Error(pluginName, err)
			}
			block.At(where, host.Link, pluginName, func() error { return s.link(block) })
			continue
		}
		d, err := parse(c, block, args)
		if err != nil {
			return plugin.Error(pluginName, err)
		}
		for _, origin := range d.zones {
			if byZone[origin] != nil {
				return plugin.Error(pluginName, c.Errf("the zone %s is given twice", origin))
			}
			byZone[origin] = d
		}
		block.At(where, host.Link, pluginName, func() error { return handler.team.link(block, d, byZone) })
	}
	block.On(host.Link, pluginName, func() error { handler.backends = block.Backends(); return nil })
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller, block *host.Block, args []string) (d *directive, err error) {
	d = &directive{where: host.Where(c), config: childside.DefaultConfig(), keys: map[dnsname.Name]*dnskey.Private{}}
	if d.zones, err = host.Zones(c, args); err != nil {
		return nil, err
	}
	if err := d.options(block).Parse(c); err != nil {
		return nil, err
	}
	for owner := range d.keys {
		if !slices.ContainsFunc(d.zones, owner.Within) {
			return nil, c.Errf("key: %s is none of this directive's zones, and a key must have its zone's name", owner)
		}
	}
	return d, nil
}

func (d *directive) options(block *host.Block) host.Options {
	config := &d.config
	return host.Options{
		"ds": host.Choice(&config.DS, drift.DSSources...),
		"deleg": {Usage: "from_ns|none|KEY=VALUE...", Repeats: true, Parse: func(args []string) error {
			config.DELEG = cmp.Or(config.DELEG, new(drift.DELEG))
			return config.DELEG.Add(args...)
		}},
		"ttl": {Usage: "DURATION", Parse: func(args []string) (err error) {
			if config.TTL, err = host.ParseTTL(args[0]); err == nil && config.TTL == 0 {
				err = errors.New("it must be a second or more")
			}
			return err
		}},
		"via": {Usage: "update|notify|scanner...", Parse: func(args []string) (err error) {
			config.Ways, err = childside.ParseWays(args)
			return err
		}},
		"signed_only": host.Flag(&config.SignedOnly),
		"key": {Usage: "FILE...", Repeats: true, Parse: func(args []string) error {
			for _, path := range args {
				owner, key, err := childside.ReadKey(block.Path(path))
				if err != nil {
					return err
				}
				if d.keys[owner] != nil {
					return fmt.Errorf("%s has two keys; to roll, name the new one alone", owner)
				}
				d.keys[owner] = key
			}
			return nil
		}},
		"algorithm": {Usage: "NAME", Parse: func(args []string) (err error) {
			config.Algorithm, err = dnskey.ParseAlgorithm(args[0])
			return err
		}},
		"receiver_key": {Usage: "FILE...", Repeats: true, Parse: func(args []string) error {
			for _, path := range args {
				_, key, err := childkey.ReadKEY(block.Path(path))
				if err != nil {
					return err
				}
				config.ReceiverKeys = append(config.ReceiverKeys, key)
			}
			return nil
		}},
		"report": {Usage: "AGENT", Parse: func(args []string) (err error) {
			if config.Agent, err = dnsname.Parse(args[0]); err == nil && config.Agent == dnsname.Root {
				err = errors.New("the agent domain must be at or below the name of a name server")
			}
			return err
		}},
		"no_publish": host.Flag(&d.noPublish),
		"interval":   host.Duration(&config.Interval, time.Second),
		"retry":      host.Duration(&config.Retry, 100*time.Millisecond),
		"patience":   host.Duration(&config.Patience, 0),
		"rate":       host.Rate(&d.rate),
	}
}
