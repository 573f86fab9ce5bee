// Command ceiling is CoreDNS with a plugin that replies with nothing. No plugin
// can answer faster.
package main

import (
	"context"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	_ "github.com/coredns/coredns/core/plugin"
	"github.com/coredns/coredns/coremain"
	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"
)

type ceiling struct{}

func (ceiling) Name() string { return "ceiling" }

func (ceiling) ServeDNS(_ context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	return dns.RcodeSuccess, w.WriteMsg(new(dns.Msg).SetReply(r))
}

func main() {
	dnsserver.Directives = append(dnsserver.Directives, "ceiling")
	plugin.Register("ceiling", func(c *caddy.Controller) error {
		dnsserver.GetConfig(c).AddPlugin(func(plugin.Handler) plugin.Handler { return ceiling{} })
		return nil
	})
	coremain.Run()
}
