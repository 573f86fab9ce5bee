package parent

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// heldTable has the held changes by zone, child and ID.
	heldTable store.Table = "change-held"
	// heldCountTable has their number by zone.
	heldCountTable store.Table = "change-held-count"
)

// ErrNoSuchChange is the error for an ID that no waiting change has.
var ErrNoSuchChange = errors.New("no change with this ID is waiting")

// Review says what becomes of a change that passes every check.
type Review struct {
	// Hold keeps it until an operator approves, and DryRun only records it.
	Hold, DryRun bool
	MaxHeld      Bound
}

// Bound limits a zone's waiting changes.
type Bound struct{ Total, PerChild int }

// DefaultReview applies changes at once.
func DefaultReview() Review { return Review{MaxHeld: Bound{Total: 10_000, PerChild: 4}} }

// Summary describes a change that waits.
type Summary struct {
	ID    string       `json:"id"`
	Zone  dnsname.Name `json:"zone"`
	Child dnsname.Name `json:"child"`
	Actor audit.Actor  `json:"actor"`
	Since time.Time    `json:"since"`
	// Change sums it up in a line. Before and After are lines of a zone file.
	Change string   `json:"change"`
	Before []string `json:"before"`
	After  []string `json:"after"`
}

func (c *docket) summary(id string) Summary {
	change := c.outcome.Change
	return Summary{
		ID: id, Zone: c.Origin(), Child: c.Child, Actor: c.Actor, Since: c.Now().UTC(),
		Change: change.String(), Before: audit.Lines(change.Before), After: audit.Lines(change.After),
	}
}

// audit returns the write that records what became of the change.
func (s Summary) audit(at time.Time, verdict audit.Verdict, reason string) store.Write {
	return audit.Append(s.Zone, audit.Entry{
		Time: at.UTC(), Child: s.Child, Actor: s.Actor, Verdict: verdict,
		Reason: "change " + s.ID + ": " + reason, Before: s.Before, After: s.After,
	})
}

// HeldChange waits for an operator.
type HeldChange struct {
	Summary
	Reason string `json:"reason"`
}

// Warrant is a signed message, and the key that verified it.
type Warrant struct {
	Message []byte        `json:"message"`
	Key     dnskey.Public `json:"key"`
}

// Guarantor is the receiver of the messages that warrants hold.
type Guarantor interface {
	// Uphold returns a *delegation.Refusal if a held proposal's warrant would no
	// longer be accepted. It must not block.
	Uphold(held Proposal, z delegation.Zone, present delegation.Delegation) error
}

// held is a HeldChange as it is stored.
type held struct {
	HeldChange
	Tenure  Tenure        `json:"tenure"`
	Foreign bool          `json:"foreign,omitempty"`
	LeftOut probe.LeftOut `json:"left_out,omitzero"`
	Warrant *Warrant      `json:"warrant,omitempty"`
	// Diff is the encoded edits of the delegation itself.
	Diff []byte `json:"diff"`
}

func (h held) key() string { return store.NameKey(h.Zone) + store.NameKey(h.Child) + h.ID }

// ownEdits leaves out the glue of other delegations.
func ownEdits(change delegation.Change) zone.Diff {
	change.Orphans = nil
	return change.Diff()
}

// hold turns an accepted outcome into a held one. The ID follows from what the
// change does, so however often it is proposed, it is stored once.
func (c *docket) hold() error {
	record, err := c.Ledger.history(c.Child)
	if err != nil {
		return err
	}
	diff := ownEdits(c.outcome.Change).Append(nil)
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %t %x", c.Origin(), record.Tenure, c.Foreign, diff))
	fresh := held{
		HeldChange: HeldChange{c.summary(hex.EncodeToString(sum[:8])), cmp.Or(c.Hold, "this parent reviews every change")},
		Tenure:     record.Tenure, Foreign: c.Foreign, LeftOut: c.LeftOut, Warrant: c.Warrant, Diff: diff,
	}
	others, err := c.Ledger.held(store.NameKey(c.Child))
	if err != nil {
		return err
	}
	if at := slices.IndexFunc(others, func(other held) bool { return other.ID == fresh.ID }); at >= 0 {
		// The latest request counts: a server may have died since, or the key been replaced.
		fresh.Since = others[at].Since
		c.holding = fresh.put
	} else {
		// Those of a former holder can never be approved, and must not keep this one out.
		writes := []store.Write{putHeld(fresh)}
		for _, other := range others {
			if other.Tenure != record.Tenure {
				writes = append(writes, dropHeld(other), other.audit(c.Now(), audit.Dropped, record.Cause))
			}
		}
		if err := c.reserve(len(others), len(writes)/2); err != nil {
			return err
		}
		c.holding = together(writes...)
	}
	c.outcome.Verdict, c.outcome.ID = audit.Held, fresh.ID
	c.outcome.Refusal = delegation.Refuse("held as change %s until the parent's operator approves it: %s", fresh.ID, fresh.Reason)
	return nil
}

// reserve takes a place for one more held change, beside a child's others, of which some go.
func (c *docket) reserve(others, going int) error {
	if !c.reserved {
		c.reserved = true
		c.Ledger.holding.Add(1)
	}
	arriving := int(c.Ledger.holding.Load()) // first: one that leaves this count is in the next
	total, err := c.Ledger.heldCount()
	switch limit := c.Review.MaxHeld; {
	case err != nil:
		return err
	case others-going >= limit.PerChild:
		return delegation.Refuse("%s has %d changes that wait for approval, and may have no more (the parent's option max_held)", c.Child, others-going).
			WithEDE(dns.ExtendedErrorCodeBlocked)
	case total-going+arriving > limit.Total:
		return delegation.Refuse("too many changes wait for approval at this parent (%d, by its option max_held); send this one again later", limit.Total).
			WithEDE(dns.ExtendedErrorCodeBlocked)
	}
	return nil
}

func (c *docket) release() {
	if c.reserved {
		c.Ledger.holding.Add(-1)
	}
}

func (h held) put(tx store.Tx) error { return store.PutJSON(tx, heldTable, h.key(), h) }

func putHeld(h held) store.Write { return together(countHeld(h, +1), h.put) }

func dropHeld(h held) store.Write {
	return func(tx store.Tx) error {
		if _, found, err := tx.Get(heldTable, h.key()); err != nil || !found {
			return err
		}
		return errors.Join(countHeld(h, -1)(tx), tx.Delete(heldTable, h.key()))
	}
}

func countHeld(h held, by int) store.Write {
	return func(tx store.Tx) error {
		count, _, err := store.GetJSON[int](tx, heldCountTable, store.NameKey(h.Zone))
		if err != nil {
			return err
		}
		return store.PutJSON(tx, heldCountTable, store.NameKey(h.Zone), count+by)
	}
}

func (l *Ledger) heldCount() (count int, err error) {
	err = l.store.View(func(r store.Reader) error {
		count, _, err = store.GetJSON[int](r, heldCountTable, l.prefix)
		return err
	})
	return count, err
}

// held returns the zone's held changes whose keys go on with prefix.
func (l *Ledger) held(prefix string) (all []held, err error) {
	err = l.store.View(func(r store.Reader) error {
		return store.ScanJSON(r, heldTable, l.prefix+prefix, "", func(_ string, h held) bool {
			all = append(all, h)
			return true
		})
	})
	return all, err
}

func (l *Ledger) findHeld(prefix, id string) (held, error) {
	all, err := l.held(prefix)
	for _, h := range all {
		if h.ID == id {
			return h, nil
		}
	}
	return held{}, cmp.Or(err, ErrNoSuchChange)
}

// Held lists the changes that wait for approval, oldest first.
func (p *Parent) Held() ([]HeldChange, error) {
	all, err := p.Ledger.held("")
	changes := make([]HeldChange, len(all))
	for i, h := range all {
		changes[i] = h.HeldChange
	}
	slices.SortStableFunc(changes, func(a, b HeldChange) int { return a.Since.Compare(b.Since) })
	return changes, err
}

// Approve submits a held change, which passes every check again. It stays held
// if it is refused for a cause that may pass, such as a server that is down.
// The guarantor is nil if the zone takes no signed messages.
func (p *Parent) Approve(ctx context.Context, id, who string, guarantor Guarantor) (Outcome, error) {
	h, err := p.Ledger.findHeld("", id)
	if err != nil {
		return Outcome{}, err
	}
	diff, err := zone.DecodeDiff(string(h.Diff))
	if err != nil {
		return Outcome{}, err
	}
	actor := h.Actor
	actor.Proof += fmt.Sprintf("; held as change %s, approved by %s", id, who)
	var outdated bool
	proposal := Proposal{
		Child: h.Child, Actor: actor, Tenure: &h.Tenure, Foreign: h.Foreign, LeftOut: h.LeftOut, Warrant: h.Warrant, approved: true,
	}
	proposal.Plan = func(z delegation.Zone, present delegation.Delegation) (delegation.Delegation, error) {
		if _, err := p.Ledger.findHeld(store.NameKey(h.Child), id); err != nil { // rejected meanwhile
			return present, err
		}
		if h.Warrant != nil && guarantor == nil {
			return present, delegation.Refuse("it came by UPDATE, and without ddnsrecv for %s its key cannot be checked", h.Zone)
		}
		wanted, err := rebase(diff, present)
		if err == nil && h.Warrant != nil {
			err = guarantor.Uphold(proposal, z, present)
		}
		outdated = err != nil
		return wanted, err
	}
	proposal.Receipt = func(outcome Outcome) store.Write {
		return func(tx store.Tx) error {
			record, err := tenure.Read(tx, h.Zone, h.Child)
			if err == nil && (outcome.Refusal == nil || outdated || record.Tenure != h.Tenure) {
				err = dropHeld(h)(tx)
			}
			return err
		}
	}
	return p.Submit(ctx, proposal)
}

// rebase makes a change's edits to a later state of the delegation, unless
// another change to the same RRsets has come between.
func rebase(diff zone.Diff, present delegation.Delegation) (delegation.Delegation, error) {
	for _, edit := range diff {
		if now := present.Node(edit.Name).Get(edit.New.Kind); !now.SameRecords(edit.Old) && !now.SameRecords(edit.New) {
			return present, delegation.Refuse("%s %s has changed since this change was proposed", edit.Name, edit.New.Kind)
		}
		present = present.With(edit.Name, edit.New)
	}
	return present, nil
}

// Reject discards a held change, or one on the queue and its child's later ones.
func (p *Parent) Reject(id, who string) error {
	h, err := p.Ledger.findHeld("", id)
	if errors.Is(err, ErrNoSuchChange) {
		return p.Ledger.withdraw(id, who)
	} else if err != nil {
		return err
	}
	unlock, err := p.Ledger.lock(context.Background(), h.Child)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := p.Ledger.findHeld(store.NameKey(h.Child), id); err != nil { // approved meanwhile
		return err
	}
	return p.Store().Update(together(dropHeld(h), h.audit(p.Now(), audit.Rejected, "rejected by "+who)))
}
