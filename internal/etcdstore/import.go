package etcdstore

import (
	"context"
	"errors"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

var errOccupied = errors.New("etcd holds a store already")

// Import makes a store with a new identity under a prefix that holds none, from
// the rows that fill puts. Nothing counts until fill has returned nil. Only the
// Config's settings for etcd are used.
func Import(ctx context.Context, config Config, fill func(put func(table store.Table, key string, value []byte) error) error) error {
	r, err := config.dial(5 * standard.patience)
	if err != nil {
		return err
	}
	defer r.close()
	return r.create(ctx, fill)
}

func (r remote) create(ctx context.Context, fill func(put func(store.Table, string, []byte) error) error) error {
	occupied := fmt.Errorf("%w under %s: choose an empty prefix", errOccupied, r.prefix)
	if _, err := r.look(ctx); err == nil {
		return occupied
	} else if !errors.Is(err, errEmpty) {
		return err
	}
	parts := r.newSnapshot(ctx)
	defer parts.abandon()
	compressed := newCompressor(parts)
	if fill != nil {
		var row []byte
		var failure error // holds even if fill overlooks it
		err := fill(func(table store.Table, key string, value []byte) error {
			if failure == nil && !storable(table, key) {
				failure = unstorable(table, key)
			}
			if failure == nil {
				row = change{table: table, key: key, value: value}.appendTo(row[:0])
				_, failure = compressed.Write(row)
			}
			return failure
		})
		if err != nil {
			return err
		} else if failure != nil {
			return failure
		}
	}
	if err := compressed.Close(); err != nil {
		return err
	}
	rows, err := parts.finish()
	if err != nil {
		return err
	}
	own := label{Format: store.Format, Identity: uniqueName()}
	first := snapshot{mark{Entry: own.Identity}, rows}
	made, doubt, err := r.txn(ctx,
		when(absent(r.prefix+labelKey), absent(r.prefix+headKey), absent(r.prefix+logKeys).WithPrefix(), exists(parts.marker())),
		clientv3.OpPut(r.prefix+labelKey, encode(own)),
		clientv3.OpPut(r.prefix+headKey, encode(first.Mark)),
		clientv3.OpPut(r.prefix+snapshotKey, encode(first)),
		clientv3.OpDelete(parts.marker()))
	if made {
		return nil
	}
	seen, failure := r.look(ctx)
	switch {
	case failure == nil && seen.label == own:
		return nil
	case failure == nil:
		return occupied
	case doubt && (err != nil || !errors.Is(failure, errEmpty)):
		return fmt.Errorf("%w: %w", store.ErrUncertain, errors.Join(err, failure))
	case err != nil:
		return err
	case errors.Is(failure, errEmpty):
		return broken("under %s there is a log, but no head", r.prefix)
	}
	return failure
}
