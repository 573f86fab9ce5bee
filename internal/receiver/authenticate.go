package receiver

import (
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/update"
	"github.com/zonecut/zonecut/rr"
)

// suspect is a key that may have signed a message.
type suspect struct {
	key                 dnskey.Public
	registrar, recorded bool
	// rank orders the keys that share a tag, so that none that a stranger has
	// offered stands in the way of one that is trusted.
	rank rank
}

type rank uint8

const (
	rankInMessage rank = iota
	rankTrusted
	rankRetired
	rankOffered
)

// maxKeysTried bounds the work when a name's keys share a tag.
const maxKeysTried = 4

// suspects lists the keys on record that fit a signature's name, algorithm and tag.
func (r *Receiver) suspects(signed *sig0.Signed) ([]suspect, error) {
	recorded, err := r.Keys.Recorded(signed.Signer)
	var all []suspect
	for _, key := range r.Keys.RegistrarKeys(signed.Signer) {
		all = append(all, suspect{key: key, registrar: true, rank: rankTrusted})
	}
	for _, k := range slices.Backward(recorded) { // the newest first
		next := suspect{key: k.Public, recorded: true, rank: rankOffered}
		if k.Standing == childkey.Trusted {
			next.rank = rankTrusted
		} else if k.Standing != "" {
			next.rank = rankRetired
		}
		if at := slices.IndexFunc(all, func(s suspect) bool { return s.key == k.Public }); at >= 0 {
			all[at].recorded = true
		} else {
			all = append(all, next)
		}
	}
	return slices.DeleteFunc(all, func(s suspect) bool { return !fits(signed, s.key) }), err
}

func fits(signed *sig0.Signed, key dnskey.Public) bool {
	return key.Algorithm == signed.Algorithm && key.Tag() == signed.KeyTag
}

func (r *Receiver) verify(signed *sig0.Signed, suspects []suspect) (suspect, bool) {
	slices.SortStableFunc(suspects, func(a, b suspect) int { return int(a.rank) - int(b.rank) })
	if len(suspects) > 0 {
		defer r.Turns.wait()()
	}
	for _, s := range suspects[:min(len(suspects), maxKeysTried)] {
		if signed.Verify(s.key) == nil {
			return s, true
		}
	}
	return suspect{}, false
}

func (r *Receiver) checkTime(signed *sig0.Signed, now time.Time) error {
	err := signed.CheckTime(now, r.Window, r.Skew)
	if err == nil {
		return nil
	}
	code := dns.ExtendedErrorCodeOther
	if errors.Is(err, sig0.ErrExpired) {
		code = dns.ExtendedErrorCodeSignatureExpired
	} else if errors.Is(err, sig0.ErrNotYetValid) {
		code = dns.ExtendedErrorCodeSignatureNotYetValid
	}
	return delegation.Reject(dns.RcodeBadTime, "%v", err).WithEDE(code)
}

// authenticate finds the key that signed an UPDATE, whatever its state.
func (r *Receiver) authenticate(x *exchange) (suspect, error) {
	if err := r.checkTime(x.signed, x.At); err != nil {
		return suspect{}, err
	}
	suspects, err := r.suspects(x.signed)
	if err == nil && x.request.ChangesKeys() {
		x.edits, err = x.request.KeyEdits(x.Signer)
	}
	if err != nil {
		return suspect{}, err
	}
	if key, _, ok := update.Offered(x.edits); ok && fits(x.signed, key) {
		if at := slices.IndexFunc(suspects, func(s suspect) bool { return s.key == key }); at >= 0 {
			suspects[at].rank = rankInMessage
		} else {
			suspects = append(suspects, suspect{key: key, rank: rankInMessage})
		}
	}
	if len(suspects) > 0 && x.edits == nil && !slices.ContainsFunc(suspects, func(s suspect) bool { return s.registrar }) {
		if err := x.request.CheckScope(x.Signer); err != nil {
			return suspect{}, err
		}
	}
	if signer, ok := r.verify(x.signed, suspects); ok {
		return signer, nil
	}
	// A stranger's key with the same tag must not hide from a child that its own is unknown.
	if !slices.ContainsFunc(suspects, func(s suspect) bool { return s.rank != rankOffered }) {
		return suspect{}, r.early(x, r.unknown(x.signed))
	}
	return suspect{}, delegation.Reject(dns.RcodeBadSig, "the signature does not verify with key %d of %s", x.signed.KeyTag, x.Signer)
}

func (r *Receiver) unknown(signed *sig0.Signed) *delegation.Refusal {
	advice := "ask the parent's operator to add it"
	if r.Desk.Automatic() {
		advice = "bootstrap it with a self-signed UPDATE, or " + advice
	}
	return delegation.Reject(dns.RcodeBadKey, "key %d (%s) of %s is not known here; %s", signed.KeyTag, signed.Algorithm, signed.Signer, advice).
		WithEDE(rr.EDEKeyUnknown)
}

// early notes a refusal that would not hold once the message's key is trusted.
func (r *Receiver) early(x *exchange, refusal *delegation.Refusal) error {
	r.Memory.noteEarly(x.sent, reply{At: x.At.Unix(), Refusal: refusal})
	return refusal
}

// sponsored returns the one child that a registrar's message is about.
func (r *Receiver) sponsored(x *exchange) (dnsname.Name, error) {
	records := slices.Concat(x.request.Updates, x.request.Prerequisites)
	switch {
	case x.edits != nil:
		return dnsname.Root, delegation.Refuse("a registrar's key cannot change keys")
	case len(records) == 0:
		return dnsname.Root, delegation.Refuse("the UPDATE names no child")
	}
	child, listed := r.Keys.Sponsored(x.Signer, x.key, records[0].Name)
	if !listed {
		return child, delegation.Refuse("the registrar %s is not authorised for %s", x.Signer, records[0].Name)
	}
	for _, record := range x.request.Updates {
		if !record.Name.Within(child) {
			return child, delegation.Refuse("an UPDATE can change one delegation, but this has %s and %s", child, record.Name)
		}
	}
	return child, x.request.CheckScope(child)
}

// stillTrusted refuses an authentic message whose key has lost its standing since.
func (r *Receiver) stillTrusted(x *exchange) error {
	ring, err := r.Keys.RingIn(x.Signer, x.tenure)
	if err != nil {
		return err
	}
	state := ring.State(x.key)
	switch {
	case x.sent.registrar && state != childkey.Revoked:
		_, err := r.sponsored(x)
		return err
	case state != childkey.Trusted:
		return r.distrust(x.signed, ring, x.key)
	}
	return nil
}
