package zone

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

func TestSlabsHoldWhatLooseNodesDo(t *testing.T) {
	origin := dnsname.MustParse("example.")
	build := func(builder *Builder) *Snapshot {
		for _, rrtype := range []uint16{dns.TypeTXT, dns.TypeSPF} { // so that each name comes twice
			for i := range 3 * looseNodes {
				name := dnsname.MustParse(fmt.Sprintf("n%d.example.", i))
				if _, err := builder.Add(name, rrtype, 60, wire.Rdata(fmt.Sprintf("\x05%05d", i))); err != nil {
					t.Fatal(err)
				}
			}
		}
		return builder.Snapshot()
	}
	packing := NewBuilder(origin)
	packing.ExpectFewChanges()
	loose, packed := build(NewBuilder(origin)), build(packing)
	restored := Empty(origin).Replace(Empty(origin))
	allocations := testing.AllocsPerRun(1, func() {
		restored = Empty(origin).Replace(Empty(origin))
		for node := range loose.Nodes() {
			restored.Restore(node)
		}
	})
	if allocations > 2*looseNodes {
		t.Errorf("restoring %d nodes took %.0f allocations", loose.Names().Len(), allocations)
	}
	for _, other := range []Tree{packed.Names(), restored.Names()} {
		for want, got := range Differences(loose.Names(), other) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}
