package etcdstore

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

// rebuildBatch is how many bytes of a snapshot go into one transaction of a new copy.
const rebuildBatch = 4 << 20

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
		if err := s.refresh(); s.ctx.Err() == nil {
			s.setTrouble(err)
		}
	}
}

// refresh looks at etcd, publishes what it saw, and catches up.
func (s *Store) refresh() error {
	seen, err := s.lookAhead()
	s.mu.Lock()
	before, behind := s.seen.leader(), s.db == nil || s.damage != nil || s.at.Mark.Position < seen.head.Position
	s.mu.Unlock()
	s.set(func() { s.seen = seen })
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
		before, s.trouble = s.trouble, err
		// While etcd is only away, the lease decides.
		if s.term != nil && err != nil && !errors.Is(err, errAway) {
			s.term.end(err)
		}
	})
	switch {
	case err == nil && before != nil:
		s.config.Log.Info("This replica follows etcd again")
	case err == nil, errors.Is(err, errAway) && errors.Is(before, errAway), before != nil && before.Error() == err.Error():
	default:
		s.config.Log.Errorf("Changes fail at this replica, and it serves what it has: %v", err)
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
		if errors.Is(err, store.ErrDamaged) {
			s.noteDamage(err)
		} else if !errors.Is(err, errGone) {
			return err
		}
	}
	for tried := (snapshot{}); ; tried = seen.snapshot {
		var err error
		if seen, err = s.lookAhead(); err != nil {
			return err
		}
		switch seen.snapshot {
		case s.rejected:
			return s.rejectedFor
		case tried:
			return broken("under %s %v", s.prefix, errGone)
		}
		if err = s.rebuild(seen); errors.Is(err, errForeign) {
			s.rejected, s.rejectedFor = seen.snapshot, err
		}
		if !errors.Is(err, errGone) {
			return err
		}
	}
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

// rebuild makes a new copy beside the old one, which serves until the new one is whole.
func (s *Store) rebuild(seen state) error {
	old, was := s.local()
	path := s.path + ".new"
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	db, err := store.OpenFile(path)
	if err != nil {
		return err
	}
	defer os.Remove(path)
	if err := cmp.Or(s.fill(db, seen, was.Mark), db.Close()); err != nil {
		return err
	}
	// If a crash undoes the rename, the old copy is back, and is rebuilt again.
	if err := os.Rename(path, s.path); err != nil {
		return err
	}
	db, at, err := openCopy(s.path)
	if err != nil {
		s.noteDamage(err)
		return err
	}
	s.set(func() { s.db, s.damage = db, nil })
	s.watches.notify(func(store.Table, string) bool { return true })
	s.set(func() { s.at = at })
	if old != nil {
		go old.Close() // it waits for its readers
		s.config.Log.Infof("Rebuilt the copy %s from etcd, at transaction %d", s.path, at.Mark.Position)
	}
	return nil
}

// fill writes the snapshot and the log into an empty copy, and checks that they lead through was.
func (s *Store) fill(db store.Store, seen state, was mark) error {
	at := bookmark{seen.label.Identity, seen.snapshot.Mark}
	parts := s.newDownload(s.ctx, seen.snapshot.Blob)
	if err := load(db, parts, at); parts.err != nil && !errors.Is(parts.err, io.EOF) {
		return parts.err
	} else if err != nil {
		return fmt.Errorf("cannot load the snapshot into %s.new: %w", s.path, err)
	}
	for at.Mark.Position < seen.head.Position {
		entries, err := s.readLog(s.ctx, at.Mark, seen.head)
		if err == nil {
			at, err = replay(db, at, entries, func(store.Table, string) {})
		}
		if errors.Is(err, errFork) {
			return broken("the log under %s does not follow from the snapshot", s.prefix)
		} else if err != nil {
			return err
		}
	}
	return db.View(func(r store.Reader) error {
		passed, err := passedThrough(r, at.Mark, was)
		if err == nil && !passed {
			return s.forked()
		}
		return err
	})
}

func load(db store.Store, snapshot io.Reader, at bookmark) error {
	changes, err := readChanges(snapshot)
	defer changes.close()
	for done := false; !done && err == nil; {
		err = db.Update(func(tx store.Tx) error {
			for size := 0; size < rebuildBatch; {
				c, err := changes.next()
				if done = errors.Is(err, io.EOF); done {
					return at.put(tx)
				}
				if err == nil {
					err = c.apply(tx)
				}
				if err != nil {
					return err
				}
				size += len(c.key) + len(c.value) + 64
			}
			return nil
		})
	}
	return err
}
