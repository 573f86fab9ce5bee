package store

import (
	"context"
	"errors"
	"time"
)

var (
	// ErrNotLeader is the error for a write by a replica that does not lead. Nothing was written.
	ErrNotLeader = errors.New("this replica does not lead the fleet")
	// ErrNoLeader is the error for a request that reached no leader. Nothing was done.
	ErrNoLeader = errors.New("the fleet has no leader that this replica can reach")
	// ErrUncertain is the error for a write or a request that may or may not have taken effect.
	ErrUncertain = errors.New("the outcome is not known")
)

// MaxMessage is the most that a request to the leader, or its reply, may hold.
const MaxMessage = 1 << 20

// Shared is a Store that the replicas of a fleet have in common.
//
// View never waits for the network: it reads the latest state that has reached
// this replica. Update is fenced: it succeeds only within a term of Campaign, and
// an ErrUncertain from it ends the term.
type Shared interface {
	Store
	// UpdateUnfenced is Update for any replica, against the latest state. It is for
	// values that no leader holds in memory, such as a key that is made once.
	UpdateUnfenced(write func(Tx) error) error
	// Watch calls changed after a key has changed other than by this replica's
	// Update. Calls come one at a time, may stand for several changes, and may use
	// the store. None starts after stop has returned.
	Watch(table Table, key string, changed func()) (stop func())
	// Campaign calls lead for each term that this replica wins, until ctx ends. By
	// then View has all that earlier leaders wrote, and they can write no more. The
	// term's context ends when it is lost. The replica resigns when lead returns,
	// and does not stand again before.
	Campaign(ctx context.Context, lead func(term context.Context))
	// Ask has the leader answer a request, at most once. While there is none it
	// waits. When it returns a reply, View has what the leader had written by then,
	// and the calls of Watch for that have returned.
	Ask(ctx context.Context, request []byte) (reply []byte, err error)
	// Answer serves Ask, several requests at a time, until the term ends and all
	// have been answered.
	Answer(term context.Context, answer func(ctx context.Context, request []byte) (reply []byte))
	// Standing is what this replica knows of the fleet. It never waits.
	Standing() Standing
}

// Standing is a replica's view of its fleet.
type Standing struct {
	// Replica is this replica's name, and Leader is empty while none is known.
	Replica string `json:"replica"`
	Leader  string `json:"leader"`
	// Replicas lists those that stand for election.
	Replicas []string `json:"replicas"`
	// Position counts the transactions that have reached this replica.
	Position uint64 `json:"position"`
	// Contact is when it last knew that it had all of them; zero if never.
	Contact time.Time `json:"contact,omitzero"`
	// Trouble is empty while it is in touch, and else says what is wrong.
	Trouble string `json:"trouble,omitempty"`
}

// UpdateUnfenced is Update, which in a fleet any replica may do.
func UpdateUnfenced(s Store, write func(Tx) error) error {
	if shared, ok := s.(Shared); ok {
		return shared.UpdateUnfenced(write)
	}
	return s.Update(write)
}
