// Package storetest checks what every store.Store promises.
package storetest

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/zonecut/zonecut/internal/store"
)

// Opener opens the same state at each call, ready for Update.
type Opener func() (store.Store, error)

// Run checks a kind of store. Each call of fresh gives an empty state.
func Run(t *testing.T, fresh func(*testing.T) Opener) {
	for name, test := range map[string]func(*subject){
		"rows": rows, "rollback": rollback, "bad keys": badKeys, "buffers": buffers,
		"isolation": isolation, "concurrency": concurrency, "closed": closed, "model": model,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := &subject{t: t, open: fresh(t)}
			s.reopen()
			defer func() { s.must(s.Close()) }()
			test(s)
		})
	}
}

type subject struct {
	store.Store
	t    *testing.T
	open Opener
}

var errRefusal = errors.New("the write says no")

func (s *subject) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *subject) reopen() {
	s.t.Helper()
	if s.Store != nil {
		s.must(s.Close())
	}
	opened, err := s.open()
	s.must(err)
	s.Store = opened
}

func (s *subject) wantScan(r store.Reader, prefix, from string, want ...string) {
	s.t.Helper()
	var got []string
	err := r.Scan("t", prefix, from, func(key, value string) bool {
		got = append(got, key+"="+value)
		return true
	})
	if err != nil || !slices.Equal(got, want) {
		s.t.Errorf("scan of %q from %q: %q (%v), want %q", prefix, from, got, err, want)
	}
}

// wantRows checks the table t, now and after a restart.
func (s *subject) wantRows(want ...string) {
	s.t.Helper()
	check := func(r store.Reader) error { s.wantScan(r, "", "", want...); return nil }
	s.must(s.View(check))
	s.reopen()
	s.must(s.View(check))
}

func rows(s *subject) {
	s.must(s.Update(func(tx store.Tx) error {
		s.wantScan(tx, "", "")
		err := tx.Delete("absent", "a")
		for _, key := range []string{"b2", "a", "b1", "b3", "c"} {
			err = errors.Join(err, tx.Put("t", key, []byte(key[1:])))
		}
		s.wantScan(tx, "b", "b2", "b2=2", "b3=3")
		_, deleteErr := store.DeleteWhile(tx, "t", "b", func(key string) bool { return key < "b3" })
		return errors.Join(err, deleteErr, store.PutJSON(tx, "other", "a", 7))
	}))
	s.wantRows("a=", "b3=3", "c=")
	s.must(s.View(func(r store.Reader) error {
		for key, exists := range map[string]bool{"a": true, "b1": false, "": false} {
			if _, found, err := r.Get("t", key); found != exists || err != nil {
				s.t.Errorf("Get(%q): %v, %v", key, found, err)
			}
		}
		if n, _, err := store.GetJSON[int](r, "other", "a"); n != 7 || err != nil {
			s.t.Errorf("GetJSON: %d, %v", n, err)
		}
		tables, err := r.Tables()
		if !slices.Equal(tables, []store.Table{store.MetaTable, "other", "t"}) {
			s.t.Errorf("tables: %q", tables)
		}
		return err
	}))
}

func rollback(s *subject) {
	s.must(s.Update(func(tx store.Tx) error { return tx.Put("t", "a", nil) }))
	spoil := func(tx store.Tx) error { return errors.Join(tx.Delete("t", "a"), tx.Put("t", "d", nil)) }
	if err := s.Update(func(tx store.Tx) error { return errors.Join(spoil(tx), errRefusal) }); !errors.Is(err, errRefusal) {
		s.t.Errorf("the error of a write became %v", err)
	}
	if err := s.View(func(store.Reader) error { return errRefusal }); !errors.Is(err, errRefusal) {
		s.t.Errorf("the error of a read became %v", err)
	}
	if err := s.Update(func(tx store.Tx) error { panic(spoil(tx) == nil) }); err == nil {
		s.t.Error("a write that panicked succeeded")
	}
	s.must(s.Update(func(store.Tx) error { return nil }))
	s.must(s.Update(func(tx store.Tx) error { return tx.Put("t", "b", nil) }))
	s.wantRows("a=", "b=")
}

func badKeys(s *subject) {
	longest := strings.Repeat("k", 32768)
	s.must(s.Update(func(tx store.Tx) error {
		if tx.Put("t", "", nil) == nil || tx.Put("", "k", nil) == nil || tx.Put("t", longest+"k", nil) == nil {
			s.t.Error("an impossible key was taken")
		}
		return errors.Join(tx.Delete("t", ""), tx.Delete("t", longest+"k"), tx.Put("t", longest, nil))
	}))
	s.wantRows(longest + "=")
}

func buffers(s *subject) {
	s.must(s.Update(func(tx store.Tx) error {
		buffer := []byte("1")
		err := tx.Put("t", "a", buffer)
		buffer[0] = '2'
		return errors.Join(err, tx.Put("t", "b", buffer))
	}))
	s.wantRows("a=1", "b=2")
}

func isolation(s *subject) {
	s.must(s.Update(func(tx store.Tx) error {
		return errors.Join(tx.Put("t", "a", nil), s.View(func(r store.Reader) error { s.wantScan(r, "", ""); return nil }))
	}))
	s.must(s.View(func(r store.Reader) error {
		written := make(chan error)
		go func() { written <- s.Update(func(tx store.Tx) error { return tx.Put("t", "b", nil) }) }()
		err := <-written
		s.wantScan(r, "", "", "a=")
		return err
	}))
	s.wantRows("a=", "b=")
}

// concurrency has writers raise two counters together. Every third write fails,
// before or after it has written.
func concurrency(s *subject) {
	const writers, rounds = 16, 12
	counters := func(r store.Reader) (int, error) {
		a, _, errA := store.GetJSON[int](r, "t", "a")
		b, _, errB := store.GetJSON[int](r, "t", "b")
		if a != b {
			s.t.Errorf("half a transaction shows: %d and %d", a, b)
		}
		return a, errors.Join(errA, errB)
	}
	var all sync.WaitGroup
	for writer := range writers {
		all.Go(func() {
			for round := range rounds {
				var want error
				if (writer+round)%3 == 0 {
					want = errRefusal
				}
				reached := 0
				err := s.Update(func(tx store.Tx) error {
					n, err := counters(tx)
					if err != nil || want != nil && round%2 == 0 {
						return errors.Join(err, want)
					}
					if err := errors.Join(store.PutJSON(tx, "t", "a", n+1), want); err != nil {
						return err
					}
					reached = n + 1
					return store.PutJSON(tx, "t", "b", n+1)
				})
				var now int
				viewErr := s.View(func(r store.Reader) (err error) { now, err = counters(r); return err })
				if !errors.Is(err, want) || viewErr != nil || now < reached {
					s.t.Errorf("got %v, want %v; wrote %d and read %d (%v)", err, want, reached, now, viewErr)
				}
			}
		})
	}
	all.Wait()
	total := writers * rounds * 2 / 3
	s.wantRows(fmt.Sprint("a=", total), fmt.Sprint("b=", total))
}

func closed(s *subject) {
	s.must(s.Close())
	if s.View(func(store.Reader) error { return nil }) == nil || s.Update(func(tx store.Tx) error { return tx.Put("t", "a", nil) }) == nil {
		s.t.Error("a closed store works")
	}
	s.reopen()
	s.wantRows()
}
