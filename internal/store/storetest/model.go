package storetest

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/store"
)

type place struct {
	table store.Table
	key   string
}

// contents is the model of a store.
type contents map[place]string

var modelTables = []store.Table{"a", "a/b", "\xff"}

// model holds a store to a map, over seeded transactions and restarts.
func model(s *subject) {
	committed := contents{}
	for seed := range uint64(150) {
		var next contents
		var want error
		err := s.Update(func(tx store.Tx) error {
			random := rand.New(rand.NewPCG(seed, 1))
			next, want = maps.Clone(committed), nil
			for range random.IntN(20) {
				if err := next.step(random, tx); err != nil {
					return err
				}
			}
			if random.IntN(5) == 0 {
				want = errRefusal
			}
			return want
		})
		if !errors.Is(err, want) {
			s.t.Fatalf("seed %d: %v", seed, err)
		}
		if err == nil {
			committed = next
		}
		if seed%30 == 29 {
			s.reopen()
		}
		for _, table := range modelTables {
			if err := s.View(func(r store.Reader) error { return committed.checkScan(r, table, "", "", len(committed)+1) }); err != nil {
				s.t.Fatalf("after seed %d: %v", seed, err)
			}
		}
	}
}

func randomKey(random *rand.Rand, shortest int) string {
	key := make([]byte, shortest+random.IntN(3))
	for i := range key {
		key[i] = "\x00/a\xff"[random.IntN(4)]
	}
	return string(key)
}

func (c contents) step(random *rand.Rand, tx store.Tx) error {
	at := place{modelTables[random.IntN(len(modelTables))], randomKey(random, 1)}
	switch random.IntN(6) {
	case 0, 1, 2:
		value := make([]byte, random.IntN(3)*random.IntN(40))
		if random.IntN(150) == 0 {
			value = make([]byte, 300_000)
		}
		for i := range value {
			value[i] = byte(random.Uint32())
		}
		c[at] = string(value)
		return tx.Put(at.table, at.key, value)
	case 3:
		delete(c, at)
		return tx.Delete(at.table, at.key)
	case 4:
		got, found, err := tx.Get(at.table, at.key)
		if want, exists := c[at]; err == nil && (got != want || found != exists) {
			err = fmt.Errorf("%q holds %.20q (%v), want %.20q (%v)", at, got, found, want, exists)
		}
		return err
	default:
		return c.checkScan(tx, at.table, randomKey(random, 0), randomKey(random, 0), 1+random.IntN(8))
	}
}

func (c contents) checkScan(r store.Reader, table store.Table, prefix, from string, limit int) error {
	var got, want []string
	for at := range c {
		if at.table == table && strings.HasPrefix(at.key, prefix) && at.key >= from {
			want = append(want, at.key)
		}
	}
	slices.Sort(want)
	want = want[:min(limit, len(want))]
	same := true
	err := r.Scan(table, prefix, from, func(key, value string) bool {
		got, same = append(got, key), same && value == c[place{table, key}]
		return len(got) < limit
	})
	if err == nil && (!same || !slices.Equal(got, want)) {
		err = fmt.Errorf("scan of %q in %q from %q: %q, want %q; the values are right: %v", prefix, table, from, got, want, same)
	}
	return err
}
