package zonecheck

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
	"github.com/zonecut/zonecut/rr"
)

const unawareSigner = ": the zone's signer does not know DELEG. Sign it with one that does, such as livezone's `sign`"

// DELEG checks the rules of draft-ietf-deleg-09.
func (r *Report) DELEG(view zoneview.View) {
	signed := zoneview.Signed(view)
	for here := range Places(view) {
		if here.Has(rr.TypeDELEGPARAM) {
			r.checkInfos(here, rr.TypeDELEGPARAM)
			if here.IsCut() || here.Occluder != nil {
				r.At(Warning, here, rr.TypeDELEGPARAM, "it is at or below a zone cut, and will not be served")
			}
		}
		if hider := here.Occluder; signed && hider != nil && hider.Has(rr.TypeDELEG) && !hider.Has(dns.TypeNS) {
			if rrtype, types := chained(view, here); types != nil {
				r.At(Bogus, here, rrtype, fmt.Sprintf("the chain runs below the DELEG cut %s%s", hider.Name(), unawareSigner))
			}
		}
		if here.Has(rr.TypeDELEG) {
			r.HasDELEG = true
			r.checkDELEG(here)
			if signed && here.IsCut() {
				r.checkSignedCut(view, here)
			}
		}
	}
	if apex, _ := view.Find(view.Origin()); signed && r.HasDELEG && !hasADT(apex) {
		r.At(Warning, apex, dns.TypeDNSKEY,
			"the zone has DELEG records but no key with the ADT flag, so they can be stripped from referrals unnoticed")
	}
}

func (r *Report) checkDELEG(here Place) {
	switch {
	case here.Apex:
		r.At(Error, here, rr.TypeDELEG, "a DELEG record belongs in the parent zone, not at the apex")
	case here.Name().IsWildcard():
		r.At(Error, here, rr.TypeDELEG, "a wildcard cannot own a DELEG record")
	default:
		r.checkInfos(here, rr.TypeDELEG)
	}
}

func (r *Report) checkInfos(owner zoneview.Owner, rrtype uint16) {
	for _, record := range owner.AppendRecords(nil, rrtype) {
		infos, ok := rr.AsDelegInfos(record)
		if !ok {
			r.At(Error, owner, rrtype, "the record is malformed")
		} else if err := infos.Validate(); err != nil && !errors.Is(err, rr.ErrMandatoryAbsent) { // which A.6 allows
			r.At(Error, owner, rrtype, err.Error())
		} else if err := Usable(infos, owner.Name(), rrtype); err != nil {
			r.At(Warning, owner, rrtype, err.Error()+"; resolvers will ignore this record")
		}
	}
}

// Usable says why a resolver would pass over a well-formed DELEG or DELEGPARAM
// record (deleg-09 sections 3.4 and 5.1.4), or returns nil.
func Usable(infos *rr.DelegInfos, owner dnsname.Name, rrtype uint16) error {
	if err := infos.CheckServerKeys(); err != nil {
		return err
	}
	if len(infos.Keys()) == 0 {
		return errors.New("it names no server")
	}
	if rrtype == rr.TypeDELEG {
		for _, text := range slices.Concat(infos.ServerNames(), infos.Includes()) {
			if name, err := dnsname.Parse(text); err == nil && name.Within(owner) {
				return fmt.Errorf("%s is inside the delegated domain, where DELEG has no glue: give addresses instead", name)
			}
		}
	}
	return nil
}

func (r *Report) checkSignedCut(view zoneview.View, cut zoneview.Owner) {
	rrtype, types := chained(view, cut)
	switch {
	case len(cut.AppendSignatures(nil, rr.TypeDELEG)) == 0:
		r.At(Bogus, cut, rr.TypeDELEG, "it has no signature"+unawareSigner)
	case !slices.Contains(types, rr.TypeDELEG):
		r.At(Bogus, cut, rr.TypeDELEG, fmt.Sprintf("no %s lists it%s", dns.Type(rrtype), unawareSigner))
	}
}

// chained returns the type of the zone's denial records, and the bitmap of the
// one that matches owner, or nil.
func chained(view zoneview.View, owner zoneview.Owner) (rrtype uint16, types []uint16) {
	rrtype = dns.TypeNSEC
	if params, hashed := view.NSEC3(); hashed {
		name := params.HashedName(view.Origin(), owner.Name())
		link, ok := view.NSEC3Before(name)
		if rrtype, owner = dns.TypeNSEC3, link; !ok || link.Name() != name {
			return rrtype, nil
		}
	}
	for _, record := range owner.AppendRecords(nil, rrtype) {
		switch record := record.(type) {
		case *dns.NSEC:
			types = record.TypeBitMap
		case *dns.NSEC3:
			types = record.TypeBitMap
		}
	}
	return rrtype, types
}

func hasADT(apex zoneview.Owner) bool {
	return slices.ContainsFunc(apex.AppendRecords(nil, dns.TypeDNSKEY), func(record dns.RR) bool {
		key, ok := record.(*dns.DNSKEY)
		return ok && key.Flags&rr.FlagADT != 0
	})
}
