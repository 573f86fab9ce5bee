package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// Format is the version of what this build stores.
	Format = 1
	// FileName is the embedded store's file in the state folder.
	FileName = "zonecut.db"
	// MetaTable is about the store itself, and no part of the state that it holds.
	MetaTable = Table("meta")

	formatKey = "format"
)

// ErrInUse is the error for a store that another process has.
var ErrInUse = errors.New("another process has it open")

// Open opens the embedded store in dir, and makes it if there is none. It holds
// private keys, so only its owner may read it.
func Open(dir string) (Store, error) { return OpenFile(filepath.Join(dir, FileName)) }

// OpenFile is Open for a file of any name.
func OpenFile(path string) (Store, error) {
	opened, err := openForWriting(path)
	if errors.Is(err, ErrInUse) {
		err = fmt.Errorf("%w; give each its own state folder", err)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the store %s: %w", path, err)
	}
	return opened, nil
}

func openForWriting(path string) (*embedded, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		// Another process may just have made it.
		if err := create(path, func(Put) error { return nil }); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	if err := readFile(path, func(Reader) error { return nil }); err != nil {
		return nil, err
	}
	return open(path, false)
}

// Read shows the embedded store in dir, which no server may have open, and changes nothing.
func Read(dir string, read func(Reader) error) error {
	path := filepath.Join(dir, FileName)
	var own error
	if err := readFile(path, func(r Reader) error { own = read(r); return nil }); err != nil {
		return fmt.Errorf("cannot read the store %s: %w", path, err)
	}
	return own
}

// readFile checks all of a file before it calls read.
func readFile(path string, read func(Reader) error) (err error) {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if info.Size() == 0 { // which bbolt would take for new
		return damaged("the file is empty")
	}
	opened, err := open(path, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, opened.Close()) }()
	if err := checkPages(path, opened.db.Info().PageSize); err != nil {
		return err
	}
	return guarded(func() error {
		return opened.db.View(func(tx *bolt.Tx) error {
			reader := &boltTx{tx: tx}
			if err := checkFormat(reader); err != nil {
				return err
			}
			if err := reader.checkRows(); err != nil {
				return err
			}
			return read(reader)
		})
	})
}

func open(path string, readOnly bool) (*embedded, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// With NoFreelistSync opening writes nothing, so it works on a full disk.
	options := bolt.Options{
		Timeout: time.Second, FreelistType: bolt.FreelistMapType, NoFreelistSync: true, ReadOnly: readOnly, InitialMmapSize: mapAhead,
	}
	opened := new(embedded)
	attempt := func() (err error) {
		opened.db, err = bolt.Open(path, 0o600, &options)
		return err
	}
	if err = guarded(attempt); errors.Is(err, syscall.ENOMEM) { // the address space is limited
		options.InitialMmapSize = 0
		err = guarded(attempt)
	}
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrInUse
	case errors.As(err, new(syscall.Errno)), errors.Is(err, ErrDamaged):
		return nil, err
	case err != nil:
		return nil, damaged("%v", err)
	}
	if opened.file, err = os.Stat(path); err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return opened, nil
}

func checkFormat(r Reader) error {
	text, _, err := r.Get(MetaTable, formatKey)
	if err != nil {
		return err
	}
	format, err := strconv.Atoi(text)
	if err != nil {
		return damaged("it has no format version, and may not be zonecut's")
	}
	if format > Format {
		return fmt.Errorf("it has format %d, and this build reads up to %d: run a newer zonecut", format, Format)
	}
	return nil
}

// checkRows holds every row to its checksum, and all of them to the tally.
func (b *boltTx) checkRows() error {
	var tally uint64
	err := b.tx.ForEach(func(table []byte, bucket *bolt.Bucket) error {
		return bucket.ForEach(func(key, stored []byte) error {
			tally += share(table, stored)
			_, err := b.verified(Table(table), key, stored)
			return err
		})
	})
	if err == nil && tally != b.tx.Bucket([]byte(MetaTable)).Sequence() {
		err = damaged("rows are missing, or are not the last that were written")
	}
	return err
}
