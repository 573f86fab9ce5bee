package etcdstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/zonecut/zonecut/internal/store"
)

const (
	// CopyName is the file in the state folder that holds a replica's copy.
	CopyName = "etcd-copy.db"

	// ownTable holds the bookmark and the runs, and is hidden from callers.
	ownTable    = store.Table("etcd-copy")
	bookmarkKey = "bookmark"
	// keptRuns is how many changes of writer a copy may be behind and still be checked for a fork.
	keptRuns = 4096
)

var errFork = errors.New("another history")

// bookmark says which state of which store a copy holds.
type bookmark struct {
	Identity string `json:"identity"`
	Mark     mark   `json:"mark"`
}

// run is a stretch of the log by one writer. A writer never writes two
// histories, so runs tell a fork from a lag when the log itself is gone.
type run struct {
	First  uint64 `json:"first"`
	Writer string `json:"writer"`
}

func runKey(number uint64) string { return "run/" + store.NumberKey(number) }

// advance notes in tx that the copy has gone on to the next mark.
func (b bookmark) advance(tx store.Tx, next mark) (bookmark, error) {
	var err error
	if next.Run != b.Mark.Run {
		err = tx.Put(ownTable, runKey(next.Run), []byte(encode(run{next.Position, next.Writer})))
		if err == nil && next.Run > keptRuns {
			err = tx.Delete(ownTable, runKey(next.Run-keptRuns))
		}
	}
	b.Mark = next
	return b, errors.Join(err, b.put(tx))
}

func (b bookmark) put(tx store.Tx) error { return tx.Put(ownTable, bookmarkKey, []byte(encode(b))) }

// passedThrough tells whether the history in r includes the mark, as far as it is kept.
func passedThrough(r store.Reader, head, old mark) (bool, error) {
	if old.Run == 0 || old.Run+keptRuns <= head.Run {
		return true, nil
	}
	own, _, err := store.GetJSON[run](r, ownTable, runKey(old.Run))
	next, ended, nextErr := store.GetJSON[run](r, ownTable, runKey(old.Run+1))
	return own.Writer == old.Writer && old.Position <= head.Position && (!ended || old.Position < next.First), errors.Join(err, nextErr)
}

// replay commits entries to a copy that is at a bookmark, and tells changed of each key.
func replay(db store.Store, at bookmark, entries []entry, changed func(store.Table, string)) (bookmark, error) {
	err := db.Update(func(tx store.Tx) (err error) {
		for _, e := range entries {
			if e.After != at.Mark.Entry || e.Mark.Position != at.Mark.Position+1 {
				return errFork
			}
			if err := e.apply(tx, changed); err != nil {
				return err
			}
			if at, err = at.advance(tx, e.Mark); err != nil {
				return err
			}
		}
		return nil
	})
	return at, err
}

func (e entry) apply(tx store.Tx, changed func(store.Table, string)) error {
	changes, err := readChanges(bytes.NewReader(e.changes))
	defer changes.close()
	for err == nil {
		var c change
		if c, err = changes.next(); err == nil {
			changed(c.table, c.key)
			err = c.apply(tx)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func openCopy(path string) (db store.Store, at bookmark, err error) {
	if db, err = store.OpenFile(path); err != nil {
		return nil, at, err
	}
	err = db.View(func(r store.Reader) (err error) {
		if at, _, err = store.GetJSON[bookmark](r, ownTable, bookmarkKey); err == nil && at.Identity == "" {
			err = fmt.Errorf("%s is not a copy of a store in etcd: move it away", path)
		}
		return err
	})
	if err != nil {
		return nil, at, errors.Join(err, db.Close())
	}
	return db, at, nil
}
