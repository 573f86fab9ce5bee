package receiver

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/store"
)

// wayBack is the part of the patience that is left for the leader's verdict to reach the replica.
const wayBack = 500 * time.Millisecond

// Relayed judges a message that another replica has admitted.
func (r *Receiver) Relayed(ctx context.Context, message Message) Verdict {
	r.init(r.Rates)
	ctx, cancel := context.WithTimeout(ctx, patience-wayBack)
	defer cancel()
	if message.Inquiry {
		return r.inquire(ctx, message, r.Now())
	}
	r.Memory.takeOver(message.Early)
	return r.judge(ctx, message, r.Now())
}

func (m Message) stranger() fleet.Stranger { return fleet.Stranger{Source: m.Source, Stream: m.Stream} }

// relay is a follower's part. It never accepts a message, but turns down what it
// can, so that forgeries and replays cost the fleet's store nothing.
func (r *Receiver) relay(ctx context.Context, message Message, now time.Time) Verdict {
	x, err := r.open(message, now)
	if err != nil {
		return x.with(Malformed, err)
	}
	signer, err := r.authenticate(x)
	if refusal, ok := errors.AsType[*delegation.Refusal](err); err != nil && (!ok || refusal.Rcode != dns.RcodeBadKey) {
		return x.with(Unauthenticated, err)
	}
	if x.key = signer.key; err != nil || signer.rank != rankTrusted {
		// The leader may know the key, and must know the message before it trusts the key.
		verdict, failure := r.Relay.AskForStranger(ctx, message.stranger(), message)
		switch {
		case failure == nil:
			return verdict
		case err != nil:
			return x.with(Unauthenticated, err)
		case errors.Is(failure, fleet.ErrBusy):
			verdict = x.with(Limited, delegation.Refuse("%v; try again later", failure).WithEDE(dns.ExtendedErrorCodeBlocked))
		default:
			verdict = x.unreached(failure)
		}
		r.Memory.noteEarly(x.sent, reply{At: now.Unix(), Refusal: verdict.Refusal})
		return verdict
	}
	if signer.registrar {
		if child, err := r.sponsored(x); err == nil {
			x.sent.child, x.sent.registrar = child, true
		}
	}
	return r.relayAuthentic(ctx, x)
}

func (r *Receiver) relayAuthentic(ctx context.Context, x *exchange) Verdict {
	x.Authentic = true
	leave, verdict, fresh := r.fresh(ctx, x, &r.Memory.relaying)
	if !fresh {
		return verdict
	}
	defer leave()
	if !r.child.Allow(x.sent.account, x.At) {
		return x.with(Limited, r.Memory.turnAway(x.sent))
	}
	// No replica may take, after this message, one that has failed here.
	if r.Memory.unsavedFloor(x.sent.account) != 0 {
		if r.Memory.SaveFloors(); r.Memory.unsavedFloor(x.sent.account) != 0 {
			r.Memory.forbid(x.sent)
			return x.unreached(errors.New("an earlier failure cannot be recorded"))
		}
	}
	x.Early = r.Memory.handOver(x.Signer, x.At)
	verdict, err := r.Relay.Ask(ctx, x.Message)
	// The next leader knows what the last one did with it.
	for errors.Is(err, store.ErrUncertain) && ctx.Err() == nil {
		verdict, err = r.Relay.Ask(ctx, x.Message)
	}
	if err != nil {
		r.Memory.forbid(x.sent)
		return x.unreached(err)
	}
	return verdict
}

func (x *exchange) unreached(cause error) Verdict {
	verdict := x.with(Failed, cause)
	verdict.Refusal = delegation.Reject(dns.RcodeServerFailure, "this server cannot reach the parent's store; sign and send it again later").
		WithEDE(dns.ExtendedErrorCodeNotReady)
	return verdict
}

func (r *Receiver) relayInquiry(ctx context.Context, message Message, now time.Time) Verdict {
	signed, tag, err := parseInquiry(message.Wire)
	if err != nil || r.checkTime(signed, now) != nil {
		return r.inquire(ctx, message, now) // which says why, and reads nothing
	}
	message.Inquiry = true
	verdict, err := r.Relay.AskForStranger(ctx, message.stranger(), message)
	if err != nil {
		return tryAgain(signed, tag, now, err)
	}
	return verdict
}
