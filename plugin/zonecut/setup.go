// Package zonecut is the directive for the settings that the suite's plugins share.
package zonecut

import (
	"cmp"
	"fmt"
	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/host"
)

const pluginName = "zonecut"

func init() { plugin.Register(pluginName, setup) }

func setup(c *caddy.Controller) error {
	if err := parse(c, host.BlockOf(c)); err != nil {
		return plugin.Error(pluginName, err)
	}
	return nil
}

func parse(c *caddy.Controller, block *host.Block) error {
	settings := block.Settings
	c.Next()
	if len(c.RemainingArgs()) > 0 {
		return c.ArgErr()
	}
	err := host.Options{
		"state":  block.PathOption("DIR", &settings.State),
		"checks": host.Choice(&settings.Checks, host.ChecksLive, host.ChecksLocal),
		"nameservers": between(&settings.Policy.MinNS, &settings.Policy.MaxNS, func(text string) (int, error) {
			return host.ParseNumber(text, 1, maxCount)
		}),
		"ttl":       between(&settings.Policy.MinTTL, &settings.Policy.MaxTTL, host.ParseTTL),
		"max_ds":    host.Number(&settings.Policy.MaxDS, 0, maxCount),
		"max_deleg": host.Number(&settings.Policy.MaxDELEG, 1, maxCount),
		"max_glue":  host.Number(&settings.Policy.MaxGlue, 1, maxCount),
	}.Parse(c)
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
