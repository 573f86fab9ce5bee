// Package stock shows the zones of CoreDNS's file, auto and secondary plugins as
// zoneview.Views. It reads their trees in place, and keeps no copy.
package stock

import (
	"iter"
	"slices"

	"github.com/coredns/coredns/plugin/file"
	"github.com/coredns/coredns/plugin/file/tree"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
)

// view is one version of a stock zone, which replaces its tree whole on a reload.
type view struct {
	origin dnsname.Name
	apex   file.Apex
	tree   *tree.Tree
}

// viewOf returns nil for a zone that has not loaded or has expired.
func viewOf(origin dnsname.Name, z *file.Zone) zoneview.View {
	if z == nil {
		return nil
	}
	z.RLock()
	defer z.RUnlock()
	if z.Expired || z.SOA == nil {
		return nil
	}
	return &view{origin: origin, apex: z.Apex, tree: z.Tree}
}

// SameVersion reports whether two views show one version of one stock zone.
func SameVersion(a, b zoneview.View) bool {
	x, isStock := a.(*view)
	y, alsoStock := b.(*view)
	return isStock && alsoStock && x.tree == y.tree
}

func (v *view) Origin() dnsname.Name { return v.origin }

func (v *view) Find(name dnsname.Name) (zoneview.Owner, bool) {
	text := name.String()
	elem, found := v.tree.Next(text)
	switch {
	case found && (elem.Name() == text || tree.Less(elem, text) == 0):
		return v.owner(name, elem), true
	case name == v.origin || found && dns.IsSubDomain(text, elem.Name()):
		return v.owner(name, noRecords), true
	}
	return nil, false
}

var noRecords = &tree.Elem{}

func (v *view) owner(name dnsname.Name, elem *tree.Elem) zoneview.Owner {
	if name == v.origin {
		return apexOwner{owner{name, elem}, &v.apex}
	}
	return owner{name, elem}
}

// ownerOf reports false for records outside the zone, which `file` loads too.
func (v *view) ownerOf(elem *tree.Elem) (zoneview.Owner, bool) {
	name, err := dnsname.Parse(elem.Name())
	return v.owner(name, elem), err == nil && name.Within(v.origin)
}

func (v *view) NSECBefore(name dnsname.Name) (zoneview.Owner, bool) {
	if apex, _ := v.Find(v.origin); apex.Has(dns.TypeNSEC) {
		if elem := lastNSEC(v.tree.Root, name.String()); elem != nil {
			return v.ownerOf(elem)
		}
	}
	return nil, false
}

// Canonical reports whether the stock trees are in DNSSEC's order, on which
// NSECBefore relies. Before CoreDNS 1.15 they compare a label with its dot.
func Canonical() bool {
	probe := &tree.Tree{}
	probe.Insert(&dns.TXT{Hdr: dns.RR_Header{Name: "a.", Rrtype: dns.TypeTXT}})
	return tree.Less(probe.Root.Elem, "a-b.") > 0
}

func lastNSEC(node *tree.Node, name string) *tree.Elem {
	for ; node != nil; node = node.Left {
		if tree.Less(node.Elem, name) < 0 { // name is before this node
			continue
		}
		if elem := lastNSEC(node.Right, name); elem != nil {
			return elem
		}
		if len(node.Elem.Type(dns.TypeNSEC)) > 0 {
			return node.Elem
		}
	}
	return nil
}

// The stock backends refuse zones with NSEC3.
func (*view) NSEC3() (zoneview.NSEC3Params, bool)             { return zoneview.NSEC3Params{}, false }
func (*view) NSEC3Before(dnsname.Name) (zoneview.Owner, bool) { return nil, false }

func (v *view) Owners() iter.Seq[zoneview.Owner] {
	return func(yield func(zoneview.Owner) bool) {
		if apex, _ := v.Find(v.origin); yield(apex) {
			v.walk(v.tree.Root, yield)
		}
	}
}

func (v *view) walk(node *tree.Node, yield func(zoneview.Owner) bool) bool {
	for ; node != nil; node = node.Right {
		if !v.walk(node.Left, yield) {
			return false
		}
		if owner, ok := v.ownerOf(node.Elem); ok && owner.Name() != v.origin && !yield(owner) {
			return false
		}
	}
	return true
}

type owner struct {
	name dnsname.Name
	elem *tree.Elem
}

func (o owner) Name() dnsname.Name { return o.name }

func (o owner) Has(rrtype uint16) bool { return len(o.elem.Type(rrtype)) > 0 }

func (o owner) Types() []uint16 {
	types := slices.DeleteFunc(o.elem.Types(), func(rrtype uint16) bool { return rrtype == dns.TypeRRSIG })
	slices.Sort(types)
	return types
}

func (o owner) AppendRecords(out []dns.RR, rrtype uint16) []dns.RR {
	return append(out, o.elem.Type(rrtype)...)
}

func (o owner) AppendSignatures(out []dns.RR, covered uint16) []dns.RR {
	for _, record := range o.elem.Type(dns.TypeRRSIG) {
		if signature, ok := record.(*dns.RRSIG); ok && signature.TypeCovered == covered {
			out = append(out, record)
		}
	}
	return out
}

// apexOwner adds the SOA and NS sets, which a stock zone keeps outside its tree.
type apexOwner struct {
	owner
	apex *file.Apex
}

func (o apexOwner) Has(rrtype uint16) bool {
	return rrtype == dns.TypeSOA || rrtype == dns.TypeNS && len(o.apex.NS) > 0 ||
		rrtype == dns.TypeRRSIG && len(o.apex.SIGSOA) > 0 || o.owner.Has(rrtype)
}

func (o apexOwner) Types() []uint16 {
	types := append(o.owner.Types(), dns.TypeSOA)
	if o.Has(dns.TypeNS) {
		types = append(types, dns.TypeNS)
	}
	slices.Sort(types)
	return types
}

func (o apexOwner) AppendRecords(out []dns.RR, rrtype uint16) []dns.RR {
	switch rrtype {
	case dns.TypeSOA:
		return append(out, o.apex.SOA)
	case dns.TypeNS:
		return append(out, o.apex.NS...)
	}
	return o.owner.AppendRecords(out, rrtype)
}

func (o apexOwner) AppendSignatures(out []dns.RR, covered uint16) []dns.RR {
	switch covered {
	case dns.TypeSOA:
		return append(out, o.apex.SIGSOA...)
	case dns.TypeNS:
		return append(out, o.apex.SIGNS...)
	}
	return o.owner.AppendSignatures(out, covered)
}
