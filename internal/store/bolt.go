package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
)

const (
	// bulkRead is how much one transaction may read before the pages that it
	// mapped are given back, lest a loaded zone count twice as resident memory.
	bulkRead = 4 << 20
	// longFreelist is how many free pages are worth listing in every commit. A
	// longer list, as a dropped checkpoint leaves, is rebuilt by Open instead.
	longFreelist = 500
	// The file grows by a quarter of its size, within these bounds.
	minGrowth, maxGrowth = 32 << 10, 16 << 20
)

var checksums = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, checksums), checksums, value)
}

// share is what a row adds to the tally, which is the sum over all rows. It shows
// a row that is missing, stale or in another table, as no checksum of its own can.
func share(table, stored []byte) uint64 {
	if len(stored) < crc32.Size {
		return 0
	}
	own := binary.BigEndian.Uint32(stored[len(stored)-crc32.Size:])
	return (uint64(own) + 1) * (uint64(crc32.Checksum(table, checksums))<<1 | 1)
}

// embedded is a Store in one bbolt file. Each value ends in the CRC-32C of its
// key and itself, and the sequence number of MetaTable's bucket is the tally.
type embedded struct {
	db   *bolt.DB
	file fs.FileInfo

	writing sync.Mutex
	// broken is why no more can be written: the file, or bbolt's account of its
	// free pages, may differ from what callers were told.
	broken error
	// unsure is set once readers would see a transaction that may not be on disk.
	unsure atomic.Pointer[error]
}

// reportDamage turns the panics with which bbolt meets a bad page into an error.
func reportDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = damaged("%v", cause)
	}
}

func guarded(work func() error) (err error) {
	defer reportDamage(&err, debug.SetPanicOnFault(true))
	return work()
}

func (e *embedded) View(read func(Reader) error) error {
	if unsure := e.unsure.Load(); unsure != nil {
		return *unsure
	}
	err := guarded(func() error {
		return e.db.View(func(tx *bolt.Tx) error { return read(&boltTx{tx: tx}) })
	})
	if errors.Is(err, ErrDamaged) {
		failedReads.Add(1)
	}
	return err
}

func (e *embedded) Update(write func(Tx) error) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	var refusal error
	err := guarded(func() error {
		// Unlike db.Update, this does not walk the file after a panic: bbolt would
		// do that in a goroutine of its own, where a bad page ends the process.
		tx, err := e.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // fails once it is committed
		writer := &boltTx{tx: tx}
		if refusal = write(writer); refusal != nil {
			return nil
		}
		return e.commit(writer)
	})
	if err != nil || errors.Is(refusal, ErrDamaged) {
		failedWrites.Add(1)
	}
	if err != nil {
		return err
	}
	return refusal
}

func (e *embedded) commit(writer *boltTx) error {
	if e.broken != nil {
		return e.broken
	}
	if now, err := os.Stat(e.db.Path()); err != nil || !os.SameFile(now, e.file) {
		return fmt.Errorf("%s %w, so a restart would lose what is written now", e.db.Path(), ErrRemoved)
	}
	tx, id := writer.tx, writer.tx.ID()
	meta, err := tx.CreateBucketIfNotExists([]byte(MetaTable))
	if err == nil {
		err = meta.SetSequence(meta.Sequence() + writer.tally)
	}
	if err != nil {
		return err
	}
	e.db.NoFreelistSync = e.db.Stats().FreePageN > longFreelist
	e.db.AllocSize = int(min(max(tx.Size()/4, minGrowth), maxGrowth))
	if err = guarded(tx.Commit); errors.Is(err, ErrDamaged) {
		e.broken = err
	} else if err != nil && e.shows(id) { // the last sync failed
		return e.doubt(err)
	}
	return err
}

// doubt ends all use of the file. Even a read could pass off the last write as done.
func (e *embedded) doubt(cause error) error {
	err := fmt.Errorf("%w, so the store is not used until a restart: %w", ErrUncertain, cause)
	e.broken = err
	e.unsure.Store(&err)
	return err
}

// shows reports whether readers see a transaction.
func (e *embedded) shows(id int) (shown bool) {
	_ = e.db.View(func(tx *bolt.Tx) error { shown = tx.ID() >= id; return nil })
	return shown
}

func (e *embedded) Close() error { return e.db.Close() }

type boltTx struct {
	tx   *bolt.Tx
	read int
	// tally is how the transaction changes the store's.
	tally uint64
}

// verified returns a row's value, which is good until the transaction ends.
func (b *boltTx) verified(table Table, key, stored []byte) ([]byte, error) {
	if b.read += len(key) + len(stored); b.read > bulkRead {
		releasePages(b.tx.DB().Info().Data, b.tx.Size())
		b.read = 0
	}
	end := len(stored) - crc32.Size
	if end < 0 || checksum(key, stored[:end]) != binary.BigEndian.Uint32(stored[end:]) {
		return nil, damaged("a value in its %q table fails its checksum", table)
	}
	return stored[:end], nil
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
	return string(value), true, err
}

func (b *boltTx) Scan(table Table, prefix, from string, visit func(key, value string) bool) error {
	bucket := b.tx.Bucket([]byte(table))
	if bucket == nil {
		return nil
	}
	cursor, wanted := bucket.Cursor(), []byte(prefix)
	for key, stored := cursor.Seek([]byte(max(prefix, from))); key != nil && bytes.HasPrefix(key, wanted); key, stored = cursor.Next() {
		value, err := b.verified(table, key, stored)
		if err != nil || !visit(string(key), string(value)) {
			return err
		}
	}
	return nil
}

func (b *boltTx) Put(table Table, key string, value []byte) error {
	name, row := []byte(table), []byte(key)
	bucket, err := b.tx.CreateBucketIfNotExists(name)
	if err != nil {
		return err
	}
	stored := append(make([]byte, 0, len(value)+crc32.Size), value...)
	stored = binary.BigEndian.AppendUint32(stored, checksum(row, value))
	change := share(name, stored) - share(name, bucket.Get(row))
	if err = bucket.Put(row, stored); err == nil {
		b.tally += change
	}
	return err
}

func (b *boltTx) Delete(table Table, key string) error {
	name, row := []byte(table), []byte(key)
	bucket := b.tx.Bucket(name)
	if bucket == nil {
		return nil
	}
	gone := share(name, bucket.Get(row))
	err := bucket.Delete(row)
	if err == nil {
		b.tally -= gone
	}
	return err
}
