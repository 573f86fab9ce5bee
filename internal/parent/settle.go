package parent

import (
	"slices"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

// ending takes a change off the queue.
type ending struct {
	change  *pending
	verdict audit.Verdict
	reason  string
}

// settle says what it means that a child's published delegation has changed:
// which of its queued changes have arrived, which must not go on because they
// would undo someone else's, and what that someone has done.
func settle(chain []*pending, seen tenure.Stamp, now delegation.Delegation) (event tenure.Event, endings []ending) {
	stamp := tenure.StampOf(now)
	event = tenure.Between(now.Child(), seen, stamp)
	for _, change := range chain {
		event.Moved = event.Moved && change.Servers != stamp.Servers
		event.DSRemoved = event.DSRemoved && !change.removesDS()
	}
	// A zone may skip states, so a run of changes can arrive as one.
	for length := 1; length <= len(chain) && !event.Removed; length++ {
		if run := chain[:length]; matters(run) && shows(now, run) {
			for _, change := range run {
				endings = append(endings, ending{change, audit.Applied, "the zone shows it"})
			}
			chain, length = chain[length:], 0
		}
	}
	reason, keep := "someone else has changed the same records", fitting(chain, now)
	if event.Moved || event.Removed {
		reason, keep = "someone else has moved or removed the delegation", 0
	}
	for _, change := range chain[keep:] {
		if change.State == Sent {
			endings = append(endings, ending{change, audit.Unconfirmed, "the zone does not show it, and " + reason})
		} else {
			endings = append(endings, ending{change, audit.Dropped, reason})
		}
	}
	return event, endings
}

// combined returns the edits that do what a run of changes does.
func combined(run []*pending) (all zone.Diff) {
	for _, change := range run {
		for _, edit := range change.edits {
			at := slices.IndexFunc(all, func(e zone.Edit) bool { return e.Name == edit.Name && e.New.Kind == edit.New.Kind })
			if at < 0 {
				all = append(all, edit)
			} else {
				all[at].New = edit.New
			}
		}
	}
	return all
}

// matters is false for a run that ends where it began. That the zone looks like
// its end does not show that the states between are past.
func matters(run []*pending) bool {
	return slices.ContainsFunc(combined(run), func(edit zone.Edit) bool { return edit.Old != edit.New })
}

// shows reports whether a delegation is as a run of changes leaves it. Whoever
// publishes may choose TTLs, and one who has taken the change may keep spare glue.
func shows(d delegation.Delegation, run []*pending) bool {
	last := run[len(run)-1].State
	return !slices.ContainsFunc(combined(run), func(edit zone.Edit) bool {
		set := d.Node(edit.Name).Get(edit.New.Kind)
		switch {
		case last == Taken && delegation.IsAddress(set.Type) && !d.NS().HasHost(edit.Name):
			return false
		case last != Taken && edit.Old.SameRecords(edit.New):
			return set != edit.New
		}
		return !set.SameRecords(edit.New)
	})
}

// fitting counts the changes at the head of a chain that still follow from a
// delegation. Glue is left out: where it matters, its change is a move.
func fitting(chain []*pending, d delegation.Delegation) int {
	for i, change := range chain {
		var err error
		atCut := slices.DeleteFunc(slices.Clone(change.edits), func(edit zone.Edit) bool { return delegation.IsAddress(edit.New.Type) })
		if d, err = rebase(atCut, d); err != nil {
			return i
		}
	}
	return len(chain)
}
