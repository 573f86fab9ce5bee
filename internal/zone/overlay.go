package zone

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Overlay is an unsigned zone with more RRsets laid over it, each in the place
// of the one beneath. Owners lists only those beneath.
type Overlay struct {
	View
	Top *Snapshot
}

// Find implements View.
func (o Overlay) Find(name dnsname.Name) (Owner, bool) {
	top, inTop := o.Top.Find(name)
	beneath, inView := o.View.Find(name)
	switch {
	case inTop && inView:
		return overlaid{beneath, top}, true
	case inTop:
		return top, true
	}
	return beneath, inView
}

type overlaid struct {
	Owner
	top Owner
}

func (o overlaid) Has(rrtype uint16) bool { return o.top.Has(rrtype) || o.Owner.Has(rrtype) }

func (o overlaid) Types() []uint16 {
	types := append(o.top.Types(), o.Owner.Types()...)
	slices.Sort(types)
	return slices.Compact(types)
}

func (o overlaid) AppendRecords(out []dns.RR, rrtype uint16) []dns.RR {
	if o.top.Has(rrtype) {
		return o.top.AppendRecords(out, rrtype)
	}
	return o.Owner.AppendRecords(out, rrtype)
}
