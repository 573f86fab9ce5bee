// Package parentview asks each of a parent's own servers, past every cache, what
// it holds for a child. DS and DELEG are validated where the parent is signed.
package parentview

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

// Answer is what one address of the parent said.
type Answer struct {
	Addr netip.Addr
	Held delegation.Delegation
	// NSHidden is set if it serves the child too, and so shows no NS and glue.
	NSHidden bool
	Err      error
}

// View is what a parent's servers hold for a child.
type View struct {
	Parent dnsname.Name
	State  validate.State
	// Held is the delegation, with the parent's TTLs. It has no records if the
	// name is not delegated, and no NS and glue if every server hides them.
	Held     delegation.Delegation
	NSHidden bool
	// Hosting lists the servers that do, because they serve the child too.
	Hosting []netip.Addr
	// Lag, unless it is empty, names two servers that differ. Held is then that of the first.
	Lag string
	// Failed are the servers that gave no usable answer, less those that this
	// host can never ask: the unroutable and the guarded.
	Failed []Answer
}

// Delegated reports whether the parent has a cut at the child's name.
func (v View) Delegated() bool { return v.NSHidden || len(v.Held.Names()) > 0 }

// Look asks all servers of child's parent. It fails unless one of them answers.
func Look(ctx context.Context, r *resolver.Resolver, child dnsname.Name) (View, error) {
	parent, err := r.Parent(ctx, child, resolver.Options{})
	if err != nil {
		return View{}, fmt.Errorf("cannot find the parent's servers: %w", err)
	}
	answers := make([]Answer, len(parent.Servers))
	var all sync.WaitGroup
	for i, server := range parent.Servers {
		all.Go(func() {
			published, err := r.Published(ctx, parent, server.Addr)
			answers[i] = Answer{Addr: server.Addr, Held: held(child, published.Sets), NSHidden: published.NSHidden, Err: err}
		})
	}
	all.Wait()
	view, err := Combine(answers)
	view.Parent, view.State = parent.Zone, parent.State
	return view, err
}

func held(child dnsname.Name, sets validate.Section) delegation.Delegation {
	d := delegation.New(child)
	for _, set := range sets {
		if !set.Empty() && delegation.Holds(child, set.Name, set.Type) {
			ttl := set.TTL
			for _, sig := range set.Sigs { // which nobody on the path can lower
				ttl = max(ttl, sig.TTL)
			}
			d = d.With(set.Name, zone.NewRRset(zone.Of(set.Type), ttl, set.Rdata...))
		}
	}
	return d
}

// Combine makes one view of the servers' answers. TTLs are not compared.
func Combine(answers []Answer) (View, error) {
	var view View
	var first *Answer
	cause := errors.New("it has none")
	for i, answer := range answers {
		switch {
		case answer.Err == nil:
			if first == nil || first.NSHidden && !answer.NSHidden {
				first = &answers[i]
			}
		case errors.Is(answer.Err, reach.ErrUnroutable), errors.Is(answer.Err, reach.ErrGuarded):
			cause = answer.Err
		default:
			view.Failed = append(view.Failed, answer)
		}
	}
	if first == nil {
		if len(view.Failed) > 0 {
			cause = view.Failed[0].Err
		}
		return view, fmt.Errorf("no server of the parent answers: %w", cause)
	}
	view.Held, view.NSHidden = first.Held, first.NSHidden
	for _, answer := range answers {
		other := answer.Held
		if answer.NSHidden {
			other, view.Hosting = drift.WithNS(other, view.Held), append(view.Hosting, answer.Addr)
		}
		if answer.Err == nil && !drift.Same(view.Held, other) {
			view.Lag = fmt.Sprintf("%s and %s", first.Addr, answer.Addr)
		}
	}
	return view, nil
}
