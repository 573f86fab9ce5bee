package structure

import (
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/rr"
)

// CheckEdited checks the names that were edited in a zone which had no errors, at a
// cost that does not grow with the zone. Derived records are not looked at.
func CheckEdited(r *zonecheck.Report, txn *zone.Txn, names []dnsname.Name) {
	view := excerpt{Txn: txn, names: withContext(txn, names)}
	for here := range zonecheck.Places(view) {
		for set := range txn.Node(here.Name()).Underived().Sets() {
			checkSet(r, here, set)
		}
	}
	if _, usable := txn.NSEC3(); txn.Hashed().Len() > 0 && !usable {
		r.At(zonecheck.Error, txn.Apex(), dns.TypeNSEC3PARAM, "the zone has NSEC3 records, but no NSEC3PARAM with hash 1 and flags 0")
	}
	r.DELEG(view)
}

// withContext adds to names what occludes them, and what they hide as DELEG cuts.
func withContext(txn *zone.Txn, names []dnsname.Name) []dnsname.Name {
	all := []dnsname.Name{txn.Origin()}
	for _, name := range names {
		for above := name; above.Below(txn.Origin()); above = above.Parent() {
			all = append(all, above)
		}
		if node := txn.Node(name); node.Has(rr.TypeDELEG) && !node.Has(dns.TypeNS) {
			for hidden := range txn.Names().Subtree(name) {
				all = append(all, hidden.Name())
			}
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// excerpt is a zone as it was written, of which only some owners are listed.
type excerpt struct {
	*zone.Txn
	names []dnsname.Name
}

func (e excerpt) Find(name dnsname.Name) (zone.Owner, bool) {
	_, found := e.Txn.Find(name)
	return e.Node(name).Underived(), found
}

func (e excerpt) Owners() iter.Seq[zone.Owner] {
	return func(yield func(zone.Owner) bool) {
		for _, name := range e.names {
			if node := e.Node(name).Underived(); !node.Empty() && !yield(node) {
				return
			}
		}
	}
}
