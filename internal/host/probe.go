package host

import (
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/zone"
)

// Prober returns the way to the servers of the block's children, with the
// block's own zones as its anchor. It is for the Link stage and later.
func (b *Block) Prober() *probe.Prober {
	backends := b.Backends()
	return &probe.Prober{Resolver: b.Settings.Resolver(), Home: func(name dnsname.Name) zone.View {
		match, _ := backends.ZoneOf(name)
		return match.View
	}}
}
