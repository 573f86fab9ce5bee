package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// Format is the version of what this build stores.
	Format = 1
	// FileName is the embedded store's file in the state folder.
	FileName = "zonecut.db"

	metaTable = Table("meta")
	formatKey = "format"

	// bulkRead is how much one transaction may read before the pages that it
	// mapped are given back, lest a loaded zone count twice as resident memory.
	bulkRead = 4 << 20
	// longFreelist is how many free pages are worth listing in every commit. A
	// longer list, as a dropped checkpoint leaves, is rebuilt by Open instead.
	longFreelist = 500
)

var checksums = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, checksums), checksums, value)
}

// embedded is a Store in one bbolt file. Each value ends in the CRC-32C of its
// key and itself.
type embedded struct{ db *bolt.DB }

// Open opens the embedded store in dir, and makes it if there is none. It holds
// private keys, so only its owner may read it.
func Open(dir string) (Store, error) { return OpenFile(filepath.Join(dir, FileName)) }

// OpenFile is Open for a file of any name.
func OpenFile(path string) (Store, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = create(path)
	case err == nil && info.Size() == 0:
		err = errors.New("it is damaged: the file is empty")
	}
	var opened *embedded
	if err == nil {
		err = inspect(path)
	}
	if err == nil {
		opened, err = open(path, false)
	}
	if err == nil {
		if err = opened.View(checkFormat); err != nil {
			err = errors.Join(err, opened.Close())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the store %s: %w", path, err)
	}
	return opened, nil
}

func open(path string, readOnly bool) (opened *embedded, err error) {
	defer reportDamage(&err, debug.SetPanicOnFault(true))
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType, ReadOnly: readOnly})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("another process has it open; give each its own state folder")
	}
	return &embedded{db}, err
}

// inspect walks every table. To rebuild a freelist bbolt does the same, but in
// a goroutine of its own, where a bad page would end the process.
func inspect(path string) (err error) {
	opened, err := open(path, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, opened.Close()) }()
	defer reportDamage(&err, debug.SetPanicOnFault(true))
	return opened.db.View(func(tx *bolt.Tx) error {
		return tx.ForEach(func(table []byte, bucket *bolt.Bucket) error {
			var last []byte
			return bucket.ForEach(func(key, _ []byte) error {
				if bytes.Compare(last, key) >= 0 || bucket.Get(key) == nil {
					return fmt.Errorf("the store is damaged: the keys of its %q table are out of order", table)
				}
				last = key
				return nil
			})
		})
	})
}

// create makes a store under another name first, so that whatever has the real
// name was once whole.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, FileName+".new")
	if err != nil {
		return err
	}
	defer func() { _ = errors.Join(file.Close(), os.Remove(file.Name())) }()
	fresh, err := open(file.Name(), false)
	if err != nil {
		return err
	}
	err = fresh.Update(func(tx Tx) error { return tx.Put(metaTable, formatKey, []byte(strconv.Itoa(Format))) })
	if err = errors.Join(err, fresh.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link does not replace what another process just made.
	if err := os.Link(file.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		if err := os.Rename(file.Name(), path); err != nil { // a file system without links
			return err
		}
	}
	return errors.Join(syncDir(dir), syncDir(filepath.Dir(dir)))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil // not ours, so we made no entry in it
	} else if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func checkFormat(r Reader) error {
	text, _, err := r.Get(metaTable, formatKey)
	if err != nil {
		return err
	}
	format, err := strconv.Atoi(text)
	if err != nil {
		return errors.New("it is damaged, or not zonecut's: it has no format version")
	}
	if format > Format {
		return fmt.Errorf("it has format %d, and this build reads up to %d: run a newer zonecut", format, Format)
	}
	return nil
}

// reportDamage turns the panics with which bbolt meets a bad page into an error.
func reportDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the store is damaged: %v", cause)
	}
}

func (e *embedded) View(read func(Reader) error) (err error) {
	defer reportDamage(&err, debug.SetPanicOnFault(true))
	return e.db.View(func(tx *bolt.Tx) error {
		reader := &boltTx{tx: tx}
		err := read(reader)
		if reader.read > bulkRead {
			releasePages(e.db.Info().Data, tx.Size())
		}
		return err
	})
}

func (e *embedded) Update(write func(Tx) error) (err error) {
	defer reportDamage(&err, debug.SetPanicOnFault(true))
	return e.db.Update(func(tx *bolt.Tx) error {
		e.db.NoFreelistSync = e.db.Stats().FreePageN > longFreelist
		return write(&boltTx{tx: tx})
	})
}

func (e *embedded) Close() error { return e.db.Close() }

type boltTx struct {
	tx   *bolt.Tx
	read int
}

func (b *boltTx) verified(table Table, key, stored []byte) (string, error) {
	b.read += len(stored)
	end := len(stored) - crc32.Size
	if end < 0 || checksum(key, stored[:end]) != binary.BigEndian.Uint32(stored[end:]) {
		return "", fmt.Errorf("the store is damaged: a value in its %s table fails its checksum", table)
	}
	return string(stored[:end]), nil
}

func (b *boltTx) Tables() (tables []Table, err error) {
	err = b.tx.ForEach(func(name []byte, _ *bolt.Bucket) error {
		tables = append(tables, Table(name))
		return nil
	})
	return tables, err
}

func (b *boltTx) Get(table Table, key string) (string, bool, error) {
	bucket := b.tx.Bucket([]byte(table))
	if bucket == nil {
		return "", false, nil
	}
	stored := bucket.Get([]byte(key))
	if stored == nil {
		return "", false, nil
	}
	value, err := b.verified(table, []byte(key), stored)
	return value, true, err
}

func (b *boltTx) Scan(table Table, prefix, from string, visit func(key, value string) bool) error {
	bucket := b.tx.Bucket([]byte(table))
	if bucket == nil {
		return nil
	}
	cursor, wanted := bucket.Cursor(), []byte(prefix)
	for key, stored := cursor.Seek([]byte(max(prefix, from))); key != nil && bytes.HasPrefix(key, wanted); key, stored = cursor.Next() {
		value, err := b.verified(table, key, stored)
		if err != nil || !visit(string(key), value) {
			return err
		}
	}
	return nil
}

func (b *boltTx) Put(table Table, key string, value []byte) error {
	bucket, err := b.tx.CreateBucketIfNotExists([]byte(table))
	if err != nil {
		return err
	}
	stored := append(make([]byte, 0, len(value)+crc32.Size), value...)
	return bucket.Put([]byte(key), binary.BigEndian.AppendUint32(stored, checksum([]byte(key), value)))
}

func (b *boltTx) Delete(table Table, key string) error {
	if bucket := b.tx.Bucket([]byte(table)); bucket != nil {
		return bucket.Delete([]byte(key))
	}
	return nil
}
