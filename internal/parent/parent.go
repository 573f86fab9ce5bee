// Package parent is the one path by which a delegation changes: whoever proposes
// it, and wherever it goes, a change passes the same checks and leaves the same
// audit entry.
//
// A change is accepted only against the very delegation that it was checked
// against, and only once it is on disk: in the live zone, at the other primary,
// or in the webhook's queue.
package parent

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
)

// Tenure rises whenever a delegation is removed, or moved by anyone but the child.
type Tenure = tenure.Tenure

// Checker asks a child's servers whether a change would work. Its verdict
// against one is a *delegation.Refusal.
type Checker interface {
	Check(context.Context, delegation.Change, probe.LeftOut) error
}

// Parent keeps the delegations of one zone, under one configuration.
type Parent struct {
	Ledger *Ledger
	Target Target
	Policy delegation.Policy
	// Checker is nil if children are never contacted.
	Checker Checker
	Review  Review
	Now     func() time.Time
}

// Proposal asks for a change to one delegation.
type Proposal struct {
	Child dnsname.Name
	Actor audit.Actor
	// Plan returns the delegation that is wanted, given the present one, or a
	// *delegation.Refusal. It must not block, and may be called more than once.
	Plan func(z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error)
	// Receipt, if set, gives a write that is stored together with the outcome.
	// Before a change is sent to another primary, one is stored with the verdict
	// Unconfirmed, which stays if the answer never comes.
	Receipt func(Outcome) store.Write
	// Hold, if set, is why this change waits for approval whatever the settings.
	Hold string
	// Tenure, if set, refuses the proposal unless the child's is still this.
	Tenure *Tenure
	// Foreign is set if someone other than the child proposes, such as a
	// registrar. A change of servers then ends the child's tenure.
	Foreign bool
	// LeftOut goes to the Checker, also when a held change is approved.
	LeftOut probe.LeftOut
	// Warrant is set for a signed message, and is kept while the change is held.
	Warrant *Warrant

	approved bool
}

// Outcome is the verdict on a proposal.
type Outcome struct {
	Change  delegation.Change
	Verdict audit.Verdict
	// Refusal is nil if the change was accepted: applied, queued or unchanged.
	Refusal *delegation.Refusal
	// ID names a change that is held or queued.
	ID string
}

func (o Outcome) refused(refusal *delegation.Refusal) Outcome {
	return Outcome{Change: o.Change, Verdict: audit.Refused, Refusal: refusal}
}

// Origin returns the zone's name.
func (p *Parent) Origin() dnsname.Name { return p.Ledger.origin }

// Store returns the store that receipts are written to.
func (p *Parent) Store() store.Store { return p.Ledger.store }

// Remote reports whether changes go to another primary or a webhook.
func (p *Parent) Remote() bool {
	_, local := p.Target.(Live)
	return !local
}

// Present returns a child's delegation, with what is accepted but not yet
// published, or a *delegation.Refusal if there is none.
func (p *Parent) Present(ctx context.Context, child dnsname.Name) (delegation.Delegation, error) {
	names, err := p.Target.present(ctx, p.Ledger)
	if err != nil {
		return delegation.New(child), err
	}
	return delegation.Read(names, child)
}

// Children lists up to limit delegated names that follow after in canonical
// order. The root comes before all.
func (p *Parent) Children(ctx context.Context, after dnsname.Name, limit int) ([]dnsname.Name, error) {
	names, err := p.Target.present(ctx, p.Ledger)
	if err != nil {
		return nil, err
	}
	var children []dnsname.Name
	for child := range names.Children(after) {
		if len(children) >= limit {
			break
		}
		children = append(children, child)
	}
	return children, nil
}

// History returns what others have done to a child's delegation. It fails while
// the zone cannot be read, since a move might go unseen.
func (p *Parent) History(ctx context.Context, child dnsname.Name) (tenure.Record, error) {
	if p.Remote() {
		if _, err := p.Target.present(ctx, p.Ledger); err != nil {
			return tenure.Record{}, err
		}
	}
	return p.Ledger.history(child)
}

// Tenure returns a child's present tenure. A name that is not delegated has one too.
func (p *Parent) Tenure(ctx context.Context, child dnsname.Name) (Tenure, error) {
	record, err := p.History(ctx, child)
	return record.Tenure, err
}

// DSRemovedByOperator returns when someone other than the child last removed its DS RRset.
func (p *Parent) DSRemovedByOperator(ctx context.Context, child dnsname.Name) (time.Time, bool, error) {
	record, err := p.History(ctx, child)
	return record.DSRemoved, !record.DSRemoved.IsZero(), err
}

// maxRounds bounds how often a proposal is judged while its delegation keeps changing.
const maxRounds = 5

var (
	errUnchecked = errors.New("the change has not been checked against this delegation")
	errOvertaken = errors.New("the delegation changed before the change arrived")
)

// Submit judges a proposal. The outcome, and the change if it was accepted, are
// on disk when it returns. After an error nothing has changed.
func (p *Parent) Submit(ctx context.Context, proposal Proposal) (Outcome, error) {
	if err := ctx.Err(); err != nil {
		return Outcome{}, err
	}
	c := &docket{Parent: p, Proposal: proposal}
	defer c.release()
	for c.round = 1; ; c.round++ {
		err := c.commit(ctx)
		switch {
		case err == nil:
			return c.outcome, nil
		case errors.Is(err, errUnchecked):
			// No lock is held meanwhile, so a slow child delays nobody.
			c.checked, c.objection = c.outcome.Change, nil
			if err := p.Checker.Check(ctx, c.checked, c.LeftOut); err != nil && !errors.As(err, &c.objection) {
				return Outcome{}, err
			}
		case !errors.Is(err, errOvertaken):
			return Outcome{}, err
		}
	}
}

// docket is a proposal on its way to a verdict.
type docket struct {
	*Parent
	Proposal
	round int
	// checked is the change that the Checker saw last, and objection its verdict.
	checked   delegation.Change
	objection *delegation.Refusal
	// reserved is set once it counts toward the limit of held changes.
	reserved bool

	outcome Outcome
	// holding stores the change, if the outcome is that it is held.
	holding store.Write
}

func (c *docket) commit(ctx context.Context) error {
	unlock, err := c.Ledger.lock(ctx, c.Child)
	if err != nil {
		return err
	}
	defer unlock()
	return c.Target.commit(ctx, c)
}

// decide sets the outcome against one state of the zone, in which the target
// keeps the delegation until the outcome is stored. It reports whether the
// change is to be made.
func (c *docket) decide(z delegation.Zone) (accepted bool, err error) {
	c.outcome, c.holding = Outcome{Verdict: audit.Applied}, nil
	switch err = c.judge(z); {
	case err != nil:
	case c.outcome.Change.Empty():
		c.outcome.Verdict = audit.Unchanged
	case c.Review.DryRun:
		c.outcome.Verdict = audit.DryRun
		c.outcome.Refusal = delegation.Refuse("dry run: the change passes every check, but this parent applies none")
	case !c.approved && (c.Review.Hold || c.Hold != ""):
		err = c.hold()
	}
	if refusal := (*delegation.Refusal)(nil); errors.As(err, &refusal) {
		c.outcome, err = c.outcome.refused(refusal), nil
	}
	return err == nil && c.outcome.Verdict == audit.Applied, err
}

func (c *docket) judge(z delegation.Zone) error {
	present, err := delegation.Read(z, c.Child)
	c.outcome.Change = delegation.Change{Before: present, After: present}
	if err != nil {
		return err
	}
	if err := c.checkTenure(); err != nil {
		return err
	}
	wanted, err := c.Plan(z, present)
	if err != nil {
		return err
	}
	change, err := c.Policy.Check(z, present, wanted)
	if c.outcome.Change = change; err != nil || change.Empty() {
		return err
	}
	if err := c.Target.admits(change); err != nil {
		return err
	}
	checked := c.Checker == nil || change.Before.Equal(c.checked.Before) && change.After.Equal(c.checked.After)
	switch {
	case c.round > maxRounds || c.round == maxRounds && !checked:
		return delegation.Reject(dns.RcodeServerFailure, "the delegation of %s kept changing while this change was checked; send it again", c.Child)
	case !checked:
		return errUnchecked
	case c.objection != nil:
		return c.objection
	}
	return nil
}

func (c *docket) checkTenure() error {
	if c.Proposal.Tenure == nil {
		return nil
	}
	record, err := c.Ledger.history(c.Child)
	if err == nil && record.Tenure != *c.Proposal.Tenure {
		return delegation.Refuse("%s has changed hands since this change was authorised: %s", c.Child, record.Cause)
	}
	return err
}

// record returns the write that stores the outcome and all that goes with it.
func (c *docket) record() store.Write {
	entry := c.entry()
	writes := []store.Write{audit.Append(c.Origin(), entry), c.holding, c.receipt(c.outcome)}
	if c.outcome.Refusal == nil {
		writes = append(writes, tenure.Note(c.Origin(), c.Actor.Who, entry.Time, c.event()))
	}
	return together(writes...)
}

func (c *docket) receipt(outcome Outcome) store.Write {
	if c.Receipt == nil {
		return nil
	}
	return c.Receipt(outcome)
}

// event is what the change means for the child's tenure.
func (c *docket) event() tenure.Event {
	if !c.Foreign {
		return tenure.Event{Child: c.Child}
	}
	return tenure.Between(c.Child, tenure.StampOf(c.outcome.Change.Before), tenure.StampOf(c.outcome.Change.After))
}

func (c *docket) entry() audit.Entry {
	entry := audit.Entry{
		Time: c.Now().UTC(), Child: c.Child, Actor: c.Actor, Verdict: c.outcome.Verdict,
		Before: audit.Lines(c.outcome.Change.Before), After: audit.Lines(c.outcome.Change.After),
	}
	if c.outcome.Refusal != nil {
		entry.Reason = c.outcome.Refusal.Reason
	} else if c.outcome.ID != "" {
		entry.Reason = "change " + c.outcome.ID
	}
	return entry
}

// together makes one write of several, of which any may be nil.
func together(writes ...store.Write) store.Write {
	return func(tx store.Tx) error {
		for _, write := range writes {
			if write == nil {
				continue
			}
			if err := write(tx); err != nil {
				return err
			}
		}
		return nil
	}
}
