// Command coredns is stock CoreDNS with the zonecut suite.
package main

import (
	"log"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	_ "github.com/coredns/coredns/core/plugin"
	"github.com/coredns/coredns/coremain"

	_ "github.com/zonecut/zonecut/plugin/childscan"
	_ "github.com/zonecut/zonecut/plugin/ddnsrecv"
	_ "github.com/zonecut/zonecut/plugin/deleg"
	_ "github.com/zonecut/zonecut/plugin/dsync"
	_ "github.com/zonecut/zonecut/plugin/hsync"
	_ "github.com/zonecut/zonecut/plugin/livezone"
	_ "github.com/zonecut/zonecut/plugin/parentsync"
	_ "github.com/zonecut/zonecut/plugin/zonecut"
)

// placements puts each of the suite's directives before a stock one.
// docs/architecture.md gives the reasons.
var placements = []struct{ directive, before string }{
	{"zonecut", "metadata"},
	{"hsync", "cache"},
	{"ddnsrecv", "cache"},
	{"childscan", "cache"},
	{"parentsync", "cache"},
	{"deleg", "cache"},
	{"dsync", "dynupdate"},
	{"livezone", "file"},
}

func main() {
	directives := slices.Clone(dnsserver.Directives)
	for _, placed := range placements {
		directives = slices.Insert(directives, slices.Index(directives, placed.before), placed.directive)
	}
	if err := dnsserver.SetDirectives(directives); err != nil {
		log.Fatal(err)
	}
	coremain.Run()
}
