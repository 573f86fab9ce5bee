package etcdstore

import (
	"context"
	"fmt"
	"testing"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func BenchmarkWrites(b *testing.B) {
	endpoints := testbed.StartEtcd(b, 3).Endpoints()
	leader, follower := start(b, configFor(b, "a", endpoints...), standard), start(b, configFor(b, "b", endpoints...), standard)
	lead(b, leader, func(context.Context, []byte) []byte { return fmt.Append(nil, leader.Update(count)) })
	for name, write := range map[string]func() error{
		"Update": func() error { return leader.Update(count) },
		"Ask":    func() error { _, err := follower.Ask(context.Background(), nil); return err },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must(b, write())
			}
		})
		b.Run(name+" by many", func(b *testing.B) {
			b.SetParallelism(32)
			b.RunParallel(func(more *testing.PB) {
				for more.Next() {
					if err := write(); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}

// BenchmarkMillionRows writes them in one transaction, and then starts a replica that has no copy.
func BenchmarkMillionRows(b *testing.B) {
	endpoints := testbed.StartEtcd(b, 1).Endpoints()
	leader := start(b, configFor(b, "a", endpoints...), standard)
	lead(b, leader, nil)
	const rows, size = 1_000_000, 100
	values := []byte(noise(1, rows*size))
	b.Run("write", func(b *testing.B) {
		for b.Loop() {
			must(b, leader.Update(func(tx store.Tx) (err error) {
				for i := uint64(0); i < rows && err == nil; i++ {
					err = tx.Put("t", store.NumberKey(i), values[i*size:][:size])
				}
				return err
			}))
		}
	})
	b.Run("join", func(b *testing.B) {
		for b.Loop() {
			start(b, configFor(b, "b", endpoints...), standard)
		}
	})
}
