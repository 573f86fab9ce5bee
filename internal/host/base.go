package host

import (
	"io"

	"github.com/coredns/caddy"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host/base"
)

// These are package base's, so that a plugin needs one import.
//
//nolint:revive // they are documented there
type (
	Backend   = base.Backend
	Backends  = base.Backends
	Match     = base.Match
	Option    = base.Option
	Options   = base.Options
	Readiness = base.Readiness
	Site      = base.Site
	Stage     = base.Stage
)

// The stages of start-up.
const (
	Open     = base.Open
	Link     = base.Link
	Load     = base.Load
	Activate = base.Activate
)

// Register is base.Register.
func Register(name string, setup caddy.SetupFunc) { base.Register(name, setup) }

// Find is base.Find.
func Find[T any](b *Block) []T { return base.Find[T](b.Block) }

// Once is base.Once.
func Once[K comparable, V any](b *Block, key K, create func() V) V {
	return base.Once(b.Block, key, create)
}

// Share is base.Share.
func Share[K comparable, V io.Closer](b *Block, key K, open func() (V, error)) (V, error) {
	return base.Share(b.Block, key, open)
}

// Where is base.Where.
func Where(c *caddy.Controller) string { return base.Where(c) }

// Zones is base.Zones.
func Zones(c *caddy.Controller, args []string) ([]dnsname.Name, error) { return base.Zones(c, args) }

// Zone is base.Zone.
func Zone(c *caddy.Controller, args []string) (dnsname.Name, error) { return base.Zone(c, args) }

// Flag is base.Flag.
func Flag(into *bool) Option { return base.Flag(into) }
