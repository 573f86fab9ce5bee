// Package parent is the one path by which a delegation changes: whoever proposes
// it, a change passes the same checks and leaves the same audit entry.
package parent

import (
	"context"
	"errors"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/store"
)

// Parent keeps the delegations of one zone.
type Parent struct {
	Zone   *live.Zone
	Policy delegation.Policy
	Now    func() time.Time
}

// Proposal asks for a change to one delegation.
type Proposal struct {
	Child dnsname.Name
	Actor audit.Actor
	// Plan returns the delegation that is wanted, given the present one, or a
	// *delegation.Refusal. It must not block, and may be called more than once.
	Plan func(z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error)
	// Receipt, if set, gives a write that is stored together with the outcome.
	Receipt func(Outcome) store.Write
}

// Outcome is the verdict on a proposal.
type Outcome struct {
	Change delegation.Change
	// Refusal is nil if the change was accepted.
	Refusal *delegation.Refusal
}

// Submit judges a proposal. The outcome, and the change if it was accepted, are
// on disk when it returns. After an error nothing has changed.
func (p *Parent) Submit(ctx context.Context, proposal Proposal) (Outcome, error) {
	if err := ctx.Err(); err != nil {
		return Outcome{}, err
	}
	var outcome Outcome
	err := p.Zone.Change(func(editor *live.Editor) (err error) {
		if outcome, err = p.judge(editor, proposal); err != nil {
			return err
		}
		if outcome.Refusal == nil {
			for _, edit := range outcome.Change.Diff() {
				editor.Put(edit.Name, edit.New)
			}
		}
		editor.Also(audit.Append(editor.Origin(), p.entry(proposal, outcome)))
		if proposal.Receipt != nil {
			editor.Also(proposal.Receipt(outcome))
		}
		return nil
	})
	return outcome, err
}

func (p *Parent) judge(z delegation.Zone, proposal Proposal) (Outcome, error) {
	present, err := delegation.Read(z, proposal.Child)
	outcome := Outcome{Change: delegation.Change{Before: present, After: present}}
	if err == nil {
		var wanted delegation.Delegation
		if wanted, err = proposal.Plan(z, present); err == nil {
			outcome.Change, err = p.Policy.Check(z, present, wanted)
		}
	}
	if errors.As(err, &outcome.Refusal) {
		err = nil
	}
	return outcome, err
}

func (p *Parent) entry(proposal Proposal, outcome Outcome) audit.Entry {
	entry := audit.Entry{
		Time: p.Now().UTC(), Child: proposal.Child, Actor: proposal.Actor, Verdict: audit.Applied,
		Before: audit.Lines(outcome.Change.Before), After: audit.Lines(outcome.Change.After),
	}
	if outcome.Refusal != nil {
		entry.Verdict, entry.Reason = audit.Refused, outcome.Refusal.Reason
	} else if outcome.Change.Empty() {
		entry.Verdict = audit.Unchanged
	}
	return entry
}
