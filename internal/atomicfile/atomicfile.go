// Package atomicfile makes files that appear whole and on disk, or not at all.
// Only their owner may read them.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Create makes a file of what fill writes. If there is one, the error is fs.ErrExist.
func Create(path string, fill func(*os.File) error) error {
	return write(path, fill, func(from, to string) error {
		// Unlike a rename, a link does not replace what another process just made.
		err := os.Link(from, to)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		if _, err := os.Lstat(to); err == nil { // a file system without links
			return fs.ErrExist
		}
		return os.Rename(from, to)
	})
}

// Replace is Create for a file that may exist, and stays as it is on a failure.
func Replace(path string, fill func(*os.File) error) error { return write(path, fill, os.Rename) }

func write(path string, fill func(*os.File) error, place func(from, to string) error) error {
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, "."+filepath.Base(path)+".new")
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = place(file.Name(), path)
	}
	_ = os.Remove(file.Name()) // a rename has taken it
	if err != nil {
		return err
	}
	return SyncDir(dir)
}

// SyncDir puts a folder's entries on disk.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrPermission) {
		return nil // not ours, so we made no entry in it
	} else if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
