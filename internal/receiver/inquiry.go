package receiver

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/rr"
)

// Inquire answers a KeyState inquiry (section 9.2.2). The reply is signed, or
// there is none (section 9.3). Whoever cannot sign with a key on record learns
// only that the key which signed is not one.
func (r *Receiver) Inquire(ctx context.Context, message Message) Verdict {
	now := r.Now()
	if refusal := r.admit(message, now); refusal != nil {
		return Verdict{Result: Limited, Refusal: refusal, Silent: true}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	ctx, leave, leading := r.Relay.Enter(ctx)
	if !leading {
		return r.relayInquiry(ctx, message, now)
	}
	defer leave()
	return r.inquire(ctx, message, now)
}

func (r *Receiver) inquire(ctx context.Context, message Message, now time.Time) Verdict {
	verdict := Verdict{At: now, KeyState: &rr.KeyState{State: rr.KeyStateMalformed}}
	signed, tag, err := parseInquiry(message.Wire)
	if err == nil {
		err = r.checkTime(signed, now)
	}
	if verdict.KeyState.KeyTag = tag; err != nil {
		verdict.KeyState.Text = err.Error()
		return verdict
	}
	verdict.Signer = signed.Signer
	if verdict.KeyState.State, verdict.KeyState.Text, err = r.keyState(ctx, signed, tag); err != nil {
		return tryAgain(signed, tag, now, err)
	}
	return verdict
}

func tryAgain(signed *sig0.Signed, tag uint16, now time.Time, cause error) Verdict {
	return Verdict{
		Result: Failed, Detail: cause.Error(), Signer: signed.Signer, At: now,
		KeyState: &rr.KeyState{KeyTag: tag, State: rr.KeyStateTryAgain, Text: "the parent cannot read its state at present"},
	}
}

func parseInquiry(wire []byte) (signed *sig0.Signed, tag uint16, err error) {
	signed, unsigned := sig0.Parse(wire)
	if unsigned == nil {
		wire = signed.Message()
	}
	query := new(dns.Msg)
	if err := query.Unpack(wire); err != nil {
		return nil, 0, err
	}
	option, _, err := rr.KeyStateOf(query)
	switch {
	case err != nil:
		return nil, 0, err
	case unsigned != nil:
		return nil, option.KeyTag, unsigned
	case option.State != rr.KeyStateInquiry:
		return nil, option.KeyTag, errors.New("the option's state is not that of an inquiry")
	case len(query.Question) == 1 && query.Question[0].Qtype == dns.TypeKEY:
		if name, err := dnsname.Parse(query.Question[0].Name); err == nil && name == signed.Signer {
			return signed, option.KeyTag, nil
		}
	}
	return nil, option.KeyTag, errors.New("the question must be for the signer's name and the type KEY")
}

func (r *Receiver) keyState(ctx context.Context, signed *sig0.Signed, tag uint16) (rr.KeyStateCode, string, error) {
	const notYours = "only a trusted key may ask about another"
	suspects, err := r.suspects(signed)
	if err != nil {
		return 0, "", err
	}
	signer, verified := r.verify(signed, suspects)
	switch {
	case tag != signed.KeyTag && (!verified || !signer.recorded):
		return rr.KeyStateMalformed, notYours, nil
	case !verified:
		return rr.KeyStateUnknown, "", nil
	case !signer.recorded:
		return rr.KeyStateTrusted, "as a registrar's key", nil
	}
	ring, err := r.Keys.Ring(ctx, signed.Signer)
	if err != nil {
		return 0, "", err
	}
	key := signer.key
	if tag != signed.KeyTag {
		if ring.State(key) != childkey.Trusted {
			return rr.KeyStateMalformed, notYours, nil
		}
		key = dnskey.Public{}
		for _, k := range ring.Keys {
			if k.Public.Tag() == tag && ring.State(key) != childkey.Trusted {
				key = k.Public
			}
		}
	}
	code, text := stateCode(ring, key)
	return code, text, nil
}

func stateCode(ring *childkey.Ring, key dnskey.Public) (rr.KeyStateCode, string) {
	switch state := ring.State(key); state {
	case childkey.Trusted:
		return rr.KeyStateTrusted, ""
	case childkey.Known:
		offer := ring.Find(key).Offer
		if offer.Stage == childkey.AwaitsOperator {
			return rr.KeyStateManual, offer.Reason + "; give the parent's operator the fingerprint " + childkey.Fingerprint(key)
		}
		return rr.KeyStateBootstrapping, offer.Reason
	case childkey.Failed:
		return rr.KeyStateFailed, ring.Find(key).Offer.Reason
	case childkey.Suspended:
		return rr.KeyStateInvalid, "suspended, since someone else has moved or removed the delegation; it can be bootstrapped again"
	case childkey.Revoked, childkey.Superseded, childkey.Withdrawn:
		return rr.KeyStateRefused, string(state) + "; make a new key"
	default:
		return rr.KeyStateUnknown, ""
	}
}
