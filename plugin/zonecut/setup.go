// Package zonecut is the directive for the settings that the suite's plugins share.
package zonecut

import (
	"cmp"
	"fmt"
	"maps"
	"math"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
)

const pluginName = "zonecut"

func init() { host.Register(pluginName, setup) }

func setup(c *caddy.Controller) error {
	if err := parse(c, host.BlockOf(c)); err != nil {
		return plugin.Error(pluginName, err)
	}
	return nil
}

func parse(c *caddy.Controller, block *host.Block) error {
	settings, network := block.Settings, &block.Settings.Network
	c.Next()
	if len(c.RemainingArgs()) > 0 {
		return c.ArgErr()
	}
	options := withChanges(block, host.Options{
		"state":  block.PathOption("DIR", &settings.State),
		"etcd":   etcdOption(block),
		"checks": host.Choice(&settings.Checks, host.ChecksLive, host.ChecksLocal),
		"reach": {Usage: "CIDR...", Parse: func(args []string) (err error) {
			network.Dialer.Guard, err = reach.ParseGuard(args)
			return err
		}},
		"nameserver_port": {Usage: "PORT", Parse: func(args []string) error {
			port, err := host.ParseNumber(args[0], 1, math.MaxUint16)
			network.NameserverPort = uint16(port)
			return err
		}},
		"root_hints": {Usage: "FILE", Parse: func(args []string) (err error) {
			network.RootHints, err = resolver.ReadHints(block.Path(args[0]))
			return err
		}},
		"trust_anchor": {Usage: "FILE", Parse: func(args []string) (err error) {
			network.TrustAnchors, err = resolver.ReadAnchors(block.Path(args[0]))
			return err
		}},
		"resolver": {Usage: "ADDRESS...", Parse: func(args []string) (err error) {
			network.Forwarders, err = resolver.ParseForwarders(args)
			return err
		}},
		"allow_legacy_resolver": host.Flag(&network.AllowLegacyForwarders),
		"nameservers": between(&settings.Policy.MinNS, &settings.Policy.MaxNS, func(text string) (int, error) {
			return host.ParseNumber(text, 1, maxCount)
		}),
		"ttl":       between(&settings.Policy.MinTTL, &settings.Policy.MaxTTL, host.ParseTTL),
		"max_ds":    host.Number(&settings.Policy.MaxDS, 0, maxCount),
		"max_deleg": host.Number(&settings.Policy.MaxDELEG, 1, maxCount),
		"max_glue":  host.Number(&settings.Policy.MaxGlue, 1, maxCount),
	})
	maps.Copy(options, adminOptions(block))
	err := options.Parse(c)
	if fault := cmp.Or(checkChanges(settings.Changes), finishEtcd(settings.Etcd)); err == nil && fault != nil {
		return c.Err(fault.Error())
	}
	if admin := settings.Admin; err == nil && admin.Access.Certificate != nil && !admin.Listen.IsValid() {
		return c.Err("admin_tls needs `admin ADDRESS:PORT TOKEN_FILE`")
	}
	if err == nil && network.AllowLegacyForwarders && len(network.Forwarders) == 0 {
		return c.Err("allow_legacy_resolver needs `resolver ADDRESS...`")
	}
	if err == nil && c.Next() {
		return c.Err(plugin.ErrOnce.Error())
	}
	return err
}

// maxCount keeps every RRset of a delegation within one message.
const maxCount = 50

// between is an option with a lower and an upper bound.
func between[T cmp.Ordered](least, most *T, parse func(string) (T, error)) host.Option {
	return host.Option{Usage: "MIN MAX", Parse: func(args []string) (err error) {
		if *least, err = parse(args[0]); err == nil {
			*most, err = parse(args[1])
		}
		if err == nil && *least > *most {
			err = fmt.Errorf("%s is more than %s", args[0], args[1])
		}
		return err
	}}
}
