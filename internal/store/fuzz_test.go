package store

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// FuzzPages changes octets of a sound file: each four of the input are a page, a
// place in it, and bits to flip. The file is refused, or else has every row and
// passes bbolt's own check.
func FuzzPages(f *testing.F) {
	path := filepath.Join(f.TempDir(), FileName)
	s, err := OpenFile(path)
	if err != nil {
		f.Fatal(err)
	}
	random := rand.New(rand.NewPCG(1, 2))
	want, err := allRows(s)
	err = errors.Join(err, churn(s, random, want, 300), churn(s, random, want, 30), s.Close())
	sound, readErr := os.ReadFile(path)
	if err = errors.Join(err, readErr); err != nil {
		f.Fatal(err)
	}
	size := os.Getpagesize()
	for page := range byte(16) {
		f.Add([]byte{2 * page, 0, 10, 1, page, 0, 24, 0})
	}
	for page := range byte(2) { // the id and the kind of each head
		f.Add([]byte{page, 0, 0, 2})
		f.Add([]byte{page, 0, 8, 2})
	}
	f.Fuzz(func(t *testing.T, damage []byte) {
		file := bytes.Clone(sound)
		for ; len(damage) >= 4; damage = damage[4:] {
			file[(int(damage[0])*size+(int(damage[1])<<8|int(damage[2]))%size)%len(file)] ^= damage[3]
		}
		must(t, os.WriteFile(path, file, 0o600))
		s, err := OpenFile(path)
		if errors.Is(err, ErrDamaged) {
			return
		}
		must(t, err)
		defer func() { must(t, s.Close()) }()
		if got, err := allRows(s); err != nil || !maps.Equal(got, want) {
			t.Fatalf("it opened with other rows (%v)", err)
		}
		must(t, s.(*embedded).db.View(func(tx *bolt.Tx) error {
			for err := range tx.Check() {
				// A page that no list has is only room lost.
				if !strings.Contains(err.Error(), "unreachable unfreed") {
					t.Error(err)
				}
			}
			return nil
		}))
	})
}
