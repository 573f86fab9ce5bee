package parent

import (
	"context"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/live"
)

// Target is where accepted changes go.
type Target interface {
	// present returns the zone with all changes that were accepted.
	present(context.Context, *Ledger) (delegation.Names, error)
	// admits refuses a change that the target cannot carry.
	admits(delegation.Change) error
	// commit has the docket decide against the present zone, and stores the
	// outcome. The child is locked.
	commit(context.Context, *docket) error
}

// admitDELEG refuses DELEG changes unless the operator has said that their
// recipient knows the type. One that does not would store records that it never serves.
func admitDELEG(change delegation.Change, known bool) error {
	if !known && change.Before.DELEG() != change.After.DELEG() {
		return delegation.Refuse("this parent's primary or provisioning system is not known to support DELEG, so those records cannot change").
			WithEDE(dns.ExtendedErrorCodeNotSupported)
	}
	return nil
}

// Live is the Target that changes a live zone. The change and its record are
// one transaction, which changes that arrive together share.
type Live struct{ Zone *live.Zone }

func (l Live) present(context.Context, *Ledger) (delegation.Names, error) {
	if !l.Zone.Ready() {
		return delegation.Names{}, live.ErrClosed
	}
	return delegation.NamesOf(l.Zone.Snapshot()), nil
}

func (Live) admits(delegation.Change) error { return nil }

func (l Live) commit(_ context.Context, c *docket) error {
	return l.Zone.Change(func(editor *live.Editor) error {
		accepted, err := c.decide(editor)
		if err != nil {
			return err
		}
		if accepted {
			for _, edit := range c.outcome.Change.Diff() {
				editor.Put(edit.Name, edit.New)
			}
		}
		editor.Also(c.record())
		return nil
	})
}
