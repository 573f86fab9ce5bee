// Package receiver is the UPDATE Receiver of
// draft-ietf-dnsop-delegation-mgmt-via-ddns: it authenticates a child's message,
// and hands it to the parent at most once.
//
// A message meets the cheap checks first. Until its signature is verified it
// costs its sender's allowance only, and writes nothing.
package receiver

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/update"
	"github.com/zonecut/zonecut/rr"
)

// MaxSkew is the most clock skew that can be allowed.
const MaxSkew = 5 * time.Minute

// Config is a receiver's policy.
type Config struct {
	// Window is the longest that a signature may be valid for, and Skew how far
	// the sender's clock may be off.
	Window, Skew time.Duration
	AllowDELEG   bool
	Rates        Rates
}

// DefaultConfig just admits nsupdate, which signs for 300 s either side of now.
func DefaultConfig() Config {
	return Config{Window: 600 * time.Second, Skew: 10 * time.Second, Rates: defaultRates()}
}

// Keys gives the keys that may speak for a name.
type Keys interface {
	Keys(owner dnsname.Name) []dnskey.Public
}

// Receiver takes the UPDATEs for one parent zone.
type Receiver struct {
	Config
	Origin dnsname.Name
	Parent *parent.Parent
	Keys   Keys
	Memory *Memory
	// Name and Key sign the replies.
	Name dnsname.Name
	Key  *dnskey.Private
	Now  func() time.Time

	limits
}

// Message is a message as it arrived.
type Message struct {
	Wire   []byte
	Source netip.Addr
	// Stream is set for TCP and TLS, where Source is not forged.
	Stream bool
}

// Result sums up a Verdict, for metrics.
type Result string

// The results.
const (
	Applied         Result = "applied"
	Unchanged       Result = "unchanged"
	Refused         Result = "refused"
	Replayed        Result = "replayed"
	Malformed       Result = "malformed"
	Unauthenticated Result = "unauthenticated"
	Limited         Result = "limited"
	Failed          Result = "failed"
)

// Verdict is what became of a message.
type Verdict struct {
	Result Result
	// Refusal is nil for NOERROR.
	Refusal *delegation.Refusal
	// Signer is the name that the message claims, if it claims one.
	Signer dnsname.Name
	// Authentic is set once the signature has been verified.
	Authentic bool
	// Detail is for the operator alone: the change, or the cause of a failure.
	Detail string
	// At dates the reply's signature, so that a retransmission gets the same.
	// It is zero when the reply is not worth a signature.
	At time.Time
}

// Handle judges a message, and applies it if it passes. NOERROR means on disk.
func (r *Receiver) Handle(ctx context.Context, message Message) Verdict {
	now := r.Now()
	if refusal := r.admit(message, now); refusal != nil {
		return Verdict{Result: Limited, Refusal: refusal}
	}
	verdict := Verdict{At: now}
	signed, request, err := r.parse(message.Wire)
	if signed != nil {
		verdict.Signer = signed.Signer
	}
	if err != nil {
		return verdict.with(Malformed, err)
	}
	key, err := r.authenticate(signed, request, now)
	if err != nil {
		return verdict.with(Unauthenticated, err)
	}
	verdict.Authentic = true

	defer r.Memory.lock(signed.Signer)()
	sent := identify(signed, now)
	earlier, found, err := r.Memory.recall(sent)
	switch {
	case err != nil:
		return verdict.with(Limited, err)
	case found:
		verdict.Result, verdict.Refusal, verdict.At = Replayed, earlier.Refusal, time.Unix(earlier.At, 0)
		return verdict
	case !r.child.Allow(signed.Signer, now):
		return verdict.with(Limited, r.Memory.turnAway(sent))
	}

	outcome, err := r.Parent.Submit(ctx, parent.Proposal{
		Child: signed.Signer,
		Actor: audit.Actor{
			Channel: audit.ByUpdate, Who: message.Source.String(),
			Proof: fmt.Sprintf("SIG(0) by key %d (%s) of %s", key.Tag(), key.Algorithm, signed.Signer),
		},
		Plan: func(z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error) {
			return r.plan(request, z, present)
		},
		Receipt: func(outcome parent.Outcome) store.Write {
			return r.Memory.remember(sent, reply{At: now.Unix(), Refusal: outcome.Refusal})
		},
	})
	switch {
	case err != nil:
		r.Memory.forbid(sent)
		return verdict.with(Failed, err)
	case outcome.Refusal != nil:
		return verdict.with(Refused, outcome.Refusal)
	case outcome.Change.Empty():
		verdict.Result = Unchanged
	default:
		verdict.Result, verdict.Detail = Applied, outcome.Change.String()
	}
	return verdict
}

// with ends a verdict in a refusal, or in a failure if err is none.
func (v Verdict) with(result Result, err error) Verdict {
	if v.Result = result; !errors.As(err, &v.Refusal) {
		v.Result, v.Detail = Failed, err.Error()
		v.Refusal = delegation.Reject(dns.RcodeServerFailure, "the parent could not store the change, and nothing has changed; send it again later")
	}
	return v
}

// parse reads the part of the message that the signature covers.
func (r *Receiver) parse(wire []byte) (*sig0.Signed, update.Request, error) {
	signed, err := sig0.Parse(wire)
	if errors.Is(err, sig0.ErrUnsigned) {
		return nil, update.Request{}, delegation.Refuse("the UPDATE has no SIG(0) signature; sign it with the child's key, as `nsupdate -k` does")
	}
	message := new(dns.Msg)
	if err == nil {
		err = message.Unpack(signed.Message())
	}
	if err != nil {
		return signed, update.Request{}, delegation.Reject(dns.RcodeFormatError, "%v", err)
	}
	request, err := update.Parse(message, r.Origin)
	return signed, request, err
}

// maxKeysTried bounds the work when a name's keys share a tag.
const maxKeysTried = 2

func (r *Receiver) authenticate(signed *sig0.Signed, request update.Request, now time.Time) (dnskey.Public, error) {
	if err := signed.CheckTime(now, r.Window, r.Skew); err != nil {
		code := dns.ExtendedErrorCodeOther
		if errors.Is(err, sig0.ErrExpired) {
			code = dns.ExtendedErrorCodeSignatureExpired
		} else if errors.Is(err, sig0.ErrNotYetValid) {
			code = dns.ExtendedErrorCodeSignatureNotYetValid
		}
		return dnskey.Public{}, delegation.Reject(dns.RcodeBadTime, "%v", err).WithEDE(code)
	}
	keys := slices.DeleteFunc(slices.Clone(r.Keys.Keys(signed.Signer)), func(key dnskey.Public) bool {
		return key.Algorithm != signed.Algorithm || key.Tag() != signed.KeyTag
	})
	if len(keys) == 0 {
		return dnskey.Public{}, delegation.Reject(dns.RcodeBadKey, "key %d (%s) of %s is not known here; ask the parent's operator to add it",
			signed.KeyTag, signed.Algorithm, signed.Signer).WithEDE(rr.EDEKeyUnknown)
	}
	if err := request.CheckScope(signed.Signer); err != nil {
		return dnskey.Public{}, err
	}
	for _, key := range keys[:min(len(keys), maxKeysTried)] {
		if signed.Verify(key) == nil {
			return key, nil
		}
	}
	return dnskey.Public{}, delegation.Reject(dns.RcodeBadSig, "the signature does not verify with key %d of %s", signed.KeyTag, signed.Signer)
}

func (r *Receiver) plan(request update.Request, z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error) {
	if err := request.CheckPrerequisites(z); err != nil {
		return present, err
	}
	wanted := request.Apply(present)
	if !r.AllowDELEG && wanted.DELEG() != present.DELEG() {
		return present, delegation.Refuse("this parent does not let children change DELEG records; its operator can, or can set allow_deleg")
	}
	return wanted, nil
}
