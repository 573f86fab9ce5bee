package signer

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// backdating is for validators whose clocks are slow.
	backdating = 90 * time.Minute
	// maxValidity keeps well inside the serial arithmetic of RFC 4034 section 3.1.5.
	maxValidity = 3653 * 24 * time.Hour
)

// keyID is how a signature names its key.
type keyID struct {
	algorithm uint8
	tag       uint16
}

type signingKey struct {
	keyID
	*dnskey.Private
}

// ring holds the keys by their duties.
type ring struct {
	published                 []keyID
	forDNSKEY, forCDS, forAll []signingKey
}

func newRing(keys []Key) (r ring) {
	for _, key := range keys {
		k := signingKey{keyID{uint8(key.Public().Algorithm), key.Public().Tag()}, key.Private}
		if key.Published {
			r.published = append(r.published, k.keyID)
		}
		if key.SignsKeys {
			r.forDNSKEY = append(r.forDNSKEY, k)
		}
		if key.SignsData {
			r.forAll = append(r.forAll, k)
		}
	}
	// While an algorithm comes or goes, a cache may hold a DNSKEY RRset that has
	// it, and then CDS needs a signature of it like any other data.
	r.forCDS = slices.Clone(r.forDNSKEY)
	for _, key := range r.forAll {
		if !slices.ContainsFunc(r.forDNSKEY, func(k signingKey) bool { return k.algorithm == key.algorithm }) {
			r.forCDS = append(r.forCDS, key)
		}
	}
	return r
}

// check refuses keys with which the zone would not validate (RFC 4035 section 2.2).
func (r ring) check() error {
	if len(r.published) == 0 {
		return errors.New("no key is published")
	}
	for _, id := range r.published {
		serves := func(k signingKey) bool { return k.algorithm == id.algorithm && slices.Contains(r.published, k.keyID) }
		if !slices.ContainsFunc(r.forDNSKEY, serves) || !slices.ContainsFunc(r.forAll, serves) {
			return fmt.Errorf("key %d is published, but %s does not sign the whole zone", id.tag, dnskey.Algorithm(id.algorithm))
		}
	}
	return nil
}

// signersOf returns the keys that should sign an RRset, and whether that is one
// of the apex's key sets.
func (r ring) signersOf(atApex bool, rrtype uint16) (keys []signingKey, keySet bool) {
	switch {
	case atApex && rrtype == dns.TypeDNSKEY:
		return r.forDNSKEY, true
	case atApex && (rrtype == dns.TypeCDS || rrtype == dns.TypeCDNSKEY):
		return r.forCDS, true
	}
	return r.forAll, false
}

// stamp is the part of a signature that says when to replace it.
type stamp struct {
	keyID
	left time.Duration // until it expires; none if it is not valid yet
}

// stampOf reads a signature that Sign made.
func stampOf(rdata wire.Rdata, now time.Time) stamp {
	number := func(at int) uint32 {
		return uint32(rdata[at])<<24 | uint32(rdata[at+1])<<16 | uint32(rdata[at+2])<<8 | uint32(rdata[at+3])
	}
	s, seconds := stamp{keyID: keyID{rdata[2], uint16(number(14))}}, uint32(now.Unix())
	if !zone.SerialAfter(number(12), seconds) {
		s.left = time.Duration(int32(number(8)-seconds)) * time.Second
	}
	return s
}

// signSet returns the signatures of a set, given the node as it was in the base.
func (r *run) signSet(old zone.Node, set zone.RRset) (zone.RRset, error) {
	name, kind := old.Name(), zone.SignaturesOf(set.Type)
	keys, keySet := r.ring.signersOf(name == r.txn.Origin(), set.Type)
	held := old.Get(kind)
	if was := old.Get(set.Kind); !held.Derived || was.TTL != set.TTL || !was.SameRecords(set) {
		held = zone.RRset{}
	}
	if r.Whole && !keySet && r.servable(held) {
		return held, nil
	}
	var room [4]wire.Rdata
	signatures := room[:0]
	for _, key := range keys {
		signature, err := r.signature(key, name, set, held)
		if err != nil {
			return zone.RRset{}, fmt.Errorf("signing %s %s with %s: %w", name, set.Kind, key.Private, err)
		}
		signatures = append(signatures, signature)
	}
	return derived(zone.NewRRset(kind, set.TTL, signatures...)), nil
}

// servable reports whether signatures validate under every published algorithm,
// and will for long enough to be left to the renewal.
func (r *run) servable(signatures zone.RRset) bool {
	margin := min(r.Refresh, max(r.Refresh/4, time.Duration(signatures.TTL)*time.Second))
	for _, id := range r.ring.published {
		found := false
		for rdata := range signatures.All() {
			s := stampOf(rdata, r.Now)
			if s.left <= margin {
				return false
			}
			found = found || s.algorithm == id.algorithm && slices.Contains(r.ring.published, s.keyID)
		}
		if !found {
			return false
		}
	}
	return true
}

var jitterSeed = maphash.MakeSeed()

// signature returns key's signature from held, or a new one if that is due.
func (r *run) signature(key signingKey, name dnsname.Name, set, held zone.RRset) (wire.Rdata, error) {
	for rdata := range held.All() {
		if s := stampOf(rdata, r.Now); s.keyID == key.keyID && s.left > r.Refresh {
			return rdata, nil
		}
	}
	// Names come due at different times, and the RRsets of one name together.
	jitter := time.Duration(maphash.String(jitterSeed, string(name)) % uint64((r.Validity-r.Refresh)/2))
	header := wire.SigHeader{
		Covered: set.Type, Algorithm: key.algorithm, Labels: wire.SigLabels(name), TTL: set.TTL,
		Expiration: uint32(r.Now.Add(r.Validity - jitter.Truncate(time.Second)).Unix()),
		Inception:  uint32(r.Now.Add(-backdating).Unix()),
		KeyTag:     key.tag, Signer: r.txn.Origin(),
	}
	var room [8]wire.Rdata
	data := wire.AppendSignedData(make([]byte, 0, 192), header, name, slices.AppendSeq(room[:0], set.All()))
	signature, err := key.SignRepeatably(data)
	if err != nil {
		return "", err
	}
	r.made.Add(1)
	return wire.Rdata(append(header.Append(data[:0]), signature...)), nil
}
