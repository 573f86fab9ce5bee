package base

import (
	"bytes"
	"path/filepath"
	"sync"

	"github.com/coredns/caddy"
	"github.com/coredns/caddy/caddyfile"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/stock"
)

// Block is a server block of a Corefile.
type Block struct {
	Config *dnsserver.Config

	instance   *instance
	controller *caddy.Controller
	backends   map[string]*stock.Backend
	extension  any
	extending  sync.Once
}

// BlockOf returns the block that c is parsing.
func BlockOf(c *caddy.Controller) *Block {
	i, config := instanceOf(c), dnsserver.GetConfig(c)
	for _, known := range i.blocks {
		if known.Config == config {
			return known
		}
	}
	b := &Block{Config: config, instance: i, controller: c, backends: map[string]*stock.Backend{}}
	i.blocks = append(i.blocks, b)
	return b
}

// Extension returns what package host adds to a block, and makes it if this is
// the first call. Unlike Once it may be called at any time.
func Extension[T any](b *Block, create func() T) T {
	b.extending.Do(func() { b.extension = create() })
	extension, _ := b.extension.(T)
	return extension
}

// Blocks lists the Corefile's blocks that have one of the suite's directives.
func (b *Block) Blocks() []*Block { return b.instance.blocks }

// Reloaded reports whether the block came with a reload. Until it is in service
// it has no say in readiness: another serves, and if the reload fails, the ready
// plugin keeps asking the discarded handlers.
func (b *Block) Reloaded() bool { return !b.instance.firstStart }

// Add puts a handler into the block's chain; link is given the one after it.
func (b *Block) Add(handler plugin.Handler, link func(next plugin.Handler)) {
	b.Config.AddPlugin(func(next plugin.Handler) plugin.Handler {
		link(next)
		b.instance.schedule(b.controller)
		// The chain is built from its end, so the backends are there by now.
		for _, later := range b.Config.Handlers() {
			if backend, ok := stock.Adapt(later); ok {
				b.backends[later.Name()] = backend
			}
		}
		return handler
	})
}

// Path resolves a path from the Corefile against CoreDNS's root.
func (b *Block) Path(path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(b.Config.Root, path)
	}
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

// Find returns the block's handlers that are a T, in the order of the chain.
// It is for the Link stage and later.
func Find[T any](b *Block) []T {
	var found []T
	for _, handler := range b.Config.Handlers() {
		if match, ok := handler.(T); ok {
			found = append(found, match)
		}
	}
	return found
}

// Uses returns the arguments of each use of a directive in the block. It is the
// only way to learn of a plugin that has no handler, or hides its zones.
func (b *Block) Uses(directive string) [][]string {
	if b.instance.caddy == nil {
		return nil
	}
	input := b.instance.caddy.Caddyfile()
	blocks, err := caddyfile.Parse(input.Path(), bytes.NewReader(input.Body()), dnsserver.Directives)
	if err != nil || b.controller.ServerBlockIndex >= len(blocks) {
		return nil
	}
	var uses [][]string
	tokens := caddyfile.NewDispenserTokens(input.Path(), blocks[b.controller.ServerBlockIndex].Tokens[directive])
	for tokens.Next() {
		uses = append(uses, tokens.RemainingArgs())
		for tokens.NextBlock() {
			tokens.RemainingArgs()
		}
	}
	return uses
}

// ZonesIn returns the zones that a directive's arguments name, or else the block's.
func (b *Block) ZonesIn(args []string) plugin.Zones {
	return plugin.OriginsFromArgsOrServerBlock(args, b.controller.ServerBlockKeys)
}

// ZonesOf returns the zones that a stock directive names, after its first skip
// arguments, or that it takes from the block.
func (b *Block) ZonesOf(directive string, skip int) plugin.Zones {
	var zones plugin.Zones
	for _, args := range b.Uses(directive) {
		zones = append(zones, b.ZonesIn(args[min(skip, len(args)):])...)
	}
	return zones
}
