package etcdstore

import (
	"context"
	"hash/maphash"
	"sync"

	"github.com/zonecut/zonecut/internal/store"
)

type watch struct {
	table   store.Table
	key     string
	changed func()
}

// watches makes the calls for Watch from one goroutine, in rounds.
type watches struct {
	mu   sync.Mutex
	due  map[*watch]bool // every watch, and whether it waits for a call
	wake chan struct{}
	// next is closed when the round that has yet to start is over, and last when all calls that are due now are.
	next, last chan struct{}
}

func (w *watches) init() {
	w.due, w.wake, w.next, w.last = map[*watch]bool{}, make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	close(w.last)
}

// Watch calls changed after a key has changed other than by this replica's
// Update. No two calls overlap, even of different watches, and none may wait for Ask.
func (s *Store) Watch(table store.Table, key string, changed func()) (stop func()) {
	w, one := &s.watches, &watch{table, key, changed}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.due[one] = false
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.due, one)
	}
}

func (w *watches) notify(changed func(store.Table, string) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for one := range w.due {
		if changed(one.table, one.key) {
			w.due[one], w.last = true, w.next
			select {
			case w.wake <- struct{}{}:
			default:
			}
		}
	}
}

// settled is closed when the calls for all changes so far have returned.
func (w *watches) settled() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.last
}

func (w *watches) dispatch(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.wake:
		}
		w.mu.Lock()
		over := w.next
		w.next = make(chan struct{})
		for one, due := range w.due { // a watch that is stopped meanwhile is not reached
			if due && ctx.Err() == nil {
				w.due[one] = false
				w.mu.Unlock()
				one.changed()
				w.mu.Lock()
			}
		}
		w.mu.Unlock()
		close(over)
	}
}

// touched is the keys of a transaction, as hashes. It cannot be just the watched
// ones, because a watch may begin before the transaction is committed.
type touched map[uint64]struct{}

var seed = maphash.MakeSeed()

func keyHash(table store.Table, key string) uint64 {
	return maphash.Comparable(seed, [2]string{string(table), key})
}

func (t touched) add(table store.Table, key string) { t[keyHash(table, key)] = struct{}{} }

func (t touched) has(table store.Table, key string) bool {
	_, found := t[keyHash(table, key)]
	return found
}
