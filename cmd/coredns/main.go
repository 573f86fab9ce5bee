// Command coredns is stock CoreDNS with the zonecut suite.
package main

import (
	_ "github.com/coredns/coredns/core/plugin"
	"github.com/coredns/coredns/coremain"

	"github.com/zonecut/zonecut/directives"
	"github.com/zonecut/zonecut/internal/version"
	_ "github.com/zonecut/zonecut/suite"
)

func main() {
	coremain.GitCommit = "zonecut " + version.String() // it ends the second line of -version
	directives.Insert()
	coremain.Run()
}
