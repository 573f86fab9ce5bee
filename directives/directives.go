// Package directives gives zonecut's plugins their places in a CoreDNS that has
// its own main function. It imports none of them.
package directives

import (
	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"

	"github.com/zonecut/zonecut/internal/order"
)

// Insert puts each zonecut plugin that the program imports in its place in
// dnsserver.Directives, and moves no others. Call it before coremain.Run, and
// after any change of your own to that list.
func Insert() {
	var imported []string
	for _, directive := range order.Suite {
		if _, err := caddy.DirectiveAction("dns", directive); err == nil {
			imported = append(imported, directive)
		}
	}
	dnsserver.Directives = order.Place(dnsserver.Directives, imported...) // CoreDNS 1.14 has no SetDirectives
}
