package drift

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// The delete signals of RFC 8078 section 4.
const (
	DeleteCDS     = wire.Rdata("\x00\x00\x00\x00\x00")
	DeleteCDNSKEY = wire.Rdata("\x00\x00\x03\x00\x00")
)

// A DS starts with the key's tag and algorithm, and then has the digest type.
const (
	algorithmAt = 2
	digestAt    = 3
	dsHeader    = 4
)

// Basis is what a DSWish rests on.
type Basis string

// The bases. With NoBasis the parent's DS set is left as it is.
const (
	NoBasis    Basis = ""
	ByCDS      Basis = "CDS"
	ByKSK      Basis = "KSK"
	BySigner   Basis = "signer"
	ByOperator Basis = "operator"
)

// DSWish is the keys that are to have a DS. With a Basis and no keys, none is.
type DSWish struct {
	Basis Basis
	Keys  []Key
	// Fault says why the zone's CDS and CDNSKEY records are not acted on.
	Fault string
}

// ID tells DS wishes apart.
func (w DSWish) ID() string {
	text := fmt.Sprintf("%s %q", w.Basis, w.Fault)
	for _, key := range w.Keys {
		text += fmt.Sprintf(" %x %x", key.Public.Rdata(), key.CDS)
	}
	return digest(text)
}

// Key is known by its public half, or by CDS records, or both.
type Key struct {
	Public dnskey.Public
	CDS    []wire.Rdata
}

func (k Key) known() bool { return k.Public.Key != "" }

// namedBy reports whether a DS is this key's, under whatever digest type. Where
// the digest cannot be computed, tag and algorithm have to do.
func (k Key) namedBy(child dnsname.Name, ds wire.Rdata) bool {
	if len(ds) < dsHeader {
		return false
	}
	if k.known() {
		if own, err := k.Public.DS(child, ds[digestAt]); err == nil {
			return own == ds
		}
		return binary.BigEndian.Uint16([]byte(ds)) == k.Public.Tag() && dnskey.Algorithm(ds[algorithmAt]) == k.Public.Algorithm
	}
	for _, cds := range k.CDS {
		if cds[:dsHeader] == ds[:dsHeader] {
			return cds == ds
		}
	}
	return k.CDS[0][:digestAt] == ds[:digestAt]
}

// records returns the DS to add for a key: of the digest type that the parent
// uses if that is a strong one, or else as the zone has it, or else SHA-256.
func (k Key) records(child dnsname.Name, held []wire.Rdata) []wire.Rdata {
	ofType := func(set []wire.Rdata, digest uint8) bool {
		return slices.ContainsFunc(set, func(ds wire.Rdata) bool { return len(ds) >= dsHeader && ds[digestAt] == digest })
	}
	strong := slices.DeleteFunc(slices.Clone(k.CDS), func(cds wire.Rdata) bool { return cds[digestAt] == dns.SHA1 })
	digest := dns.SHA256
	switch {
	case !k.known() && len(strong) == 0:
		return k.CDS
	case !k.known():
		return strong
	case ofType(held, dns.SHA256):
	case ofType(held, dns.SHA384):
		digest = dns.SHA384
	case len(strong) > 0:
		return strong
	}
	ds, _ := k.Public.DS(child, digest) // fails only for other digests
	return []wire.Rdata{ds}
}

func (w Wish) readDS(history History) DSWish {
	signalled := !w.CDS.Empty() || !w.CDNSKEY.Empty()
	wish := DSWish{Basis: ByKSK}
	switch source := w.Policy.DS; {
	case source == DSOff, source == DSFromCDS && !signalled:
		return DSWish{}
	case source == DSDelete:
		return DSWish{Basis: ByOperator}
	case signalled && source != DSFromKSK:
		keys, err := w.signalledKeys()
		if err != nil {
			return DSWish{Fault: err.Error()}
		}
		return DSWish{Basis: ByCDS, Keys: keys}
	case history.Signer != nil:
		wish.Basis = BySigner
		for _, key := range *history.Signer {
			wish.Keys = append(wish.Keys, Key{Public: key})
		}
	case source == DSFromKSK || !history.HadCDS:
		wish.Keys = w.signingKSKs()
	}
	if len(wish.Keys) == 0 {
		return DSWish{}
	}
	return wish
}

func publicKeys(set validate.RRset) (keys []dnskey.Public) {
	for _, rdata := range slices.Sorted(slices.Values(set.Rdata)) {
		if key, err := dnskey.ParsePublic(rdata); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// signingKSKs returns the keys with the SEP flag that sign the DNSKEY set.
func (w Wish) signingKSKs() (keys []Key) {
	for _, key := range publicKeys(w.DNSKEY) {
		signs := slices.ContainsFunc(w.DNSKEY.Sigs, func(sig validate.Sig) bool {
			return sig.KeyTag == key.Tag() && dnskey.Algorithm(sig.Algorithm) == key.Algorithm
		})
		if signs && key.Flags&(dns.ZONE|dns.SEP|dns.REVOKE) == dns.ZONE|dns.SEP {
			keys = append(keys, Key{Public: key})
		}
	}
	return keys
}

// signalledKeys returns the keys that CDS and CDNSKEY name, and none for the delete signal.
func (w Wish) signalledKeys() ([]Key, error) {
	child, all := w.Servers.Child(), slices.Concat(w.CDS.Rdata, w.CDNSKEY.Rdata)
	deletes := func(rdata wire.Rdata) bool { return rdata == DeleteCDS || rdata == DeleteCDNSKEY }
	if slices.ContainsFunc(all, deletes) {
		if len(slices.DeleteFunc(all, deletes)) > 0 {
			return nil, errors.New("the delete signal stands beside other CDS or CDNSKEY records")
		}
		return nil, nil
	}
	var keys []Key
	for _, public := range publicKeys(w.CDNSKEY) {
		if public.Algorithm == 0 || public.Key == "" {
			return nil, errors.New("a CDNSKEY record is neither a key nor the delete signal")
		}
		keys = append(keys, Key{Public: public})
	}
	for _, cds := range slices.Sorted(slices.Values(w.CDS.Rdata)) {
		if len(cds) <= dsHeader || cds[algorithmAt] == 0 || cds[digestAt] == 0 {
			return nil, errors.New("a CDS record is neither a digest nor the delete signal")
		}
		names := func(key Key) bool { return key.namedBy(child, cds) }
		at := slices.IndexFunc(keys, names)
		if at < 0 && !w.CDNSKEY.Empty() {
			return nil, errCDSDiffers
		}
		if at < 0 {
			at, keys = len(keys), append(keys, Key{})
			for _, public := range publicKeys(w.DNSKEY) {
				if public.Key != "" && names(Key{Public: public}) {
					keys[at].Public = public
				}
			}
		}
		keys[at].CDS = append(keys[at].CDS, cds)
	}
	if len(keys) == 0 || !w.CDS.Empty() && slices.ContainsFunc(keys, func(key Key) bool { return len(key.CDS) == 0 }) {
		return nil, errCDSDiffers
	}
	return keys, nil
}

var errCDSDiffers = errors.New("CDS and CDNSKEY do not name the same keys")

// set returns the wanted DS set, in which the parent's own records for wanted keys stay.
func (w DSWish) set(child dnsname.Name, held []wire.Rdata) (wanted []wire.Rdata) {
	if w.Basis == NoBasis {
		return held
	}
	for _, key := range w.Keys {
		kept := slices.DeleteFunc(slices.Clone(held), func(ds wire.Rdata) bool { return !key.namedBy(child, ds) })
		if len(kept) == 0 {
			kept = key.records(child, held)
		}
		wanted = append(wanted, kept...)
	}
	return wanted
}

// NewAlgorithm reports whether the wanted DS set has an algorithm that the held one lacks.
func NewAlgorithm(held, wanted []wire.Rdata) bool {
	return slices.ContainsFunc(wanted, func(ds wire.Rdata) bool {
		return !slices.ContainsFunc(held, func(old wire.Rdata) bool { return len(old) > algorithmAt && old[algorithmAt] == ds[algorithmAt] })
	})
}

// Covers says why a DNSKEY set would not validate under a DS set, at a validator
// that knows only one of its algorithms too. Under an empty one anything does.
func Covers(v *validate.Validator, dnskeys validate.RRset, ds []wire.Rdata) error {
	if len(ds) == 0 {
		return nil
	}
	coverage, err := v.Coverage(dnskeys, ds)
	if err == nil && len(coverage.Uncovered) > 0 {
		err = fmt.Errorf("no key that a DS of algorithm %d names has a valid signature over the DNSKEY set", uint8(coverage.Uncovered[0]))
	}
	return err
}

// Harm says why the wanted DS set would leave the zone bogus.
func (w Wish) Harm(v *validate.Validator, wanted []wire.Rdata) error {
	return Covers(v, w.DNSKEY, wanted)
}

// Unauthorised says why the wish does not follow from the DS set that the parent
// holds (RFC 7344 section 4.1). An UPDATE needs no such proof, but without it
// whoever can put records into the zone could take its DS as well.
func (w Wish) Unauthorised(v *validate.Validator, held []wire.Rdata) error {
	if len(held) == 0 || w.DS.Basis == ByOperator {
		return nil
	}
	keys, err := v.Keys(w.DNSKEY, held)
	if err != nil {
		return fmt.Errorf("the zone's DNSKEY set does not validate under the parent's DS set (%w)", err)
	}
	if w.DS.Basis != ByCDS {
		return nil
	}
	coverage, err := v.Coverage(w.DNSKEY, held)
	if err != nil {
		return err
	}
	for _, set := range []validate.RRset{w.CDS, w.CDNSKEY} {
		if set.Empty() {
			continue
		}
		signatures, _ := v.Signatures(keys, set) // a set without any is turned down below
		if !slices.ContainsFunc(signatures, func(s validate.Signature) bool { return slices.Contains(coverage.Named, s.Key) }) {
			return fmt.Errorf("the %s set is not signed by a key that the parent's DS set names", dns.Type(set.Type))
		}
	}
	return nil
}
