package hsync

import (
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
)

const pluginName = "hsync"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

// roles read the rest of a directive, after the word that names the role.
var roles = map[string]func(*caddy.Controller, *host.Block, *HSync) error{
	"agent":    setupAgent,
	"combiner": setupCombiner,
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := &HSync{
		Readiness: block.Readiness(), strangers: host.NewQuietLog(log, time.Now),
		combined: map[dnsname.Name]*combinedZone{}, followed: map[dnsname.Name]*agent.Zone{},
	}
	for c.Next() {
		if !c.NextArg() || roles[c.Val()] == nil {
			return plugin.Error(pluginName, c.Err("usage: hsync combiner|agent ..."))
		}
		if err := roles[c.Val()](c, block, handler); err != nil {
			return plugin.Error(pluginName, err)
		}
	}
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}
