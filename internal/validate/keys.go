package validate

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// keyID is how an RRSIG or a DS names a key. Several keys may share one.
type keyID struct {
	tag       uint16
	algorithm dnskey.Algorithm
}

// Keys is a zone's DNSKEY set that has been validated. It is immutable.
type Keys struct {
	Zone dnsname.Name
	// TTL is how many seconds the set may be kept.
	TTL uint32
	// ADT is set if any key has that flag, even one that signs nothing.
	ADT bool

	signing map[keyID][]dnskey.Public
}

// readKeys indexes the keys that may sign zone data: not revoked ones (RFC 5011).
func readKeys(dnskeys RRset) *Keys {
	keys := &Keys{Zone: dnskeys.Name, signing: map[keyID][]dnskey.Public{}}
	for _, rdata := range dnskeys.Rdata {
		keys.ADT = keys.ADT || len(rdata) > 1 && rdata[1]&rr.FlagADT != 0
		key, err := dnskey.ParsePublic(rdata)
		if err == nil && key.Rdata() == rdata && key.Flags&(dns.ZONE|dns.REVOKE) == dns.ZONE {
			id := keyID{key.Tag(), key.Algorithm}
			keys.signing[id] = append(keys.signing[id], key)
		}
	}
	return keys
}

func (v *Validator) candidates(keys *Keys, id keyID) ([]dnskey.Public, error) {
	found := keys.signing[id]
	if len(found) > v.limits.CollidingKeys {
		return nil, fmt.Errorf("%s has %d keys with tag %d: %w", keys.Zone, len(found), id.tag,
			&LimitError{"colliding key tags", v.limits.CollidingKeys})
	}
	return found, nil
}

// Supported reports whether signatures of an algorithm can be checked.
func Supported(algorithm dnskey.Algorithm) bool {
	return algorithm.Supported() || uint8(algorithm) == dns.ED448
}

// verifyWith adds Ed448, which zones use but the suite does not sign with.
func verifyWith(key dnskey.Public, data, signature []byte) error {
	if uint8(key.Algorithm) != dns.ED448 {
		return key.Verify(data, signature)
	}
	if !ed448.Verify(ed448.PublicKey(key.Key), data, signature, "") {
		return dnskey.ErrBadSignature
	}
	return nil
}

// UsableDS returns those of a set of DS RDATA that a validator goes by: of a
// supported algorithm and digest, and SHA-1 only if there is nothing better
// (RFC 4509 section 3).
func UsableDS(ds []wire.Rdata) []wire.Rdata {
	var strong, weak []wire.Rdata
	for _, rdata := range ds {
		if len(rdata) < 4 || !Supported(dnskey.Algorithm(rdata[2])) {
			continue
		}
		switch rdata[3] {
		case dns.SHA256, dns.SHA384:
			strong = append(strong, rdata)
		case dns.SHA1:
			weak = append(weak, rdata)
		}
	}
	if len(strong) > 0 {
		return strong
	}
	return weak
}

// named returns the subset of keys that the usable DS records point to.
func (v *Validator) named(keys *Keys, ds []wire.Rdata) (*Keys, error) {
	subset := &Keys{Zone: keys.Zone, signing: map[keyID][]dnskey.Public{}}
	for _, rdata := range UsableDS(ds) {
		id := keyID{binary.BigEndian.Uint16([]byte(rdata)), dnskey.Algorithm(rdata[2])}
		found, err := v.candidates(keys, id)
		if err != nil {
			return nil, err
		}
		for _, key := range found {
			if digest, err := key.DS(keys.Zone, rdata[3]); err == nil && digest == rdata && !slices.Contains(subset.signing[id], key) {
				subset.signing[id] = append(subset.signing[id], key)
			}
		}
	}
	return subset, nil
}

// Keys validates a zone's DNSKEY set against the RDATA of its DS set: one key
// that a DS names must sign it (RFC 4035 section 5.2, RFC 6840 section 5.11).
// The error is ErrBogus, ErrNoUsableDS or a LimitError.
func (v *Validator) Keys(dnskeys RRset, ds []wire.Rdata) (*Keys, error) {
	if len(UsableDS(ds)) == 0 {
		return nil, fmt.Errorf("%s: %w", dnskeys.Name, ErrNoUsableDS)
	}
	if dnskeys.Empty() || dnskeys.Type != dns.TypeDNSKEY {
		return nil, bogusf("%s has a DS or trust anchor, but no DNSKEY", dnskeys.Name)
	}
	keys := readKeys(dnskeys)
	entry, err := v.named(keys, ds)
	if err != nil {
		return nil, err
	}
	if len(entry.signing) == 0 {
		return nil, bogusf("no DNSKEY of %s matches its DS or trust anchor", keys.Zone)
	}
	signature, err := v.RRset(entry, dnskeys)
	if err != nil {
		return nil, err
	}
	keys.TTL = signature.TTL
	return keys, nil
}

// Coverage says how a DS set holds a zone's DNSKEY set.
type Coverage struct {
	// Named lists the published keys that a usable DS points to.
	Named []dnskey.Public
	// Signatures lists the valid signatures that those keys made over the set.
	Signatures []Signature
	// Uncovered lists the algorithms of the DS set, unsupported ones too, that
	// made none of those signatures.
	Uncovered []dnskey.Algorithm
}

// Coverage is for a parent, which must know more than whether one path
// validates. Its only error is a LimitError.
func (v *Validator) Coverage(dnskeys RRset, ds []wire.Rdata) (Coverage, error) {
	entry, err := v.named(readKeys(dnskeys), ds)
	if err != nil {
		return Coverage{}, err
	}
	var coverage Coverage
	if coverage.Signatures, err = v.Signatures(entry, dnskeys); IsLimit(err) {
		return Coverage{}, err
	}
	for _, rdata := range dnskeys.Rdata {
		if key, err := dnskey.ParsePublic(rdata); err == nil && slices.Contains(entry.signing[keyID{key.Tag(), key.Algorithm}], key) {
			coverage.Named = append(coverage.Named, key)
		}
	}
	uncovered := map[dnskey.Algorithm]bool{}
	for _, rdata := range ds {
		if len(rdata) > 2 {
			uncovered[dnskey.Algorithm(rdata[2])] = true
		}
	}
	for _, signature := range coverage.Signatures {
		delete(uncovered, signature.Key.Algorithm)
	}
	coverage.Uncovered = slices.Sorted(maps.Keys(uncovered))
	return coverage, nil
}
