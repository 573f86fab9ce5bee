package childkey

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
)

// What one child can have on record. The operator's own keys and revocations
// are not counted against anything.
const (
	MaxTrusted = 8
	// MaxOffers is for keys that the child does not publish, and again for those that it does.
	MaxOffers = 4
	// maxFormer is for superseded and suspended keys.
	maxFormer = 32
)

// Ring is one child's keys at one moment. Its methods are the transitions of
// the state machine, and do no I/O.
type Ring struct {
	Keys   []Key
	Tenure uint64
	// Folder holds the child's keys in the keys folder.
	Folder []dnskey.Public
	Now    time.Time
}

// Find returns the record of a key, or nil. A key under other flags is the same key.
func (r *Ring) Find(key dnskey.Public) *Key {
	for i := range r.Keys {
		if r.Keys[i].Public.Key == key.Key {
			return &r.Keys[i]
		}
	}
	return nil
}

func (r *Ring) stateOf(k Key) State {
	return k.State(r.Tenure, slices.ContainsFunc(r.Folder, func(filed dnskey.Public) bool { return filed.Key == k.Public.Key }))
}

// State returns the state of a key.
func (r *Ring) State(key dnskey.Public) State {
	if k := r.Find(key); k != nil && (k.Public == key || r.stateOf(*k).Retired()) {
		return r.stateOf(*k)
	}
	return Unknown
}

// In lists the keys that are in one of some states.
func (r *Ring) In(states ...State) []dnskey.Public {
	var keys []dnskey.Public
	for _, k := range r.Keys {
		if slices.Contains(states, r.stateOf(k)) {
			keys = append(keys, k.Public)
		}
	}
	return keys
}

func (r *Ring) entry(key dnskey.Public) *Key {
	if r.Find(key) == nil {
		r.Keys = append(r.Keys, Key{Public: key})
	}
	return r.Find(key)
}

func (r *Ring) decide(k *Key, standing State, reason string) {
	k.Standing, k.Tenure, k.Since, k.Reason, k.Offer = standing, r.Tenure, r.Now, reason, nil
}

func (r *Ring) trust(key dnskey.Public, method Method, reason string) {
	k := r.entry(key)
	k.Public, k.Method, k.Unproven = key, method, method == ByRollover && k.Method == ""
	r.decide(k, Trusted, reason)
}

// unbound lists the keys of the folder that have not been seen there before.
func (r *Ring) unbound() []dnskey.Public {
	return slices.DeleteFunc(slices.Clone(r.Folder), func(key dnskey.Public) bool {
		k := r.Find(key)
		return k != nil && k.Filed
	})
}

// bind trusts the keys that are new in the folder, for the present tenure only.
func (r *Ring) bind() {
	for _, key := range r.unbound() {
		if r.entry(key).Standing != Revoked {
			r.trust(key, ByFile, "found in the keys folder")
		}
		r.Find(key).Filed = true
	}
}

// Offer records a self-signed request, and reports whether there is one to
// validate. Repeating an open request does not set it back.
func (r *Ring) Offer(key dnskey.Public, offer Offer) bool {
	if k := r.Find(key); k != nil {
		switch state := r.stateOf(*k); {
		case state == Trusted || state.Retired():
			return false
		case state == Known && k.Public == key && k.Offer.Stage == Validating:
			k.Offer.Replace = k.Offer.Replace || offer.Replace
			return true
		}
	}
	offer.Tenure = r.Tenure
	k := r.entry(key)
	k.Public, k.Offer = key, &offer
	return true
}

// Promote trusts keys whose offers have been validated, and only then carries
// out their wish to replace the others. It leaves a retired key as it is.
func (r *Ring) Promote(keys []dnskey.Public, method Method, reason string) {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key dnskey.Public) bool {
		state := r.State(key)
		return state != Known && state != Failed
	})
	replace := false
	for _, key := range keys {
		replace = replace || r.Find(key).Offer.Replace
		r.trust(key, method, reason)
	}
	if replace {
		r.supersedeAllBut(keys)
	}
	// Whoever has stolen a key must not be able to keep the child out by filling the ring.
	older := slices.DeleteFunc(r.In(Trusted), func(key dnskey.Public) bool { return slices.Contains(keys, key) })
	slices.SortStableFunc(older, func(a, b dnskey.Public) int { return r.Find(a).Since.Compare(r.Find(b).Since) })
	for ; len(keys) > 0 && len(older) > 0 && len(older)+len(keys) > MaxTrusted; older = older[1:] {
		r.decide(r.Find(older[0]), Superseded, fmt.Sprintf("made room for key %d", keys[0].Tag()))
	}
}

func (r *Ring) supersedeAllBut(successors []dnskey.Public) {
	for i := range r.Keys {
		if k := &r.Keys[i]; k.Standing == Trusted && !slices.Contains(successors, k.Public) {
			r.decide(k, Superseded, fmt.Sprintf("replaced by key %d", successors[0].Tag()))
		}
	}
}

// Edit is one line of an UPDATE of the child's KEY set.
type Edit struct {
	// Add is clear for a deletion, which is of all keys if Key is zero.
	Add bool
	Key dnskey.Public
}

// Roll applies an UPDATE that signer has signed (section 9.6), whose signature
// is what validates a successor. After a refusal the ring is as it was.
//
// Whoever has stolen a key can read the child's next one in the DNS. Adding and
// deleting that must neither end its bootstrap nor retire it.
func (r *Ring) Roll(signer dnskey.Public, edits []Edit) error {
	before := r.In(Trusted)
	if !slices.Contains(before, signer) {
		return delegation.Refuse("key %d is no longer trusted", signer.Tag())
	}
	after := slices.Clone(before)
	for _, edit := range edits {
		after = slices.DeleteFunc(after, func(key dnskey.Public) bool {
			return key.Key == edit.Key.Key || edit == Edit{}
		})
		if !edit.Add {
			continue
		}
		if k := r.Find(edit.Key); k != nil {
			switch state := r.stateOf(*k); {
			case state.Retired():
				return delegation.Refuse("key %d is %s, and cannot come back; make a new key", edit.Key.Tag(), state)
			case state == Known && k.Offer.Stage == Validating:
				return delegation.Refuse("key %d is being bootstrapped; wait for that to end", edit.Key.Tag())
			}
		}
		after = append(after, edit.Key)
	}
	switch {
	case len(after) == 0:
		return delegation.Refuse("this would leave no trusted key; add the successor first")
	case len(after) > max(MaxTrusted, len(before)):
		return delegation.Refuse("a child can have %d trusted keys; delete one first", MaxTrusted)
	}
	r.Find(signer).Unproven = false
	for _, key := range before {
		switch k := r.Find(key); {
		case slices.Contains(after, key):
		case k.Unproven:
			*k = Key{Public: key}
		default:
			r.decide(k, Superseded, fmt.Sprintf("deleted by an UPDATE under key %d", signer.Tag()))
		}
	}
	for _, key := range after {
		if !slices.Contains(before, key) {
			r.trust(key, ByRollover, fmt.Sprintf("added by an UPDATE under key %d", signer.Tag()))
		}
	}
	return nil
}

// Trust is the operator's word for a key in any state. If the key's open offer
// asks to replace the others, it does.
func (r *Ring) Trust(key dnskey.Public, who string) {
	state := r.State(key)
	replace := (state == Known || state == Failed) && r.Find(key).Offer.Replace
	r.trust(key, Manual, "trusted by "+who)
	r.Find(key).Filed = slices.Contains(r.Folder, key)
	if replace {
		r.supersedeAllBut([]dnskey.Public{key})
	}
}

// Revoke is the operator's word against a key in any state.
func (r *Ring) Revoke(key dnskey.Public, who string) {
	r.decide(r.entry(key), Revoked, "revoked by "+who)
}

// tidy keeps the ring within its bounds, at the cost of the oldest records.
func (r *Ring) tidy() {
	var strangers, published, former []*Key
	for i := range r.Keys {
		k := &r.Keys[i]
		state := r.stateOf(*k)
		switch {
		case k.Offer == nil:
		case state != Known && state != Failed, k.Offer.Stage != Validating && !r.Now.Before(k.Offer.Next):
			k.Offer = nil
		case k.Offer.Published:
			published = append(published, k)
		default:
			strangers = append(strangers, k)
		}
		// Forgetting a key of the folder would make it new, and so trusted.
		if k.Offer == nil && !k.Filed && (state == Superseded || state == Suspended) {
			former = append(former, k)
		}
	}
	for _, offers := range [][]*Key{strangers, published} {
		for _, k := range oldest(offers, MaxOffers, func(k *Key) time.Time { return k.Offer.At }) {
			k.Offer = nil
		}
	}
	for _, k := range oldest(former, maxFormer, func(k *Key) time.Time { return k.Since }) {
		k.Standing = ""
	}
	r.Keys = slices.DeleteFunc(r.Keys, func(k Key) bool { return k.Standing == "" && k.Offer == nil })
}

// oldest returns all but the newest keep of some keys.
func oldest(keys []*Key, keep int, age func(*Key) time.Time) []*Key {
	slices.SortStableFunc(keys, func(a, b *Key) int { return age(a).Compare(age(b)) })
	return keys[:max(0, len(keys)-keep)]
}

// due returns when an offer next needs attention, or zero if there is none.
func due(keys []Key) time.Time {
	var first time.Time
	for _, k := range keys {
		if k.Offer != nil && (first.IsZero() || k.Offer.Next.Before(first)) {
			first = k.Offer.Next
		}
	}
	return first
}
