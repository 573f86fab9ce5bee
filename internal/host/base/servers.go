package base

import (
	"context"
	"net"

	"github.com/coredns/coredns/core/dnsserver"
)

// Site is one zone of one server block, as CoreDNS routes to it.
type Site struct {
	*dnsserver.Config
	// Own is set for the sites of the block that was asked.
	Own bool
	// Servers holds the addresses that it listens on, as Server.Addr has them.
	Servers map[string]bool
}

// Sites lists all sites of the Corefile. It is for the Link stage and later.
func (b *Block) Sites() []Site {
	var sites []Site
	// CoreDNS has no list, but it finds a site by its indices. Past the end it
	// makes up a blank one, which nothing reads once the servers are built.
	probe := *b.controller
	for probe.ServerBlockIndex = 0; ; probe.ServerBlockIndex++ {
		for probe.ServerBlockKeyIndex = 0; ; probe.ServerBlockKeyIndex++ {
			config := dnsserver.GetConfig(&probe)
			if config.Zone == "" {
				break
			}
			site := Site{Config: config, Own: probe.ServerBlockIndex == b.controller.ServerBlockIndex, Servers: map[string]bool{}}
			for _, host := range config.ListenHosts {
				if addr, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(host, config.Port)); err == nil {
					site.Servers[config.Transport+"://"+addr.String()] = true
				}
			}
			sites = append(sites, site)
		}
		if probe.ServerBlockKeyIndex == 0 {
			return sites
		}
	}
}

// OnServer reports whether the site is on the server that took a request.
func (s Site) OnServer(ctx context.Context) bool {
	server, ok := ctx.Value(dnsserver.Key{}).(*dnsserver.Server)
	return ok && s.Servers[server.Addr]
}
