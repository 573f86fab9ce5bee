package live

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// references counts, for each host in the zone, the NS records that name it
// from outside the delegation that it lies in. With it, a change can tell in
// constant time whether glue is still needed.
type references map[dnsname.Name]int

func countReferences(snapshot *zone.Snapshot) references {
	counts := references{}
	for node := range snapshot.Names().All() {
		counts.count(snapshot.Origin(), node.Name(), node.Set(dns.TypeNS), +1)
	}
	return counts
}

func (r references) count(origin, owner dnsname.Name, ns zone.RRset, by int) {
	for host := range ns.Hosts() {
		if host.Within(origin) && (owner == origin || !host.Within(owner)) {
			r[host] += by
		}
	}
}

func (r references) add(changes references) {
	for host, by := range changes {
		if r[host] += by; r[host] == 0 {
			delete(r, host)
		}
	}
}
