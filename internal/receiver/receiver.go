// Package receiver is the UPDATE Receiver of
// draft-ietf-dnsop-delegation-mgmt-via-ddns: it authenticates a child's message,
// and hands it to the parent at most once.
//
// A message meets the cheap checks first. Until its signature is verified it
// costs its sender's allowance only, and writes nothing. Unless its key is
// trusted, it touches nothing that the child's own messages need.
package receiver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/bootstrap"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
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
	// Rollover lets a trusted key change its child's keys (section 9.6).
	Rollover bool
	// MaxWaiting is how many messages of one child may wait for their turn.
	MaxWaiting int
	Rates      Rates
}

// DefaultConfig just admits nsupdate, which signs for 300 s either side of now.
func DefaultConfig() Config {
	return Config{Window: 600 * time.Second, Skew: 10 * time.Second, Rollover: true, MaxWaiting: 16, Rates: defaultRates()}
}

// patience leaves a reply the time to arrive within the sender's five seconds (section 8.4).
const patience = 4500 * time.Millisecond

// Receiver takes the UPDATEs for one parent zone.
type Receiver struct {
	Config
	Origin dnsname.Name
	Parent *parent.Parent
	Keys   *childkey.Registry
	Desk   *bootstrap.Desk
	Memory *Memory
	// Name and Key sign the replies.
	Name dnsname.Name
	Key  *dnskey.Private
	Now  func() time.Time
	// Relay leads to the Relayed of the fleet's leader. It is nil for a server on its own.
	Relay *fleet.Topic[Message, Verdict]
	Turns *Turns

	limits
}

// Message is a message as it arrived.
type Message struct {
	Wire   []byte
	Source netip.Addr
	// Stream is set for TCP and TLS, where Source is not forged.
	Stream bool
	// Inquiry tells the leader that it is no UPDATE.
	Inquiry bool
	// Early tells the leader what a follower refused of this signer's before its key was trusted.
	Early []EarlyRefusal
}

// Result sums up a Verdict, for metrics.
type Result string

// The results.
const (
	Applied         Result = "applied"
	Queued          Result = "queued"
	Unchanged       Result = "unchanged"
	Held            Result = "held"
	DryRun          Result = "dry_run"
	KeyOffered      Result = "key_offered"
	KeysChanged     Result = "keys_changed"
	Untrusted       Result = "untrusted"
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
	// Notice is an extended error to go with NOERROR, and KeyState the answer to an inquiry.
	Notice   *delegation.Refusal
	KeyState *rr.KeyState
	// Silent is set if the message gets no reply.
	Silent bool
	// Signer is the name that the message claims, if it claims one.
	Signer dnsname.Name
	// Authentic is set once the signature has been verified, with a trusted key.
	Authentic bool
	// Detail is for the operator alone: the change, or the cause of a failure.
	Detail string
	// At dates the reply's signature, so that a retransmission gets the same.
	// It is zero when the reply is not worth a signature.
	At time.Time
}

// exchange is an UPDATE on its way to a verdict.
type exchange struct {
	Message
	Verdict
	signed  *sig0.Signed
	request update.Request
	sent    identity
	// edits are set for a change of keys.
	edits []childkey.Edit
	// key is the one that signed, and tenure the one that it is trusted for.
	key    dnskey.Public
	tenure uint64
}

// Handle judges a message, and applies it if it passes. NOERROR means on disk.
func (r *Receiver) Handle(ctx context.Context, message Message) Verdict {
	now := r.Now()
	if refusal := r.admit(message, now); refusal != nil {
		return Verdict{Result: Limited, Refusal: refusal}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	ctx, leave, leading := r.Relay.Enter(ctx)
	if !leading {
		return r.relay(ctx, message, now)
	}
	defer leave()
	return r.judge(ctx, message, now)
}

func (r *Receiver) open(message Message, now time.Time) (x *exchange, err error) {
	x = &exchange{Message: message, Verdict: Verdict{At: now}}
	if x.signed, x.request, err = r.parse(message.Wire); x.signed != nil {
		x.Signer, x.sent = x.signed.Signer, identify(x.signed, now)
	}
	return x, err
}

func (r *Receiver) judge(ctx context.Context, message Message, now time.Time) Verdict {
	x, err := r.open(message, now)
	if err != nil {
		return x.with(Malformed, err)
	}
	signer, err := r.authenticate(x)
	if err != nil {
		return x.with(Unauthenticated, err)
	}
	x.key = signer.key
	if signer.registrar {
		child, err := r.sponsored(x)
		if err == nil || !signer.recorded { // else it may be a child in its own right
			return r.fromRegistrar(ctx, x, child, err)
		}
	}
	return r.fromChild(ctx, x, signer.recorded)
}

// fresh reports whether an authentic message is new, and else gives its verdict.
// Copies of a new one wait until leave is called.
func (r *Receiver) fresh(ctx context.Context, x *exchange, at *gate) (leave func(), verdict Verdict, fresh bool) {
	leave, entered := at.enter(ctx, x.sent, r.MaxWaiting)
	if !entered {
		// Any reply but the original's could be untrue.
		x.Silent = true
		return nil, x.with(Limited, delegation.Refuse("copies of it are already waiting for its outcome")), false
	}
	earlier, found, err := r.Memory.recall(x.sent, r.Skew)
	if err == nil && !found {
		return leave, verdict, true
	}
	if leave(); err != nil {
		return nil, x.with(Limited, err), false
	}
	x.Result, x.Refusal, x.At = Replayed, earlier.Refusal, time.Unix(earlier.At, 0)
	return nil, x.Verdict, false
}

// once runs work for an authentic message that is new, within its account's
// allowance and in its turn. The work stores the reply, unless it fails.
func (r *Receiver) once(ctx context.Context, x *exchange, work func() (Verdict, error)) Verdict {
	x.Authentic = true
	leave, verdict, fresh := r.fresh(ctx, x, &r.Memory.gate)
	if !fresh {
		return verdict
	}
	defer leave()
	if !r.child.Allow(x.sent.account, x.At) {
		return x.with(Limited, r.Memory.turnAway(x.sent))
	}
	if done, ok := r.Memory.gate.turn(ctx, x.sent.account, r.MaxWaiting); ok {
		defer done()
		concluded, err := work()
		if err == nil {
			return concluded
		}
		verdict = x.with(Refused, err)
	} else {
		verdict = x.with(Limited, delegation.Refuse("other UPDATEs for %s are still being checked, and %d may wait (the parent's option max_in_flight); "+
			"wait, then sign and send it again", x.sent.child, r.MaxWaiting).WithEDE(dns.ExtendedErrorCodeBlocked))
	}
	r.Memory.conclude(x.sent, reply{At: x.At.Unix(), Refusal: verdict.Refusal}, audit.Append(r.Origin, audit.Entry{
		Time: r.Now().UTC(), Child: cmp.Or(x.sent.child, x.Signer), Actor: x.actor(), Verdict: audit.Refused,
		Reason: verdict.Refusal.Reason, Before: []string{}, After: []string{},
	}))
	return verdict
}

func (x *exchange) actor() audit.Actor {
	proof := fmt.Sprintf("SIG(0) by key %d (%s) of %s", x.key.Tag(), x.key.Algorithm, x.Signer)
	if x.sent.registrar {
		proof += ", a registrar"
	}
	return audit.Actor{Channel: audit.ByUpdate, Who: x.Source.String(), Proof: proof}
}

// submit proposes a change to the delegation.
func (r *Receiver) submit(ctx context.Context, x *exchange) (Verdict, error) {
	proposal := parent.Proposal{
		Child: x.sent.child, Actor: x.actor(), Foreign: x.sent.registrar,
		Warrant: &parent.Warrant{Message: x.Wire, Key: x.key},
		Plan: func(z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error) {
			// The live checks take seconds, in which the key may have been revoked.
			if err := r.stillTrusted(x); err != nil {
				return present, err
			}
			return r.plan(x.request, z, present)
		},
		Receipt: func(outcome parent.Outcome) store.Write {
			return r.Memory.remember(x.sent, reply{At: x.At.Unix(), Refusal: outcome.Refusal})
		},
	}
	if !x.sent.registrar {
		tenure := parent.Tenure(x.tenure)
		proposal.Tenure = &tenure
	}
	outcome, err := r.Parent.Submit(ctx, proposal)
	if err != nil {
		return Verdict{}, err
	}
	x.Result, x.Refusal, x.Detail = cmp.Or(results[outcome.Verdict], Refused), outcome.Refusal, outcome.Change.String()
	if outcome.ID != "" {
		x.Detail += " (change " + outcome.ID + ")"
	}
	return x.Verdict, nil
}

// Uphold implements parent.Guarantor. It judges all that can change while a
// message is held, but for its signature's time.
func (r *Receiver) Uphold(held parent.Proposal, z delegation.Zone, present delegation.Delegation) error {
	x, err := r.open(Message{Wire: held.Warrant.Message}, r.Now())
	if err != nil {
		return err
	}
	x.key, x.tenure, x.sent.registrar = held.Warrant.Key, uint64(*held.Tenure), held.Foreign
	if err = r.stillTrusted(x); err == nil {
		_, err = r.plan(x.request, z, present)
	}
	return err
}

var results = map[audit.Verdict]Result{
	audit.Applied: Applied, audit.Queued: Queued, audit.Unchanged: Unchanged, audit.Held: Held, audit.DryRun: DryRun,
}

// with ends a verdict in a refusal, or in a failure if err is none.
func (v Verdict) with(result Result, err error) Verdict {
	if v.Result = result; !errors.As(err, &v.Refusal) {
		v.Result, v.Detail = Failed, err.Error()
		v.Refusal = delegation.Reject(dns.RcodeServerFailure, "the parent could not check or store the change in time; send it again later")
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
