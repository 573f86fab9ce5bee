package host

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/listener"
)

// ListenerOptions returns the options of a plugin that has ports of its own.
func ListenerOptions(addrs *[]netip.AddrPort, limits *listener.Limits) Options {
	return Options{
		"listen": {Usage: "ADDRESS:PORT...", Repeats: true, Parse: func(args []string) error {
			for _, arg := range args {
				addr, err := ParseListen(arg)
				if err != nil {
					return err
				}
				*addrs = append(*addrs, addr)
			}
			return nil
		}},
		"max_message":            Number(&limits.MaxMessage, dns.MinMsgSize, dns.MaxMsgSize),
		"max_connections":        Number(&limits.MaxConnections, 1, 1<<20),
		"max_source_connections": Number(&limits.MaxConnectionsPerSource, 1, 1<<20),
		"max_in_flight":          Number(&limits.MaxInFlight, 2, 1<<20),
		"idle_timeout":           Duration(&limits.IdleTimeout, time.Second),
	}
}

// ParseListen reads ADDRESS:PORT, or :PORT for every address.
func ParseListen(text string) (netip.AddrPort, error) {
	if strings.HasPrefix(text, ":") {
		text = "[::]" + text
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf("%q is not an IP address and a port, such as 127.0.0.1:5302 or [::1]:5302", text)
	}
	return addr, nil
}
