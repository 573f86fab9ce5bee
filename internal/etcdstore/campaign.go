package etcdstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

// standPause is the wait between two candidacies.
const standPause = 200 * time.Millisecond

var errDeposed = errors.New("its key in etcd's election is gone")

// term is this replica's time as the leader.
type term struct {
	candidate
	*lease
	// open is set, under Store.mu, once no earlier leader's write can land.
	open     bool
	answerer answerer
}

// Campaign calls lead for each term that this replica wins, until ctx ends.
func (s *Store) Campaign(ctx context.Context, lead func(term context.Context)) {
	for ctx.Err() == nil && s.await(ctx, func() bool { return s.trouble == nil && s.damage == nil }) == nil && s.ctx.Err() == nil {
		s.revokeEnded(ctx)
		err := s.stand(ctx, lead)
		if errors.Is(err, errFull) || errors.Is(err, errRefused) {
			s.setBarred(err)
			pause(ctx, s.tuning.lookEvery)
		}
		if ctx.Err() == nil || !s.away() {
			s.revokeEnded(s.ctx)
		}
		pause(ctx, standPause)
	}
}

func (s *Store) setBarred(err error) {
	var before error
	s.set(func() { before, s.barred = s.barred, err })
	if err != nil && before == nil {
		s.config.Log.Errorf("This replica cannot stand for election: %v", err)
	}
}

// stand is one candidacy, with a lease and a key of its own.
func (s *Store) stand(ctx context.Context, lead func(context.Context)) error {
	l, err := s.grant(ctx)
	if err != nil {
		return err
	}
	defer l.end(nil)
	defer context.AfterFunc(ctx, func() { l.end(context.Cause(ctx)) })()
	key := fmt.Sprintf("%s%s%016x", s.prefix, candidateKeys, int64(l.id))
	// An etcd that has lost the store gets no keys.
	if _, _, err := s.txn(l.ctx, when(exists(s.prefix+labelKey), absent(key)), clientv3.OpPut(key, s.config.Replica, clientv3.WithLease(l.id))); err != nil {
		return err
	}
	s.setBarred(nil)
	entered := time.Now()
	s.poke()

	t := &term{lease: l, answerer: answerer{latest: map[string]uint64{}, running: map[string]context.CancelFunc{}}}
	var unfit error
	err = s.await(l.ctx, func() bool {
		if unfit = s.damage; !errors.Is(s.trouble, errAway) {
			unfit = cmp.Or(s.trouble, unfit)
		}
		if s.seen.asked.After(entered) && !slices.ContainsFunc(s.seen.candidates, func(c candidate) bool { return c.key == key }) {
			unfit = errDeposed
		}
		t.candidate = s.seen.leader()
		return unfit != nil || t.key == key && s.trouble == nil
	})
	if err = cmp.Or(err, unfit); err != nil {
		return err
	}
	return s.serve(t, lead)
}

func (s *Store) serve(t *term, lead func(context.Context)) error {
	s.set(func() { s.term = t })
	defer s.set(func() {
		if s.term == t {
			s.term = nil
		}
	})
	// An empty entry moves the head, past all that is still on its way from an earlier term.
	first := &update{write: func(store.Tx) error { return nil }, term: t}
	s.writing.Lock()
	s.commit([]*update{first}, true)
	s.writing.Unlock()
	if first.err != nil {
		return first.err
	}
	s.set(func() { t.open = true })
	s.background(func() {
		if s.await(t.ctx, func() bool { return !s.seen.asked.IsZero() && s.seen.leader() != t.candidate }) == nil {
			t.end(errDeposed)
		}
	})
	s.background(func() { s.maintain(t) })
	lead(t.ctx)
	if cause := context.Cause(t.ctx); cause != nil && !errors.Is(cause, context.Canceled) && !errors.Is(cause, errClosed) {
		s.config.Log.Warningf("This replica no longer leads: %v", cause)
	}
	t.end(nil)
	return nil
}
