package etcdstore

import (
	"errors"
	"fmt"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

func (s *Store) poke() {
	select {
	case s.poked <- struct{}{}:
	default:
	}
}

// follow keeps the copy up to date. The watch only says when to look, so one
// that is lost, compacted or silent costs time and nothing else.
func (s *Store) follow() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.poked:
		case <-time.After(s.tuning.lookEvery):
		}
		began := time.Now()
		if err := s.refresh(); err == nil {
			s.clearTrouble(began)
		} else if s.ctx.Err() == nil {
			s.setTrouble(err)
		}
	}
}

// refresh looks at etcd, publishes what it saw, and catches up.
func (s *Store) refresh() error {
	seen, err := s.lookAhead()
	var before candidate
	var behind bool
	s.set(func() {
		before, s.seen = s.seen.leader(), seen
		behind = s.db == nil || s.damage != nil || s.at.Mark.Position < seen.head.Position
	})
	if err != nil {
		return err
	}
	if leader := seen.leader(); leader != before && leader.key != "" {
		s.config.Log.Infof("The fleet's leader is %q", leader.name)
	}
	if behind {
		s.writing.Lock()
		err = s.catchUp(seen)
		s.writing.Unlock()
	}
	if err == nil {
		s.set(func() { s.contact = seen.asked })
	}
	return err
}

// lookAhead is look, with a check that etcd has not lost what the copy holds.
func (s *Store) lookAhead() (state, error) {
	db, at := s.local()
	seen, err := s.look(s.ctx)
	switch {
	case db == nil:
	case errors.Is(err, errEmpty):
		err = s.foreign("etcd holds no store")
	case err != nil:
	case seen.label.Identity != at.Identity:
		err = s.foreign("etcd holds another store")
	case seen.head.Position < at.Mark.Position:
		err = s.foreign(fmt.Sprintf("etcd has gone back to transaction %d", seen.head.Position))
	case seen.head.Position == at.Mark.Position && seen.head != at.Mark:
		err = s.forked()
	}
	if err != nil {
		return state{}, err
	}
	return seen, nil
}

func (s *Store) forked() error { return s.foreign("etcd holds another history of the store") }

func (s *Store) foreign(finding string) error {
	_, at := s.local()
	return fmt.Errorf("%w: under %s %s, and the copy %s has reached transaction %d. Check the endpoints and the prefix. "+
		"To keep the copy's data, back it up and restore it under an empty prefix; to give it up, stop this replica and remove the copy",
		errForeign, s.prefix, finding, s.path, at.Mark.Position)
}

func (s *Store) setTrouble(err error) {
	var before error
	s.set(func() {
		before, s.trouble, s.troubled = s.trouble, err, time.Now()
		// While etcd is only away, the lease decides.
		if s.term != nil && !errors.Is(err, errAway) {
			s.term.end(err)
		}
	})
	known := before != nil && before.Error() == err.Error() || errors.Is(before, errAway) && errors.Is(err, errAway)
	if !known {
		s.config.Log.Errorf("Changes fail at this replica, and it serves what it has: %v", err)
	}
}

// clearTrouble forgets trouble from before a refresh that went well.
func (s *Store) clearTrouble(began time.Time) {
	cleared := false
	s.set(func() {
		if cleared = s.trouble != nil && s.troubled.Before(began); cleared {
			s.trouble = nil
		}
	})
	if cleared {
		s.config.Log.Info("This replica follows etcd again")
	}
}

func (s *Store) noteDamage(err error) {
	first := false
	s.set(func() {
		if first = s.damage == nil; first {
			s.damage = err
		}
		if s.term != nil {
			s.term.end(err)
		}
	})
	if first {
		s.config.Log.Warningf("The copy %s will be rebuilt from etcd: %v", s.path, err)
		s.poke()
	}
}

// sync brings the copy up to now. The caller holds writing.
func (s *Store) sync() (state, error) {
	seen, err := s.lookAhead()
	if err == nil {
		err = s.catchUp(seen)
	}
	if err != nil {
		s.poke()
	}
	return seen, err
}

// catchUp brings the copy at least to the head that was seen. The caller holds writing.
func (s *Store) catchUp(seen state) error {
	s.mu.Lock()
	usable := s.db != nil && s.damage == nil
	s.mu.Unlock()
	if usable {
		err := s.replayLog(seen.head)
		if errors.Is(err, store.ErrDamaged) || errors.Is(err, store.ErrRemoved) || errors.Is(err, store.ErrUncertain) {
			s.noteDamage(err)
		} else if !errors.Is(err, errGone) {
			return err
		}
	}
	if time.Now().Before(s.rebuildAfter) {
		return s.failedRebuild
	}
	began := time.Now()
	err := s.rebuildFromLatest()
	if err != nil && !errors.Is(err, errAway) {
		// A rebuild reads the whole store, which etcd should not have to send without a pause.
		s.failedRebuild, s.rebuildAfter = err, time.Now().Add(5*max(s.tuning.lookEvery, time.Since(began)))
	}
	return err
}

func (s *Store) replayLog(head mark) error {
	for {
		db, at := s.local()
		if at.Mark.Position >= head.Position {
			return nil
		}
		entries, err := s.readLog(s.ctx, at.Mark, head)
		if err != nil {
			return err
		}
		touched := touched{}
		if at, err = replay(db, at, entries, touched.add); errors.Is(err, errFork) {
			return s.forked()
		} else if err != nil {
			return fmt.Errorf("cannot write the copy %s: %w", s.path, err)
		}
		s.watches.notify(touched.has)
		s.set(func() { s.at = at })
	}
}
