package live

import (
	"iter"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
)

// Written yields the version in service without what the server derived: a zone
// that can be loaded and signed again.
func (z *Zone) Written() iter.Seq[zone.Node] {
	z.writing.Lock()
	snapshot := z.Snapshot()
	soa := snapshot.Apex().Set(dns.TypeSOA)
	soa.Derived = false
	apex := z.head.apex.With(soa)
	z.writing.Unlock()
	return func(yield func(zone.Node) bool) {
		for node := range snapshot.Nodes() {
			if node = node.Underived(); node.Name() == z.origin {
				node = apex
			}
			if !yield(node) {
				return
			}
		}
	}
}
