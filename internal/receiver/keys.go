package receiver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/bootstrap"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/update"
	"github.com/zonecut/zonecut/rr"
)

// fromRegistrar goes on with a message that a registrar's key has signed, and
// that is about child unless there is an objection.
func (r *Receiver) fromRegistrar(ctx context.Context, x *exchange, child dnsname.Name, objection error) Verdict {
	ring, err := r.Keys.RingIn(x.Signer, 0)
	if err != nil {
		return x.with(Failed, err)
	}
	if ring.State(x.key) == childkey.Revoked {
		return x.with(Untrusted, r.early(x, r.distrust(x.signed, ring, x.key)))
	}
	x.sent.child, x.sent.registrar = child, true
	return r.once(ctx, x, func() (Verdict, error) {
		if objection != nil {
			return Verdict{}, objection
		}
		return r.submit(ctx, x)
	})
}

// fromChild goes on with a message that a key of the child's name has signed.
func (r *Receiver) fromChild(ctx context.Context, x *exchange, recorded bool) Verdict {
	ring, err := r.Keys.RingIn(x.Signer, 0) // a stranger's key is not worth finding the tenure
	if err == nil && recorded {
		ring, err = r.Keys.Ring(ctx, x.Signer)
	}
	offered, replace, selfSigned := update.Offered(x.edits)
	selfSigned = selfSigned && offered == x.key
	if err != nil {
		verdict := x.with(Failed, err)
		if !selfSigned {
			_ = r.early(x, verdict.Refusal)
		}
		return verdict
	}
	switch state := ring.State(x.key); {
	case state == childkey.Trusted:
	case !selfSigned:
		return x.with(Untrusted, r.early(x, r.distrust(x.signed, ring, x.key)))
	case state.Retired():
		return x.with(Untrusted, retired(x.signed, state))
	default:
		return r.offer(ctx, x, replace)
	}
	x.tenure = ring.Tenure
	return r.once(ctx, x, func() (Verdict, error) {
		if x.edits != nil {
			return r.roll(x, selfSigned)
		}
		if err := x.request.CheckScope(x.Signer); err != nil {
			return Verdict{}, err
		}
		return r.submit(ctx, x)
	})
}

// offer takes a self-signed UPDATE, which proves only that its sender has the key.
func (r *Receiver) offer(ctx context.Context, x *exchange, replace bool) Verdict {
	stage, err := r.Desk.Offer(ctx, bootstrap.Request{Child: x.Signer, Key: x.key, Replace: replace, Source: x.Source, Stream: x.Stream})
	if err != nil {
		return x.with(Untrusted, err)
	}
	x.Result, x.Detail = KeyOffered, fmt.Sprintf("key %d (%s), fingerprint %s", x.key.Tag(), x.key.Algorithm, childkey.Fingerprint(x.key))
	if stage == childkey.AwaitsOperator {
		x.Notice = delegation.Reject(dns.RcodeSuccess, "the key is noted; give the parent's operator its fingerprint, %s", childkey.Fingerprint(x.key)).
			WithEDE(rr.EDEManualBootstrap)
	}
	return x.Verdict
}

// roll applies a change of keys that a trusted key has signed.
func (r *Receiver) roll(x *exchange, selfSigned bool) (Verdict, error) {
	var before []dnskey.Public
	ring, err := r.Keys.Change(x.Signer, x.tenure, x.actor(), func(ring *childkey.Ring, tx store.Tx) error {
		before = ring.In(childkey.Trusted)
		switch {
		case !slices.Contains(before, x.key):
			return r.distrust(x.signed, ring, x.key)
		case !selfSigned && !r.Rollover:
			return delegation.Refuse("this parent does not roll keys by UPDATE; bootstrap the new key")
		// The request that bootstrapped the key could not be remembered, and
		// this may be it. It must not delete the keys that have come since.
		case selfSigned && len(x.edits) > 1 && !time.Unix(x.sent.inception, 0).After(ring.Find(x.key).Since.Add(r.Skew)):
			if len(before) > 1 {
				return delegation.Refuse("key %d is trusted already; to drop the other keys, delete each of them, or send this again in a few minutes", x.key.Tag())
			}
		default:
			if err := ring.Roll(x.key, x.edits); err != nil {
				return err
			}
		}
		return r.Memory.remember(x.sent, reply{At: x.At.Unix()})(tx)
	})
	if errors.Is(err, childkey.ErrTenure) {
		err = delegation.Refuse("%v", err)
	}
	if err != nil {
		return Verdict{}, err
	}
	x.Result = Unchanged
	if after := ring.In(childkey.Trusted); !slices.Equal(before, after) {
		x.Result, x.Detail = KeysChanged, "the trusted keys are now"
		for _, key := range after {
			x.Detail += fmt.Sprint(" ", key.Tag())
		}
	}
	return x.Verdict, nil
}

func retired(signed *sig0.Signed, state childkey.State) *delegation.Refusal {
	return delegation.Refuse("key %d of %s is %s, and cannot be bootstrapped again; make a new key", signed.KeyTag, signed.Signer, state).
		WithEDE(rr.EDEKeyValidationFailed)
}

// distrust is the reply to the holder of a key that is not trusted (section 9.2.1).
func (r *Receiver) distrust(signed *sig0.Signed, ring *childkey.Ring, key dnskey.Public) *delegation.Refusal {
	subject := fmt.Sprintf("key %d of %s", signed.KeyTag, signed.Signer)
	switch state := ring.State(key); state {
	case childkey.Known:
		offer := ring.Find(key).Offer
		if offer.Stage == childkey.AwaitsOperator {
			return delegation.Refuse("%s needs manual bootstrap: %s; give the parent's operator its fingerprint, %s",
				subject, offer.Reason, childkey.Fingerprint(key)).WithEDE(rr.EDEManualBootstrap)
		}
		return delegation.Refuse("%s is known, but not yet trusted: %s", subject, offer.Reason).WithEDE(rr.EDEKeyNotTrusted)
	case childkey.Failed:
		return delegation.Refuse("%s failed validation: %s", subject, ring.Find(key).Offer.Reason).WithEDE(rr.EDEKeyValidationFailed)
	case childkey.Suspended:
		code := rr.EDEKeyValidationFailed // waiting will not help
		if !r.Desk.Automatic() {
			code = rr.EDEManualBootstrap
		}
		return delegation.Refuse("%s is suspended, since someone else has moved or removed the delegation; "+
			"bootstrap it again, or ask the parent's operator to trust it", subject).WithEDE(code)
	case childkey.Revoked, childkey.Superseded:
		return retired(signed, state)
	default:
		return r.unknown(signed)
	}
}
