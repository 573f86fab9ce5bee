package livecheck

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

const (
	bogus = dns.ExtendedErrorCodeDNSBogus

	multiSignerMove = "to change providers, make a multi-signer move (RFC 8901): have each publish the other's keys, " +
		"add the new DS, then change NS, and remove the old DS last"
)

// chain is how one server's DNSKEY set and SOA stand under one DS set. The zero
// value is that of an empty DS set.
type chain struct {
	// fault is why they do not validate. Of a DS set that has only algorithms
	// unknown here, no more is asked than that it names a key in use.
	fault error
	// idle lists the algorithms of the DS set by which no key signs the DNSKEY set.
	idle []dnskey.Algorithm
	// published is the DNSKEY set, and signers are the keys that sign the SOA.
	published, signers []wire.Rdata
}

// lacksKeysOf reports whether c's DNSKEY set validates none of another server's signatures.
func (c chain) lacksKeysOf(signer chain) bool {
	return len(signer.signers) > 0 && len(without(signer.signers, c.published)) == len(signer.signers)
}

var errNoKeyInUse = errors.New("no DS names a key that signs the DNSKEY set")

func judgeChain(v *validate.Validator, ds []wire.Rdata, dnskeys, soa validate.RRset) chain {
	if len(ds) == 0 {
		return chain{}
	}
	coverage, err := v.Coverage(dnskeys, ds)
	if err != nil {
		return chain{fault: err}
	}
	c := chain{published: dnskeys.Rdata, idle: slices.DeleteFunc(coverage.Uncovered, func(algorithm dnskey.Algorithm) bool {
		return !validate.Supported(algorithm) && slices.ContainsFunc(ds, func(rdata wire.Rdata) bool {
			return algorithmOf(rdata) == algorithm && namesKeyInUse(rdata, dnskeys)
		})
	})}
	keys, err := v.Keys(dnskeys, ds)
	if errors.Is(err, validate.ErrNoUsableDS) {
		if !slices.ContainsFunc(ds, func(rdata wire.Rdata) bool { return namesKeyInUse(rdata, dnskeys) }) {
			c.fault = errNoKeyInUse
		}
		return c
	}
	var signatures []validate.Signature
	if c.fault = err; err == nil {
		signatures, c.fault = v.Signatures(keys, soa)
	}
	for _, signature := range signatures {
		c.signers = append(c.signers, signature.Key.Rdata())
	}
	return c
}

const dsHeader = 4

func algorithmOf(ds wire.Rdata) dnskey.Algorithm {
	if len(ds) < dsHeader {
		return 0
	}
	return dnskey.Algorithm(ds[2])
}

// namesKeyInUse is all that can be told without the algorithm: the DS is the
// digest of a published key, and a signature over the set claims to be that key's.
func namesKeyInUse(ds wire.Rdata, dnskeys validate.RRset) bool {
	if len(ds) < dsHeader || !slices.ContainsFunc(dnskeys.Sigs, func(sig validate.Sig) bool {
		return sig.KeyTag == binary.BigEndian.Uint16([]byte(ds)) && sig.Algorithm == ds[2]
	}) {
		return false
	}
	return slices.ContainsFunc(dnskeys.Rdata, func(rdata wire.Rdata) bool {
		key, err := dnskey.ParsePublic(rdata)
		if err != nil {
			return false
		}
		digest, err := key.DS(dnskeys.Name, ds[3])
		return err == nil && digest == ds
	})
}

// algorithmsAreKnown: what cannot be verified here may stay, but is never added,
// and never all that a changed DS set rests on.
func algorithmsAreKnown(f *facts) *delegation.Refusal {
	const unsupported, remedy = dns.ExtendedErrorCodeUnsupportedDNSKEYAlgorithm, "use algorithm 13 with digest type 2, or ask the parent's operator"
	ds := probe.DS(f.After)
	for _, rdata := range without(ds, probe.DS(f.Before)) {
		if algorithm := algorithmOf(rdata); !validate.Supported(algorithm) {
			return refuse(unsupported, remedy, "the parent cannot verify signatures of algorithm %d, so it cannot check the new DS", uint8(algorithm))
		}
	}
	if f.dsChanges() && len(ds) > 0 && len(validate.UsableDS(ds)) == 0 {
		return refuse(unsupported, remedy, "no DS of %s would have an algorithm and a digest type that the parent can verify", f.child())
	}
	return nil
}

// newServersFitPresentDS: resolvers keep the present DS set for its TTL, and may
// meet a new server meanwhile.
func newServersFitPresentDS(f *facts) *delegation.Refusal {
	if f.After.DS().Empty() {
		return nil // insecureMoveIsLastResort has the say
	}
	for s := range f.answering() {
		switch {
		case !s.added || s.underPresent.fault == nil:
		case f.dsChanges():
			return refuse(bogus, multiSignerMove,
				"servers and DS cannot be swapped in one step: %s does not validate under the present DS set, which resolvers have cached", s.Server)
		default:
			return refuse(bogus, multiSignerMove, "%s does not validate under the DS set: %v", s.Server, s.underPresent.fault)
		}
	}
	return nil
}

// dsValidates: the resulting DS set validates the DNSKEY set and the SOA at every server.
func dsValidates(f *facts) *delegation.Refusal {
	remedy := "repair or remove that server"
	if f.dsChanges() {
		remedy = "keep a DS for a key that signs the DNSKEY set there, or have every server sign first"
	}
	for s := range f.answering() {
		if s.underNew.fault != nil {
			return refuse(bogus, remedy, "%s would not validate under the resulting DS set: %v", s.Server, s.underNew.fault)
		}
	}
	return nil
}

// algorithmsSign: a validator may know just one of the DS set's algorithms, so
// each signs the DNSKEY set (RFC 4035 section 2.2). Within an algorithm, a DS
// may be published before its key.
func algorithmsSign(f *facts) *delegation.Refusal {
	for s := range f.answering() {
		if len(s.underNew.idle) > 0 && (f.dsChanges() || s.added) {
			return refuse(bogus, "sign with that algorithm at every server first, or leave its DS out",
				"at %s, no key that a DS of algorithm %d names signs the DNSKEY set", s.Server, uint8(s.underNew.idle[0]))
		}
	}
	return nil
}

// signersShareKeys: a resolver takes the DNSKEY set from one server and data from
// another (RFC 8901 section 3). It is asked of the pairs that the change makes.
func signersShareKeys(f *facts) *delegation.Refusal {
	wasInsecure := len(validate.UsableDS(probe.DS(f.Before))) == 0
	for signer := range f.answering() {
		for other := range f.answering() {
			if newPair := signer.added || other.added || wasInsecure; newPair && other.underNew.lacksKeysOf(signer.underNew) {
				return refuse(bogus, "each signer of a multi-signer zone must publish the others' zone-signing keys (RFC 8901)",
					"%s signs with a key that the DNSKEY set at %s lacks", signer.Server, other.Server)
			}
		}
	}
	return nil
}

// leaversShareKeys is signersShareKeys for a new server and a working one that
// goes: resolvers keep its DNSKEY set and its signatures for their TTL.
func leaversShareKeys(f *facts) *delegation.Refusal {
	for s := range f.answering() {
		for _, leaver := range f.leavers {
			if s.added && leaver.worksNow() && (leaver.underPresent.lacksKeysOf(s.underPresent) || s.underPresent.lacksKeysOf(leaver.underPresent)) {
				return refuse(bogus, multiSignerMove,
					"%s and %s, whose keys resolvers have cached, do not both publish the other's zone-signing key", s.Server, leaver.Server)
			}
		}
	}
	return nil
}

// leaversFitNewDS: resolvers keep the present servers for their TTL, and may get
// the new DS set meanwhile.
func leaversFitNewDS(f *facts) *delegation.Refusal {
	for _, s := range f.leavers {
		if f.dsChanges() && s.worksNow() && s.underNew.fault != nil {
			return refuse(bogus, "as in a multi-signer move (RFC 8901), change the servers first, and the DS set once their TTL has passed",
				"servers and DS cannot be swapped in one step: %s, which resolvers have cached, would not validate under the new DS set", s.Server)
		}
	}
	return nil
}

// insecureMoveIsLastResort: dropping the DS set while moving to other keys breaks
// the zone for the DS set's TTL. That is the way out only if it is broken already.
func insecureMoveIsLastResort(f *facts) *delegation.Refusal {
	works := slices.ContainsFunc(f.leavers, server.worksNow) ||
		slices.ContainsFunc(f.servers, func(s server) bool { return !s.added && s.worksNow() })
	for s := range f.answering() {
		if works && s.added && s.underPresent.fault != nil {
			return refuse(bogus, "remove the DS set first and wait for its TTL, or make a multi-signer move (RFC 8901)",
				"servers and DS cannot be swapped in one step: %s does not validate under the present DS set, which resolvers have cached", s.Server)
		}
	}
	return nil
}
