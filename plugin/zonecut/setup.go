// Package zonecut is the directive for the settings that the suite's plugins share.
package zonecut

import (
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
	}.Parse(c)
	if err == nil && c.Next() {
		return c.Err(plugin.ErrOnce.Error())
	}
	return err
}
