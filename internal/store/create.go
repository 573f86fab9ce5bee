package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	bolt "go.etcd.io/bbolt"

	"github.com/zonecut/zonecut/internal/atomicfile"
)

// A store is filled in transactions of this size, which bounds the memory.
const (
	batchBytes  = 4 << 20
	rowOverhead = 128
)

// Put adds a row to a store in the making. It does not keep value.
type Put = func(table Table, key string, value []byte) error

// Import makes the embedded store in dir, which must have none, from the rows
// that fill puts. If it fails, dir still has none.
func Import(dir string, fill func(Put) error) error {
	path := filepath.Join(dir, FileName)
	_, err := os.Lstat(path)
	if err == nil {
		err = fs.ErrExist
	} else if errors.Is(err, fs.ErrNotExist) {
		err = create(path, fill)
	}
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is never overwritten: move it away, or name another folder", path)
	}
	return err
}

// create makes a store under another name first, so that whatever has the real
// name was once whole.
func create(path string, fill func(Put) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	err := atomicfile.Create(path, func(file *os.File) error {
		fresh, err := open(file.Name(), false)
		if err != nil {
			return err
		}
		fresh.db.NoSync = true // the whole file is synced once
		return errors.Join(fresh.load(fill), fresh.Close())
	})
	if err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(dir))
}

func (e *embedded) load(fill func(Put) error) error {
	var batch *boltTx
	var size int
	defer func() {
		if batch != nil {
			_ = batch.tx.Rollback() // fails once it is committed
		}
	}()
	put := func(table Table, key string, value []byte) error {
		if size >= batchBytes {
			// Rows come in order, so pages need no room for later ones.
			_ = batch.tx.ForEach(func(_ []byte, bucket *bolt.Bucket) error { bucket.FillPercent = 0.9; return nil })
			if err := e.commit(batch); err != nil {
				return err
			}
			batch, size = nil, 0
		}
		if batch == nil {
			tx, err := e.db.Begin(true)
			if err != nil {
				return err
			}
			releasePages(e.db.Info().Data, tx.Size())
			batch = &boltTx{tx: tx}
		}
		size += len(key) + len(value) + rowOverhead
		return batch.Put(table, key, value)
	}
	if err := fill(put); err != nil {
		return err
	}
	if err := put(MetaTable, formatKey, []byte(strconv.Itoa(Format))); err != nil {
		return err
	}
	return e.commit(batch)
}
