package statuspage

import (
	"cmp"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/parent"
)

// How many of each thing a page lists. The rest are counted.
const (
	OverviewItems = 5
	DetailItems   = 50

	maxConcerns  = 20
	maxProcesses = 12
	maxZones     = 50
)

// some is the start of a list, and how many more it has.
type some[T any] struct {
	Items []T
	More  int
}

func (s *some[T]) add(items []T, total, limit int) {
	items = items[:min(len(items), limit-len(s.Items))]
	s.Items, s.More = append(s.Items, items...), s.More+max(total-len(items), 0)
}

func first[T any](items []T, limit int) (s some[T]) {
	s.add(items, len(items), limit)
	return s
}

// Total counts the whole list.
func (s some[T]) Total() int { return len(s.Items) + s.More }

// board sums up some zones.
type board struct {
	Level               level
	Problems, Decisions int
	Names               int
	HasParent           bool

	Concerns  some[concern]
	Held      some[parent.HeldChange]
	Keys      some[childkey.Info]
	Queued    some[parent.QueuedChange]
	Processes some[process]
	Zones     some[zoneRow]
}

type zoneRow struct {
	Zone
	Level      level
	State      string
	Signatures *signatures
}

func boardOf(server Server, zones []Zone, limit int) board {
	var b board
	var rows []zoneRow
	concerns, now := server.concerns(), server.Now
	for _, z := range zones {
		own, processes := z.concerns(now), z.processes()
		concerns = append(concerns, own...)
		b.Processes.add(processes, len(processes), maxProcesses)
		row := zoneRow{Zone: z, Signatures: z.Content.signatures(now)}
		if len(processes) > 0 || z.Sync != nil && tone(string(z.Sync.Phase)) == busy.String() {
			row.Level = busy
		}
		if z.Content != nil {
			b.Names += z.Content.Names
		}
		if c := z.Children; c != nil {
			b.HasParent = true
			b.Held.add(c.Held, c.HeldTotal, limit)
			b.Queued.add(c.Queued, c.QueuedTotal, limit)
			// Each child that was not looked at has one key at least.
			b.Keys.add(c.Keys, len(c.Keys)+c.Offering-c.Listed, limit)
			if c.HeldTotal+len(c.Keys)+c.Offering-c.Listed > 0 {
				row.Level = decision
			}
		}
		if len(own) > 0 {
			row.Level = max(row.Level, own[0].Level)
		}
		row.State = [...]string{"in order", "under way", "waits for you", "warning", "problem"}[row.Level]
		rows = append(rows, row)
	}
	slices.SortStableFunc(rows, func(a, b zoneRow) int { return cmp.Compare(b.Level, a.Level) })
	b.Concerns, b.Zones = first(worstFirst(concerns), maxConcerns), first(rows, maxZones)
	if b.Decisions = b.Held.Total() + b.Keys.Total(); b.Decisions > 0 {
		b.Level = decision
	}
	for _, c := range concerns {
		if b.Level = max(b.Level, c.Level); c.Level == decision {
			b.Decisions++
		} else {
			b.Problems++
		}
	}
	return b
}

// Headline says in a few words whether anything needs a person.
func (b board) Headline() string {
	var parts []string
	if b.Problems > 0 {
		parts = append(parts, count(b.Problems, "problem"))
	}
	if b.Decisions > 0 {
		parts = append(parts, count(b.Decisions, "decision")+" waiting")
	}
	return cmp.Or(strings.Join(parts, ", "), "Nothing needs attention")
}

// Roles lists what this server does for the zone.
func (z Zone) Roles() (roles []string) {
	add := func(role string, has bool) {
		if has {
			roles = append(roles, role)
		}
	}
	if c := z.Content; c != nil && c.Names > 0 {
		add("primary", c.CopyExpires.IsZero())
		add("secondary", !c.CopyExpires.IsZero())
	}
	add("parent", z.Children != nil)
	add("child", z.Sync != nil)
	add("signer", z.Content != nil && z.Content.Signer != nil)
	add("multi-signer", z.InGroup())
	return roles
}
