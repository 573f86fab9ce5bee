package host

import (
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/zone"
)

// Prober returns the way to the servers of the block's children. Its anchors are
// the block's zones, and its copies of another primary's. It is for the Link
// stage and later.
func (b *Block) Prober() *probe.Prober {
	backends, copies := b.Backends(), b.copies()
	return &probe.Prober{Resolver: b.Settings.Resolver(), Home: func(name dnsname.Name) zone.View {
		match, _ := backends.ZoneOf(name)
		if origin, ledger, found := dnsname.Closest(copies, name); found && origin.Within(match.Origin) {
			return ledger.Copy()
		}
		return match.View
	}}
}

type copiesKey struct{ block *Block }

// copies has the zones that the block follows at another primary. It is filled in the Link stage.
func (b *Block) copies() map[dnsname.Name]*parent.Ledger {
	return Once(b, copiesKey{b}, func() map[dnsname.Name]*parent.Ledger { return map[dnsname.Name]*parent.Ledger{} })
}
