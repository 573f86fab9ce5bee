package validate

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/wire"
)

// Signature is an RRSIG that has been found valid.
type Signature struct {
	Key                   dnskey.Public
	Inception, Expiration time.Time
	// TTL is how many seconds the RRset may be kept (RFC 4035 section 5.3.3).
	TTL uint32

	labels int
}

// RRset returns the first valid signature over set. It refuses a set that was
// made from a wildcard, as that needs the proof which Positive checks. The
// error is ErrBogus or a LimitError.
func (v *Validator) RRset(keys *Keys, set RRset) (Signature, error) {
	found, err := v.signaturesOver(keys, set, search{})
	if err != nil {
		return Signature{}, err
	}
	return found[0], nil
}

// Signatures is RRset, but returns every valid signature: at least one.
func (v *Validator) Signatures(keys *Keys, set RRset) ([]Signature, error) {
	return v.signaturesOver(keys, set, search{all: true})
}

type search struct{ all, wildcards bool }

func (v *Validator) signaturesOver(keys *Keys, set RRset, want search) ([]Signature, error) {
	switch {
	case set.Empty():
		return nil, bogusf("%s is missing", set)
	case !set.Name.Within(keys.Zone):
		return nil, bogusf("%s is outside %s", set, keys.Zone)
	case len(set.Sigs) == 0:
		return nil, bogusf("%s has no signature, though %s is signed", set, keys.Zone)
	}
	var found []Signature
	var fault error // of the first signature that names a key at hand
	for _, sig := range set.Sigs {
		id := keyID{sig.KeyTag, dnskey.Algorithm(sig.Algorithm)}
		if sig.Signer != keys.Zone || !Supported(id.algorithm) || len(keys.signing[id]) == 0 {
			continue
		}
		signature, err := v.check(keys, set, sig, want.wildcards)
		switch {
		case IsLimit(err):
			return nil, err
		case err != nil:
			fault = cmp.Or(fault, bogusf("the signature of key %d over %s %w", sig.KeyTag, set, err))
		case !want.all:
			return []Signature{signature}, nil
		default:
			found = append(found, signature)
		}
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, cmp.Or(fault, bogusf("%s is signed by key %d of %s, but by no trusted key of %s",
		set, set.Sigs[0].KeyTag, set.Sigs[0].Signer, keys.Zone))
}

// check follows RFC 4035 section 5.3. Its error continues "the signature ...".
func (v *Validator) check(keys *Keys, set RRset, sig Sig, wildcards bool) (Signature, error) {
	labels, own := int(sig.Labels), int(wire.SigLabels(set.Name))
	inception, expiration := v.timeOf(sig.Inception), v.timeOf(sig.Expiration)
	switch now := v.now.Truncate(time.Second); {
	case sig.Covered != set.Type || labels > own || labels < keys.Zone.Labels():
		return Signature{}, fmt.Errorf("has a label count of %d, which cannot be", labels)
	case labels < own && !wildcards:
		return Signature{}, fmt.Errorf("is a wildcard's, which %s may not come from here", dns.Type(set.Type))
	case now.Before(inception):
		return Signature{}, fmt.Errorf("is not valid before %s", inception.Format(time.RFC3339))
	case now.After(expiration):
		return Signature{}, fmt.Errorf("expired at %s", expiration.Format(time.RFC3339))
	}
	candidates, err := v.candidates(keys, keyID{sig.KeyTag, dnskey.Algorithm(sig.Algorithm)})
	if err != nil {
		return Signature{}, err
	}
	data := wire.AppendSignedData(nil, sig.SigHeader, set.Name, set.Rdata)
	for _, key := range candidates {
		if err := v.spend(&v.signatures, v.limits.Signatures, "signature checks"); err != nil {
			return Signature{}, err
		}
		if verifyWith(key, data, sig.Signature) == nil {
			ttl := min(set.TTL, sig.TTL, uint32(expiration.Sub(v.now)/time.Second))
			return Signature{Key: key, Inception: inception, Expiration: expiration, TTL: ttl, labels: labels}, nil
		}
	}
	return Signature{}, errDoesNotVerify
}

var errDoesNotVerify = errors.New("does not verify")

// timeOf reads a signature time, which wraps every 136 years (RFC 4034 section 3.1.5).
func (v *Validator) timeOf(serial uint32) time.Time {
	now := v.now.Unix()
	return time.Unix(now+int64(int32(serial-uint32(now))), 0).UTC()
}
