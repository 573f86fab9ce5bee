package childside

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	stateTable store.Table = "parentsync"
	// maxAsked is how many wishes are remembered while none is confirmed.
	maxAsked = 16
)

// state is all that outlives a restart.
type state struct {
	// Confirmed is what the parent held when it last was where this child left it.
	Confirmed *drift.Stored `json:"confirmed,omitempty"`
	// Asked is what has been wanted since, the oldest first.
	Asked []drift.Stored `json:"asked,omitempty"`
	// OldDS and OldServers are what the parent held before, while caches may.
	OldDS      *cached `json:"old_ds,omitempty"`
	OldServers *cached `json:"old_servers,omitempty"`

	// Wish and DSWish are the zone's latest, and Synced the last that was confirmed.
	Wish           stamped   `json:"wish"`
	DSWish         stamped   `json:"ds_wish"`
	Synced         string    `json:"synced,omitempty"`
	OutOfSyncSince time.Time `json:"out_of_sync_since,omitzero"`
	HadCDS         bool      `json:"had_cds,omitempty"`
	// Overruled is the wish that the operator has pushed, and Accepted the difference that may stay.
	Overruled string `json:"overruled,omitempty"`
	Accepted  string `json:"accepted,omitempty"`

	// ParentDS is what all of the parent's servers serve, and DSTTL how long caches may hold an earlier set.
	ParentDS stamped `json:"parent_ds"`
	DSTTL    uint32  `json:"ds_ttl,omitempty"`
	// ServedTTL is the TTL that they last gave it, and HigherTTLEnds when caches have dropped what had a higher one.
	ServedTTL     uint32    `json:"served_ttl,omitempty"`
	HigherTTLEnds time.Time `json:"higher_ttl_ends,omitzero"`
	// Silent has the parent's servers that do not answer, and since when.
	Silent map[netip.Addr]time.Time `json:"silent,omitempty"`

	Attempts map[string]attempt `json:"attempts,omitempty"`

	Key     *ownKey        `json:"key,omitempty"`
	NextKey *ownKey        `json:"next_key,omitempty"`
	Retired *dnskey.Public `json:"retired,omitempty"`
	// PublishKey has the zone hold the keys. CSYNC is the servers that it holds a CSYNC for.
	PublishKey bool   `json:"publish_key,omitempty"`
	CSYNC      string `json:"csync,omitempty"`
}

type cached struct {
	Held  drift.Stored `json:"held"`
	Until time.Time    `json:"until"`
}

// stamped is an identity, and since when it has been that.
type stamped struct {
	ID    string    `json:"id"`
	Since time.Time `json:"since,omitzero"`
}

func (s *stamped) see(id string, now time.Time) {
	if s.ID != id {
		*s = stamped{id, now}
	}
}

// attempt is the tries of one message.
type attempt struct {
	ID        string    `json:"id"`
	Tries     int       `json:"tries"`
	NotBefore time.Time `json:"not_before"`
	Outcome   outcome   `json:"outcome"`
}

// confirm takes what the parent holds as the child's own doing.
func (s *state) confirm(held delegation.Delegation, now time.Time) {
	if old := s.Confirmed; old != nil {
		if !old.DS().Empty() && !old.DS().SameRecords(held.DS()) {
			s.OldDS = &cached{*old, now.Add(seconds(old.DS().TTL))}
		}
		if !old.DS().SameRecords(held.DS()) {
			s.settle(func(asked delegation.Delegation) delegation.Delegation { return drift.WithDS(asked, held) })
		}
		if !drift.Same(drift.WithDS(old.Delegation, held), held) {
			s.OldServers = &cached{*old, now.Add(seconds(max(old.NS().TTL, old.DELEG().TTL)))}
			s.settle(func(asked delegation.Delegation) delegation.Delegation { return drift.WithDS(held, asked) })
		}
	}
	// A return to a wish that has been served, or passed over, is someone else's doing.
	served := slices.IndexFunc(s.Asked, func(asked drift.Stored) bool { return drift.Same(asked.Delegation, held) })
	s.Confirmed, s.Asked, s.Accepted = &drift.Stored{Delegation: held}, s.Asked[served+1:], ""
}

// settle forgets what was asked of one part before the wish that the parent now
// serves in that part, for the other part may take days. WithHeld gives a wish the parent's.
func (s *state) settle(withHeld func(delegation.Delegation) delegation.Delegation) {
	served := slices.IndexFunc(s.Asked, func(asked drift.Stored) bool { return drift.Same(asked.Delegation, withHeld(asked.Delegation)) })
	for i := range served {
		s.Asked[i].Delegation = withHeld(s.Asked[i].Delegation)
	}
}

// seeDS takes a DS set on which the parent's servers agree.
func (s *state) seeDS(id string, ttl uint32, now time.Time) {
	if ends := now.Add(seconds(s.ServedTTL)); ttl < s.ServedTTL && ends.After(s.HigherTTLEnds) {
		s.HigherTTLEnds = ends
	}
	if s.ParentDS.ID != id {
		s.ParentDS, s.DSTTL = stamped{id, now}, 0
		if s.HigherTTLEnds.After(now) {
			s.DSTTL = uint32((s.HigherTTLEnds.Sub(now) + time.Second - 1) / time.Second)
		}
	}
	s.ServedTTL, s.DSTTL = ttl, max(s.DSTTL, ttl)
}

func (s *state) ask(target delegation.Delegation) {
	s.Asked = slices.DeleteFunc(s.Asked, func(asked drift.Stored) bool { return drift.Same(asked.Delegation, target) })
	s.Asked = append(s.Asked[max(len(s.Asked)+1-maxAsked, 0):], drift.Stored{Delegation: target})
}

func (p *pass) load() error {
	if p.Store == nil {
		return nil
	}
	err := p.Store.View(func(r store.Reader) (err error) {
		p.saved, _, err = r.Get(stateTable, store.NameKey(p.Name))
		return err
	})
	if err == nil && p.saved != "" {
		err = json.Unmarshal([]byte(p.saved), &p.state)
	}
	for _, key := range p.state.keys() {
		if err == nil {
			key.private, err = dnskey.Unmarshal(key.Secret)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot read the state: %w", err)
	}
	return nil
}

// save writes the state, if it has changed.
func (p *pass) save() error {
	text, err := json.Marshal(p.state)
	if err == nil && !p.DryRun && string(text) != p.saved {
		err = p.Store.Update(func(tx store.Tx) error { return tx.Put(stateTable, store.NameKey(p.Name), text) })
	}
	if err != nil {
		return fmt.Errorf("cannot write the state: %w", err)
	}
	p.saved = string(text)
	return nil
}
