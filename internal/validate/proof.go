package validate

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// chain is the validated NSEC or NSEC3 records of one reply. Its errors are
// LimitErrors.
type chain interface {
	// types returns the types at name, if the chain shows that it exists.
	types(name dnsname.Name) (types bitmap, exists bool, err error)
	// absent says whether name falls in a gap of the chain. It does not look
	// for cuts above name.
	absent(name dnsname.Name) (gap, error)
}

// gap is what a chain says of a name that it does not hold.
type gap struct {
	proven, optOut bool
	// encloser is the closest ancestor that exists, if knowsEncloser is set.
	encloser      dnsname.Name
	knowsEncloser bool
}

func (g gap) state() State {
	if g.optOut {
		return Insecure
	}
	return Secure
}

// bitmap is the types at a name.
type bitmap []uint16

func (b bitmap) has(rrtype uint16) bool { return slices.Contains(b, rrtype) }

// isCut reports an ancestor delegation (draft-ietf-deleg-09 section 5.4.1).
func (b bitmap) isCut() bool {
	return (b.has(dns.TypeNS) || b.has(rr.TypeDELEG)) && !b.has(dns.TypeSOA)
}

// denies checks that the bitmap of name proves that it has no qtype.
func (b bitmap) denies(name dnsname.Name, qtype uint16) error {
	switch {
	case b.isCut() && !ParentSide(qtype):
		return b.beyondCut(name)
	case b.has(qtype), qtype == dns.TypeANY && len(b) > 0:
		return bogusf("the proof that %s has no %s lists that type", name, dns.Type(qtype))
	case b.has(dns.TypeCNAME):
		return bogusf("the proof that %s has no %s shows a CNAME", name, dns.Type(qtype))
	}
	return nil
}

func (b bitmap) beyondCut(cut dnsname.Name) error {
	if !b.has(dns.TypeNS) {
		return bogusf("%s is %w, so its parent cannot deny what lies in it", cut, ErrDELEGOnly)
	}
	return bogusf("%s is delegated, so its parent cannot deny what lies in it", cut)
}

// proof is the part of an authority section that can deny things in one zone.
type proof struct {
	zone  dnsname.Name
	chain chain
	ttl   uint32
	fault error // why the first record that was left out is bogus
}

// readProof validates the zone's NSEC and NSEC3 records. Those that fail are
// left out: after an alias, a reply holds those of other zones as well.
func (v *Validator) readProof(keys *Keys, authority Section) (*proof, error) {
	p := &proof{zone: keys.Zone, ttl: math.MaxInt32}
	plain, hashed := &nsecChain{zone: keys.Zone}, &nsec3Chain{validator: v, zone: keys.Zone}
	for _, set := range authority {
		if set.Type != dns.TypeNSEC && set.Type != dns.TypeNSEC3 || !set.Name.Within(keys.Zone) {
			continue
		}
		signature, err := v.RRset(keys, set)
		if IsLimit(err) {
			return nil, err
		}
		if err != nil {
			p.fault = cmp.Or(p.fault, err)
			continue
		}
		p.ttl = min(p.ttl, signature.TTL)
		for i, record := range set.Records {
			switch record := record.(type) {
			case *dns.NSEC:
				plain.add(set.Name, record)
			case *dns.NSEC3:
				hashed.add(set.Name, record, set.Rdata[i])
			}
		}
	}
	if p.chain = plain; len(plain.links) == 0 && len(hashed.links) > 0 {
		p.chain = hashed
	}
	return p, nil
}

// lacks reports a missing proof, and the bad signature that may be the reason.
func (p *proof) lacks(format string, args ...any) error {
	if p.fault != nil {
		return fmt.Errorf("%w, so %s", p.fault, fmt.Sprintf(format, args...))
	}
	return bogusf(format, args...)
}

// enclose proves which ancestor of name is the closest that exists, and that
// this zone speaks for what is below it (RFC 5155 section 8.3, RFC 6840 section 4.1).
func (p *proof) enclose(name dnsname.Name) (gap, error) {
	for nextCloser := name; nextCloser.Below(p.zone); nextCloser = nextCloser.Parent() {
		encloser := nextCloser.Parent()
		types, exists, err := p.chain.types(encloser)
		switch {
		case err != nil:
			return gap{}, err
		case !exists:
			continue
		case types.isCut():
			return gap{}, types.beyondCut(encloser)
		case types.has(dns.TypeDNAME):
			return gap{}, bogusf("%s has a DNAME, so nothing below it can be denied", encloser)
		}
		gone, err := p.chain.absent(nextCloser)
		if err != nil {
			return gap{}, err
		}
		if gone.proven && !gone.knowsEncloser {
			gone.encloser, gone.knowsEncloser = encloser, true
			return gone, nil
		}
		break
	}
	// An NSEC names the encloser by itself, without the encloser's own record.
	gone, err := p.chain.absent(name)
	if err == nil && (!gone.proven || !gone.knowsEncloser) {
		err = p.lacks("nothing proves the denial for %s", name)
	}
	return gone, err
}
