package bootstrap

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// sighting is one look at a child, and the offers in memory that it bears out.
type sighting struct {
	Evidence
	began  time.Time
	claims map[dnskey.Public]childkey.Offer
}

func (e Evidence) published() []dnskey.Public {
	var keys []dnskey.Public
	for _, report := range e.Servers {
		keys = append(keys, report.Keys...)
	}
	return keys
}

// visit moves a child's offers on. Unless a message asked for it, it contacts
// the child only for an offer that is due.
func (d *Desk) visit(ctx context.Context, child dnsname.Name, asked bool) error {
	// The tenure is read first, so that no move falls between it and the delegation.
	ring, err := d.Keys.Ring(ctx, child)
	if err != nil {
		return err
	}
	s := sighting{began: d.Keys.Now(), claims: map[dnskey.Public]childkey.Offer{}}
	offered := slices.ContainsFunc(ring.Keys, func(k childkey.Key) bool { return k.Offer != nil })
	due := slices.ContainsFunc(ring.Keys, func(k childkey.Key) bool { return validating(ring, k) && !s.began.Before(k.Offer.Next) })
	if !asked && !due {
		if offered { // for those that have run out
			_, err = d.Keys.Change(child, ring.Tenure, audit.Actor{}, func(*childkey.Ring, store.Tx) error { return nil })
		}
		return err
	}

	present, err := d.Present(ctx, child)
	var gone *delegation.Refusal
	switch {
	case errors.As(err, &gone):
	case err != nil:
		return err
	default:
		s.Evidence = d.Look(ctx, present)
		if same, err := d.stillIs(ctx, present, ring.Tenure); err != nil || !same {
			d.queue.push(datagrams, child) // to be looked at afresh
			return err
		}
	}
	for _, key := range s.published() {
		if claim, found := d.claims.Peek(claimKey(child, key)); found && s.began.Sub(claim.At) < claimLife {
			s.claims[key] = claim
		}
	}
	if !offered && len(s.claims) == 0 {
		return nil
	}
	return d.settle(child, ring, s)
}

func validating(ring *childkey.Ring, k childkey.Key) bool {
	return ring.State(k.Public) == childkey.Known && k.Offer.Stage == childkey.Validating
}

// stillIs reports whether a look that has just ended was at the present delegation.
func (d *Desk) stillIs(ctx context.Context, was delegation.Delegation, tenure uint64) (bool, error) {
	present, err := d.Present(ctx, was.Child())
	if gone := (*delegation.Refusal)(nil); errors.As(err, &gone) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	now, err := d.Keys.Tenure(ctx, was.Child())
	if err == nil {
		err = ctx.Err()
	}
	return now == tenure && present.Equal(was), err
}

func (d *Desk) settle(child dnsname.Name, ring *childkey.Ring, s sighting) error {
	actor := audit.Actor{Channel: audit.ByBootstrap, Who: child.String(), Proof: "a self-signed UPDATE"}
	// A rehearsal on this copy gives the audit entry its proof.
	if _, proof := d.apply(ring, s); proof != "" {
		actor.Proof += ", and " + proof
	}
	var settled []dnskey.Public
	ring, err := d.Keys.Change(child, ring.Tenure, actor, func(ring *childkey.Ring, _ store.Tx) error {
		settled, _ = d.apply(ring, s)
		return nil
	})
	if err != nil {
		return err
	}
	for key := range s.claims {
		d.claims.Remove(claimKey(child, key))
	}
	for _, key := range settled {
		if claim, found := d.claims.Peek(claimKey(child, key)); found && claim.At.Before(s.began) {
			d.claims.Remove(claimKey(child, key))
		}
		if k := ring.Find(key); k != nil {
			d.Decided(ring.Describe(child, *k))
		}
	}
	return nil
}

// apply is what a sighting does to a ring. It returns the keys that are no
// longer being validated, and the proof of those that are now trusted.
func (c Config) apply(ring *childkey.Ring, s sighting) (settled []dnskey.Public, proof string) {
	published := s.published()
	for _, key := range published {
		if claim, found := s.claims[key]; found {
			ring.Offer(key, claim)
		}
	}
	var validated []dnskey.Public
	var method childkey.Method
	for _, k := range ring.Keys {
		if !validating(ring, k) {
			continue
		}
		finding := c.Judge(s.Evidence, k.Public, k.Offer.Misses == maxMisses-1 && !ring.Now.Before(k.Offer.Next))
		k.Offer.Published = slices.Contains(published, k.Public) || k.Offer.Published && finding.Outcome == Unclear
		if k.Offer.At.After(s.began) && finding.Outcome != Proven {
			continue // it may have been published since; its own look is to come
		}
		next, done := c.Advance(*k.Offer, finding, s.Picture, ring.Now)
		if *k.Offer = next; done && len(validated) < childkey.MaxTrusted {
			validated, method, proof = append(validated, k.Public), finding.Method, finding.Reason
		}
		if done || next.Stage != childkey.Validating {
			settled = append(settled, k.Public)
		}
	}
	ring.Promote(validated, method, proof)
	return settled, proof
}
