package answer

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
)

// proveTypes proves which types an existing name has.
func (l *lookup) proveTypes(name dnsname.Name) {
	if !l.DO {
		return
	}
	if _, hashed := l.view.NSEC3(); hashed {
		// Under opt-out the name may have no NSEC3 of its own (RFC 5155 section 7.2.4).
		l.proveEncloser(name, name)
		return
	}
	l.addNSEC(name)
}

// proveEncloser proves that encloser is the last name on the way to name, and
// returns the encloser that a validator will find: a higher one under opt-out
// (RFC 5155 section 7.2.1).
func (l *lookup) proveEncloser(encloser, name dnsname.Name) dnsname.Name {
	if !l.DO {
		return encloser
	}
	if params, hashed := l.view.NSEC3(); hashed {
		for {
			owner, matches := l.findNSEC3(params, encloser)
			if matches {
				l.addProof(owner, dns.TypeNSEC3)
			}
			if matches || encloser == l.view.Origin() {
				break
			}
			encloser = encloser.Parent()
		}
	}
	if encloser != name {
		l.proveAbsent(encloser, name)
	}
	return encloser
}

// proveAbsent proves that name, below the existing encloser, does not exist.
func (l *lookup) proveAbsent(encloser, name dnsname.Name) {
	if !l.DO {
		return
	}
	params, hashed := l.view.NSEC3()
	if !hashed {
		l.addNSEC(name)
	} else if owner, _ := l.findNSEC3(params, encloser.Toward(name)); owner != nil {
		l.addProof(owner, dns.TypeNSEC3)
	}
}

func (l *lookup) addNSEC(name dnsname.Name) {
	if owner, ok := l.view.NSECBefore(name); ok {
		l.addProof(owner, dns.TypeNSEC)
	}
}

// findNSEC3 returns the owner of the NSEC3 that matches or covers name, or nil.
func (l *lookup) findNSEC3(params zoneview.NSEC3Params, name dnsname.Name) (owner zoneview.Owner, matches bool) {
	hashed := params.HashedName(l.view.Origin(), name)
	owner, ok := l.view.NSEC3Before(hashed)
	return owner, ok && owner.Name() == hashed
}

func (l *lookup) addProof(owner zoneview.Owner, rrtype uint16) {
	if !slices.Contains(l.proven, owner.Name()) {
		l.proven = append(l.proven, owner.Name())
		l.Authority = l.appendSet(l.Authority, owner, rrtype)
		l.Denies = true
	}
}
