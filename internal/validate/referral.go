package validate

import (
	"math"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// Cut is a validated referral.
type Cut struct {
	// DS is the child's DS set. If it is empty, the child is proven unsigned.
	DS []wire.Rdata
	// TTL is how many seconds the signed parts of the referral may be kept.
	TTL uint32
}

// Referral validates the authority section of a referral from the zone of keys
// to child: its DELEG and DS, and the proofs for whichever it lacks (RFC 4035
// section 5.2, draft-ietf-deleg-09 sections 5.4.2 to 5.4.4).
func (v *Validator) Referral(keys *Keys, child dnsname.Name, authority Section) (Cut, error) {
	if !child.Below(keys.Zone) {
		return Cut{}, bogusf("%s cannot delegate %s", keys.Zone, child)
	}
	deleg, ds := authority.Find(child, rr.TypeDELEG), authority.Find(child, dns.TypeDS)
	cut := Cut{DS: ds.Rdata, TTL: math.MaxInt32}
	for _, set := range []RRset{deleg, ds} {
		if !set.Empty() {
			signature, err := v.RRset(keys, set)
			if err != nil {
				return Cut{}, err
			}
			cut.TTL = min(cut.TTL, signature.TTL)
		}
	}
	if !ds.Empty() && !keys.ADT {
		return cut, nil
	}

	proof, err := v.readProof(keys, authority)
	if err != nil {
		return Cut{}, err
	}
	facts := referralFacts{child: child, adt: keys.ADT, deleg: !deleg.Empty(), ds: !ds.Empty(), fault: proof.fault}
	if facts.types, facts.matched, err = proof.chain.types(child); err != nil {
		return Cut{}, err
	}
	if !facts.matched {
		gone, err := proof.enclose(child)
		if IsLimit(err) {
			return Cut{}, err
		}
		facts.optOut = err == nil && gone.optOut
	}
	if err := facts.judge(); err != nil {
		return Cut{}, err
	}
	cut.TTL = min(cut.TTL, proof.ttl)
	return cut, nil
}

// referralFacts is what a referral holds, with every signature checked.
type referralFacts struct {
	child     dnsname.Name
	adt       bool // of the parent
	deleg, ds bool
	matched   bool // the cut's own NSEC or NSEC3, with these types
	types     bitmap
	optOut    bool  // or an opt-out span over the cut
	fault     error // why an NSEC or NSEC3 was left out
}

func (f referralFacts) judge() error {
	if f.matched {
		switch {
		case !f.types.isCut():
			return bogusf("the parent's type bitmap shows no delegation at %s", f.child)
		case f.adt && !f.deleg && f.types.has(rr.TypeDELEG):
			return bogusf("the DELEG of %s was stripped from the referral: the parent has the ADT flag, and its type bitmap lists DELEG", f.child)
		case !f.ds && f.types.has(dns.TypeDS):
			return bogusf("the DS of %s was stripped from the referral: the parent's type bitmap lists it", f.child)
		case !f.deleg && !f.types.has(dns.TypeNS):
			return bogusf("the referral to %s is by NS, which the parent's type bitmap does not list", f.child)
		case f.adt && (f.deleg && !f.types.has(rr.TypeDELEG) || f.ds && !f.types.has(dns.TypeDS)):
			return bogusf("the referral to %s has a DELEG or DS that the parent's type bitmap does not list", f.child)
		}
		return nil
	}
	switch {
	case f.deleg && f.ds: // nothing is left that could have been stripped
		return nil
	case f.optOut && !f.deleg && !f.ds:
		return nil
	case f.optOut && f.deleg:
		return bogusf("opt-out cannot prove that %s, which has a DELEG, has no DS", f.child)
	case f.fault != nil:
		return f.fault
	case f.adt && !f.deleg:
		return bogusf("the referral to %s does not prove that it has no DELEG, as the parent's ADT flag demands", f.child)
	case f.adt:
		return bogusf("the referral to %s does not prove that it has no DS", f.child)
	}
	return bogusf("the referral to %s has %w", f.child, ErrSilentOnDS)
}
