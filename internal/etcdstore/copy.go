package etcdstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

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

// ReadCopy reads the copy in the state folder of a stopped replica, without
// etcd. That is how the data is saved when etcd has lost it.
func ReadCopy(dir string, read func(store.Reader) error) error {
	path := filepath.Join(dir, CopyName)
	if err := present(path); err != nil {
		return err
	}
	db, _, err := openCopy(path)
	if err != nil {
		return err
	}
	return errors.Join(db.View(func(r store.Reader) error { return read(reader{r, func(error) {}}) }), db.Close())
}

// reader is what callers see of a copy. It reports a failed read, which means damage.
type reader struct {
	inner   store.Reader
	damaged func(error)
}

func (r reader) checked(err error) error {
	if err != nil {
		r.damaged(err)
	}
	return err
}

func (r reader) Tables() ([]store.Table, error) {
	tables, err := r.inner.Tables()
	return slices.DeleteFunc(tables, func(table store.Table) bool { return table == ownTable }), r.checked(err)
}

func (r reader) Get(table store.Table, key string) (string, bool, error) {
	if table == ownTable {
		return "", false, nil
	}
	value, found, err := r.inner.Get(table, key)
	return value, found, r.checked(err)
}

func (r reader) Scan(table store.Table, prefix, from string, visit func(key, value string) bool) error {
	if table == ownTable {
		return nil
	}
	return r.checked(r.inner.Scan(table, prefix, from, visit))
}

// recorder is a transaction on a copy that notes its changes.
type recorder struct {
	reader
	tx      store.Tx
	changes []byte
	changed func(store.Table, string)
}

func (r *recorder) Put(table store.Table, key string, value []byte) error {
	if !storable(table, key) {
		return unstorable(table, key)
	}
	return r.record(change{table: table, key: key, value: value})
}

func (r *recorder) Delete(table store.Table, key string) error {
	if !storable(table, key) {
		return nil
	}
	return r.record(change{table: table, key: key, deleted: true})
}

func (r *recorder) record(c change) error {
	err := c.apply(r.tx)
	if err == nil {
		r.changes = c.appendTo(r.changes)
		r.changed(c.table, c.key)
	}
	return err
}

func unstorable(table store.Table, key string) error {
	return fmt.Errorf("the store cannot hold a key of %d bytes in the table %.40q", len(key), table)
}
