package base

import (
	"sync"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/order"
)

// Register is plugin.Register for the suite's plugins. A wrong order is refused
// before setup runs, whose own errors would then mislead.
func Register(name string, setup caddy.SetupFunc) {
	checkOrder := sync.OnceValue(func() error { return order.Check(dnsserver.Directives) })
	plugin.Register(name, func(c *caddy.Controller) error {
		if err := checkOrder(); err != nil {
			return plugin.Error(name, err)
		}
		return setup(c)
	})
}
