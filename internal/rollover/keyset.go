// Package rollover decides which keys a zone has and what each of them does.
//
// KeySet.Next leads from a stored key set, a policy, what has been observed and
// the time to the next key set. It does no I/O and reads no clock. If each key
// set is stored together with the version of the zone that shows it, then any
// DS RRset, DNSKEY RRset and signature that caches can hold at one time
// validate, wherever the server crashes and however long it stays down.
//
// A ZSK is replaced by pre-publication and a KSK by double-KSK (RFC 7583
// sections 3.2.1 and 3.3.1), a CSK by both, and an algorithm conservatively
// (RFC 6781 section 4.1.4).
package rollover

import (
	"encoding/base64"
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// Role is what a key is for.
type Role string

// The roles. An ADT key signs nothing: it is published to carry that flag while
// no other key does (deleg-09 section 6.4.1).
const (
	KSK Role = "KSK"
	ZSK Role = "ZSK"
	CSK Role = "CSK"
	ADT Role = "ADT"
)

func (r Role) signsKeys() bool { return r == KSK || r == CSK }
func (r Role) signsData() bool { return r == ZSK || r == CSK }

// Public is a public key that JSON can hold.
type Public struct{ dnskey.Public }

// MarshalText gives the RDATA in base64.
func (p Public) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, []byte(p.Rdata())), nil
}

// UnmarshalText is the inverse of MarshalText.
func (p *Public) UnmarshalText(text []byte) error {
	rdata, err := base64.StdEncoding.AppendDecode(nil, text)
	if err == nil {
		p.Public, err = dnskey.ParsePublic(wire.Rdata(rdata))
	}
	return err
}

// Key is one of a zone's keys. No two share a tag.
type Key struct {
	DNSKEY Public `json:"dnskey"`
	Role   Role   `json:"role"`
	// Active is when its lifetime began.
	Active time.Time `json:"active,omitzero"`
	// Retire is an operator's request to replace it.
	Retire bool `json:"retire,omitzero"`
	// AtParent and AtSigners are when an operator vouched for the two gates.
	AtParent  time.Time `json:"at_parent,omitzero"`
	AtSigners time.Time `json:"at_signers,omitzero"`
}

// Tag returns the key tag.
func (k Key) Tag() uint16 { return k.DNSKEY.Tag() }

func (k Key) hasADT() bool { return k.DNSKEY.Flags&rr.FlagADT != 0 }

// KeySet is all that is stored about a zone's keys, but for their private
// halves. The zero value is that of a zone that was never signed. Methods
// return a new one.
type KeySet struct {
	Keys      []Key      `json:"keys"`
	Rollovers []Rollover `json:"rollovers,omitempty"`
	// Imported lists every key that was ever taken from the operator, so that
	// none comes back after its time.
	Imported []Public `json:"imported,omitempty"`
	KeyTTL   Cached   `json:"key_ttl"`
	DataTTL  Cached   `json:"data_ttl"`
	// Grouped is set while the zone has HSYNC records. Stranded is set once they have
	// gone and left other signers' keys behind: a DS set of just these keys would
	// make those signers bogus, so none is for the parent.
	Grouped  bool `json:"grouped,omitzero"`
	Stranded bool `json:"stranded,omitzero"`
}

// Cached says how long records may stay in caches.
type Cached struct {
	TTL uint32 `json:"ttl"`
	// Until is when the last record that had a higher TTL is gone.
	Until time.Time `json:"until,omitzero"`
}

// seeing notes the present TTL, which every server will have by spread.
func (c Cached) seeing(ttl uint32, spread time.Time) Cached {
	if ttl < c.TTL {
		c.Until = c.gone(spread)
	}
	c.TTL = ttl
	return c
}

// gone returns when what was last served at a time has left every cache.
func (c Cached) gone(served time.Time) time.Time { return later(served.Add(seconds(c.TTL)), c.Until) }

func seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func (s KeySet) clone() KeySet {
	s.Keys, s.Rollovers, s.Imported = slices.Clone(s.Keys), slices.Clone(s.Rollovers), slices.Clone(s.Imported)
	return s
}

func (s KeySet) index(tag uint16) int {
	return slices.IndexFunc(s.Keys, func(k Key) bool { return k.Tag() == tag })
}

func (s KeySet) keys(tags []uint16) []Key {
	return slices.DeleteFunc(slices.Clone(s.Keys), func(k Key) bool { return !slices.Contains(tags, k.Tag()) })
}

// rolloverOf returns the rollover that a key is part of.
func (s KeySet) rolloverOf(key Key) (Rollover, bool) {
	for _, r := range s.Rollovers {
		if slices.Contains(r.In, key.Tag()) || slices.Contains(r.Out, key.Tag()) {
			return r, true
		}
	}
	return Rollover{}, false
}

// Use returns what a key of the set does at present.
func (s KeySet) Use(key Key) signer.Use {
	use := everything
	if r, rolling := s.rolloverOf(key); rolling {
		in, out := r.uses()
		if use = out; slices.Contains(r.In, key.Tag()) {
			use = in
		}
	}
	use.SignsKeys = use.SignsKeys && key.Role.signsKeys()
	use.ForParent = use.ForParent && key.Role.signsKeys() && !s.Stranded
	use.SignsData = use.SignsData && key.Role.signsData()
	return use
}

// HasADT reports whether a published key has the ADT flag.
func (s KeySet) HasADT() bool {
	return slices.ContainsFunc(s.Keys, func(k Key) bool { return k.hasADT() && s.Use(k).Published })
}

// Roll asks for a key to be replaced as soon as the rollovers under way allow.
func (s KeySet) Roll(tag uint16) (KeySet, error) {
	return s.with(tag, func(key *Key) error {
		if key.Role == ADT {
			return fmt.Errorf("key %d only carries the ADT flag, and signs nothing", tag)
		}
		key.Retire = true
		return nil
	})
}

// Current returns the newest key that can do a role's work: for KSK and ZSK
// that may be a CSK.
func (s KeySet) Current(role Role) (Key, bool) {
	for _, key := range slices.Backward(s.Keys) {
		if key.Role == role || key.Role == CSK && role != ADT {
			return key, true
		}
	}
	return Key{}, false
}

// ConfirmParent takes an operator's word that every server of the parent has
// the key's DS, and none of an algorithm that is being replaced.
func (s KeySet) ConfirmParent(tag uint16, now time.Time) (KeySet, error) {
	return s.with(tag, func(key *Key) error {
		if !key.Role.signsKeys() {
			return fmt.Errorf("key %d is a %s key, which has no DS", tag, key.Role)
		}
		if key.AtParent.IsZero() {
			key.AtParent = now
		}
		return nil
	})
}

// ConfirmSigners takes an operator's word that the zone's other signers publish the key.
func (s KeySet) ConfirmSigners(tag uint16, now time.Time) (KeySet, error) {
	return s.with(tag, func(key *Key) error {
		if !key.Role.signsData() {
			return fmt.Errorf("key %d is a %s key, which other signers do not need", tag, key.Role)
		}
		if key.AtSigners.IsZero() {
			key.AtSigners = now
		}
		return nil
	})
}

func (s KeySet) with(tag uint16, change func(*Key) error) (KeySet, error) {
	at, next := s.index(tag), s.clone()
	if at < 0 {
		return s, fmt.Errorf("the zone has no key %d", tag)
	}
	if err := change(&next.Keys[at]); err != nil {
		return s, err
	}
	return next, nil
}

// Resume returns the set for a zone that was served unsigned and is signed
// again, in which every wait starts anew.
func (s KeySet) Resume(now time.Time) KeySet {
	s = s.clone()
	for i, r := range s.Rollovers {
		s.Rollovers[i] = r.enter(r.Stage, now)
	}
	first := Rollover{Kind: FirstKeys}.enter(Introduce, now)
	for i, key := range s.Keys {
		s.Keys[i].AtParent, s.Keys[i].AtSigners = time.Time{}, time.Time{}
		if key.Role != ADT {
			first.In = append(first.In, key.Tag())
		}
	}
	if len(s.Rollovers) == 0 {
		s.Rollovers = append(s.Rollovers, first)
	}
	return s
}
