package validate

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// Verdict is a validated answer or denial.
type Verdict struct {
	// State is Secure, or Insecure if the proof rests on an opt-out span, in
	// which an unsigned delegation may lie (RFC 5155 section 9.2).
	State State
	// TTL is how many seconds the verdict may be kept.
	TTL uint32
	// RRset and Signature are those of a positive answer.
	RRset     RRset
	Signature Signature
	// Delegation is set by a denial which shows that the name is a zone cut.
	Delegation bool
}

// ParentSide reports whether the parent answers for a type at a zone cut.
func ParentSide(rrtype uint16) bool { return rrtype == dns.TypeDS || rrtype == rr.TypeDELEG }

// Answer validates one server's reply to a query for name and qtype in the zone
// of keys: the RRset, or the proof that there is none, when Verdict.RRset is
// Empty. Any other reply, such as an alias, a referral or an error, is ErrBogus.
func (v *Validator) Answer(keys *Keys, name dnsname.Name, qtype uint16, reply *dns.Msg) (Verdict, error) {
	set, authority := Group(reply.Answer).Find(name, qtype), Group(reply.Ns)
	switch {
	case reply.Rcode == dns.RcodeSuccess && !set.Empty():
		return v.Positive(keys, set, authority)
	case reply.Rcode == dns.RcodeSuccess:
		return v.NoData(keys, name, qtype, authority)
	case reply.Rcode == dns.RcodeNameError:
		return v.NoName(keys, name, authority)
	}
	return Verdict{}, bogusf("the reply for %s has rcode %d", set, reply.Rcode)
}

// neverFromWildcard lists the types that shape a zone (RFC 4592 section 4).
var neverFromWildcard = []uint16{
	dns.TypeSOA, dns.TypeNS, dns.TypeDS, rr.TypeDELEG, dns.TypeDNAME, dns.TypeDNSKEY, dns.TypeNSEC, dns.TypeNSEC3,
}

// Positive validates an RRset and, if a wildcard made it, the proof in authority
// that no closer name exists (RFC 4035 section 5.3.4).
func (v *Validator) Positive(keys *Keys, set RRset, authority Section) (Verdict, error) {
	if ParentSide(set.Type) && set.Name == keys.Zone {
		return Verdict{}, bogusf("%s belongs to the parent zone", set)
	}
	found, err := v.signaturesOver(keys, set, search{wildcards: !slices.Contains(neverFromWildcard, set.Type)})
	if err != nil {
		return Verdict{}, err
	}
	verdict := Verdict{State: Secure, TTL: found[0].TTL, RRset: set, Signature: found[0]}
	if found[0].labels == int(wire.SigLabels(set.Name)) {
		return verdict, nil
	}
	encloser := set.Name
	for encloser.Labels() > found[0].labels {
		encloser = encloser.Parent()
	}
	proof, err := v.readProof(keys, authority)
	if err != nil {
		return Verdict{}, err
	}
	gone, err := proof.chain.absent(encloser.Toward(set.Name))
	if err != nil {
		return Verdict{}, err
	}
	if !gone.proven || gone.knowsEncloser && gone.encloser != encloser {
		return Verdict{}, proof.lacks("%s comes from a wildcard, and nothing proves that no closer name exists", set)
	}
	verdict.State, verdict.TTL = gone.state(), min(verdict.TTL, proof.ttl)
	return verdict, nil
}

// NoName validates an NXDOMAIN (RFC 4035 section 5.4, RFC 5155 section 8.4).
func (v *Validator) NoName(keys *Keys, name dnsname.Name, authority Section) (Verdict, error) {
	proof, err := v.readDenial(keys, name, authority)
	if err != nil {
		return Verdict{}, err
	}
	if types, exists, err := proof.chain.types(name); err != nil {
		return Verdict{}, err
	} else if exists && types.has(dns.TypeNXNAME) { // compact denial, RFC 9824
		return Verdict{State: Secure, TTL: proof.ttl}, nil
	} else if exists {
		return Verdict{}, bogusf("the proof that %s does not exist shows that it does", name)
	}
	gone, err := proof.enclose(name)
	if err != nil {
		return Verdict{}, err
	}
	wildcard, err := proof.chain.absent(gone.encloser.Wildcard())
	if err != nil {
		return Verdict{}, err
	}
	if !wildcard.proven {
		return Verdict{}, proof.lacks("nothing proves that no wildcard stands in for %s", name)
	}
	return Verdict{State: gone.state(), TTL: proof.ttl}, nil
}

// NoData validates that name has no records of qtype (RFC 4035 section 5.4, RFC
// 5155 sections 8.5 to 8.7).
func (v *Validator) NoData(keys *Keys, name dnsname.Name, qtype uint16, authority Section) (Verdict, error) {
	if ParentSide(qtype) && name == keys.Zone && name != dnsname.Root {
		return Verdict{}, bogusf("only the parent of %s can deny its %s", name, dns.Type(qtype))
	}
	proof, err := v.readDenial(keys, name, authority)
	if err != nil {
		return Verdict{}, err
	}
	types, exists, err := proof.chain.types(name)
	if err != nil {
		return Verdict{}, err
	}
	if exists {
		if err := types.denies(name, qtype); err != nil {
			return Verdict{}, err
		}
		return Verdict{State: Secure, TTL: proof.ttl, Delegation: types.isCut()}, nil
	}

	gone, err := proof.enclose(name)
	if err != nil {
		return Verdict{}, err
	}
	types, exists, err = proof.chain.types(gone.encloser.Wildcard())
	switch {
	case err != nil:
	case exists && types.isCut():
		err = bogusf("the wildcard that stands in for %s is a zone cut", name)
	case exists:
		err = types.denies(gone.encloser.Wildcard(), qtype)
	case !gone.optOut:
		err = proof.lacks("nothing proves that %s exists and has no %s", name, dns.Type(qtype))
	}
	if err != nil {
		return Verdict{}, err
	}
	return Verdict{State: gone.state(), TTL: proof.ttl}, nil
}

// readDenial is readProof for a negative answer, whose SOA must validate too.
func (v *Validator) readDenial(keys *Keys, name dnsname.Name, authority Section) (*proof, error) {
	if !name.Within(keys.Zone) {
		return nil, bogusf("%s is outside %s", name, keys.Zone)
	}
	proof, err := v.readProof(keys, authority)
	if soa := authority.Find(keys.Zone, dns.TypeSOA); err == nil && !soa.Empty() {
		var signature Signature
		signature, err = v.RRset(keys, soa)
		proof.ttl = min(proof.ttl, signature.TTL)
	}
	return proof, err
}
