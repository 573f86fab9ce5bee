// Package zoneview is the read-only face of a zone, whoever holds it. It stands
// apart from package zone so that its users need no tree of their own.
package zoneview

import (
	"iter"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// View is one consistent version of a zone.
type View interface {
	Origin() dnsname.Name
	// Find returns the records at a name, occluded or not. An empty
	// non-terminal is found, and has none.
	Find(name dnsname.Name) (Owner, bool)
	// NSECBefore returns the last owner of an NSEC at or before name.
	NSECBefore(name dnsname.Name) (Owner, bool)
	// NSEC3 returns the parameters of the zone's NSEC3 chain, if it has one.
	NSEC3() (NSEC3Params, bool)
	// NSEC3Before returns the owner of the NSEC3 that matches or covers hashed.
	NSEC3Before(hashed dnsname.Name) (Owner, bool)
	// Owners yields the names with records, NSEC3 aside, in canonical order.
	Owners() iter.Seq[Owner]
}

// Owner is a name and its records. The records that it returns may be shared
// and must not be changed.
type Owner interface {
	Name() dnsname.Name
	Has(rrtype uint16) bool
	// Types lists the types present, RRSIG aside, in rising order.
	Types() []uint16
	AppendRecords(out []dns.RR, rrtype uint16) []dns.RR
	AppendSignatures(out []dns.RR, covered uint16) []dns.RR
}

// Delegates reports whether owner, if it is below the apex, is a zone cut.
func Delegates(owner Owner) bool { return owner.Has(dns.TypeNS) || owner.Has(rr.TypeDELEG) }

// AuthoritativeAtCut reports whether the parent, and not the child, speaks for
// this type at a zone cut.
func AuthoritativeAtCut(rrtype uint16) bool {
	return rrtype == dns.TypeDS || rrtype == rr.TypeDELEG || rrtype == dns.TypeNSEC || rrtype == dns.TypeRRSIG
}

// Signed reports whether the zone's SOA is signed.
func Signed(view View) bool {
	apex, ok := view.Find(view.Origin())
	return ok && len(apex.AppendSignatures(nil, dns.TypeSOA)) > 0
}

// CutAt returns the highest zone cut at or above name, which is in the zone.
func CutAt(view View, name dnsname.Name) (Owner, bool) {
	for at := view.Origin(); at != name; {
		at = at.Toward(name)
		owner, ok := view.Find(at)
		if !ok {
			break
		}
		if Delegates(owner) {
			return owner, true
		}
	}
	return nil, false
}
