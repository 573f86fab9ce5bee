package parent

import (
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// Backlog is some of a zone's waiting changes, and how many there are in all.
type Backlog struct {
	// Held is in the order of the children's names, and Queued has the oldest first.
	Held                   []HeldChange
	Queued                 []QueuedChange
	HeldTotal, QueuedTotal int
}

// Backlog reads up to limit changes of each kind, and no others.
func (p *Parent) Backlog(limit int) (b Backlog, err error) {
	l := p.Ledger
	var queued []Summary
	if b.HeldTotal, err = l.heldCount(); err != nil {
		return b, err
	}
	err = l.store.View(func(r store.Reader) error {
		if err := store.ScanJSON(r, heldTable, l.prefix, "", func(_ string, h HeldChange) bool {
			b.Held = append(b.Held, h)
			return len(b.Held) < limit
		}); err != nil {
			return err
		}
		return store.ScanJSON(r, queueTable, l.prefix, "", func(_ string, s Summary) bool {
			queued = append(queued, s)
			return len(queued) < limit
		})
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	b.QueuedTotal = l.length
	for _, stored := range queued { // the attempts are in memory only
		chain := l.chains[stored.Child]
		if at := slices.IndexFunc(chain, func(change *pending) bool { return change.ID == stored.ID }); at >= 0 {
			b.Queued = append(b.Queued, chain[at].QueuedChange)
		}
	}
	return b, err
}

// BacklogOf returns all of one child's waiting changes, the oldest first.
func (p *Parent) BacklogOf(child dnsname.Name) (b Backlog, err error) {
	l := p.Ledger
	all, err := l.held(store.NameKey(child))
	for _, h := range all {
		b.Held = append(b.Held, h.HeldChange)
	}
	slices.SortStableFunc(b.Held, func(a, b HeldChange) int { return a.Since.Compare(b.Since) })
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, change := range l.chains[child] {
		b.Queued = append(b.Queued, change.QueuedChange)
	}
	b.HeldTotal, b.QueuedTotal = len(b.Held), len(b.Queued)
	return b, err
}

// Unreadable reports whether the last look at a zone that is kept elsewhere failed.
func (p *Parent) Unreadable() bool { return p.Ledger.unreadable.Load() }
