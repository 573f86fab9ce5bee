package delegation

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// References counts, for each host in a zone, the NS records that name it from
// outside the delegation that it lies in. With it, a change can tell in constant
// time whether glue is still needed.
type References map[dnsname.Name]int

// CountReferences counts those of a whole zone.
func CountReferences(snapshot *zone.Snapshot) References {
	counts := References{}
	for node := range snapshot.Names().All() {
		counts.Count(snapshot.Origin(), node.Name(), node.Set(dns.TypeNS), +1)
	}
	return counts
}

// Count adds or takes away the references of the NS RRset at owner.
func (r References) Count(origin, owner dnsname.Name, ns zone.RRset, by int) {
	var room [dnsname.MaxWire]byte
	suffix := wire.Rdata(origin.AppendWire(room[:0]))
	for rdata := range ns.All() {
		if len(rdata) < len(suffix) || rdata[len(rdata)-len(suffix):] != suffix {
			continue // most are elsewhere, and not worth parsing
		}
		if host, _, err := dnsname.FromWire(string(rdata)); err == nil && host.Within(origin) && (owner == origin || !host.Within(owner)) {
			r[host] += by
		}
	}
}

// Add adds other counts.
func (r References) Add(changes References) {
	for host, by := range changes {
		if r[host] += by; r[host] == 0 {
			delete(r, host)
		}
	}
}
