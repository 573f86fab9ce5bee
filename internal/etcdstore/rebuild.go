package etcdstore

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/zonecut/zonecut/internal/store"
)

// rebuildBatch is how many bytes of a snapshot go into one transaction of a new copy.
const rebuildBatch = 4 << 20

// rebuildFromLatest starts over for as long as the leader replaces the snapshot that it is reading.
func (s *Store) rebuildFromLatest() error {
	for tried := (snapshot{}); ; {
		seen, err := s.lookAhead()
		if err != nil {
			return err
		}
		if seen.snapshot == tried {
			return broken("under %s %v", s.prefix, errGone)
		}
		if err = s.rebuild(seen); !errors.Is(err, errGone) {
			return err
		}
		tried = seen.snapshot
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
