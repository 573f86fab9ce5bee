package etcdstore

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/zonecut/zonecut/internal/store"
)

// Read shows the store as etcd holds it now, by way of a temporary copy below
// the Config's Dir, or the system's folder for such files. It changes nothing in etcd.
func Read(config Config, read func(store.Reader) error) (err error) {
	if config.Dir, err = os.MkdirTemp(config.Dir, "zonecut-etcd"); err != nil {
		return err
	}
	defer os.RemoveAll(config.Dir)
	tuning := standard
	tuning.existing = true
	s, err := open(config, tuning)
	if err != nil {
		return err
	}
	return errors.Join(s.View(read), s.Close())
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
	return errors.Join(db.View(func(r store.Reader) error { return read(reader{inner: r, damaged: func(error) {}}) }), db.Close())
}
