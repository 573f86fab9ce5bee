// Package host is where the suite's plugins meet CoreDNS and each other.
//
// It gives them start-up in stages, resources that outlive a reload, and the
// small interfaces by which they find each other. Parsing a Corefile opens
// nothing, and a reload that fails leaves the running configuration as it was.
package host

import (
	"github.com/coredns/caddy"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/host/base"
)

var log = clog.NewWithPlugin("zonecut")

// Block is a server block of a Corefile.
type Block struct {
	*base.Block
	// Settings are complete once the `zonecut` directive is parsed.
	Settings *Settings

	opened *state
}

// BlockOf returns the block that c is parsing.
func BlockOf(c *caddy.Controller) *Block { return extend(base.BlockOf(c)) }

func extend(plain *base.Block) *Block {
	return base.Extension(plain, func() *Block {
		b := &Block{Block: plain}
		b.Settings = defaultSettings(b)
		return b
	})
}

// Blocks lists the Corefile's blocks that have one of the suite's directives.
func (b *Block) Blocks() []*Block {
	var blocks []*Block
	for _, plain := range b.Block.Blocks() {
		blocks = append(blocks, extend(plain))
	}
	return blocks
}
