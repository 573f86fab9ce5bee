package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

// maintain keeps what etcd holds in bounds, for as long as the term lasts.
func (s *Store) maintain(t *term) {
	var stalled map[string]int64
	for failing := false; t.ctx.Err() == nil; {
		round, cancel := context.WithTimeout(t.ctx, s.tuning.sweepEvery)
		stalled = s.sweep(t, stalled)
		for round.Err() == nil && s.await(round, func() bool { return s.trouble == nil && s.outgrown(s.seen.snapshot, s.at.Mark) }) == nil {
			err := s.writeSnapshot(t)
			if err != nil && !failing && t.ctx.Err() == nil {
				s.config.Log.Warningf("Cannot write a snapshot to etcd, so its log keeps growing: %v", err)
			}
			if failing = err != nil; failing {
				<-round.Done() // each try may leave a snapshot's worth of revisions in etcd
			}
			pause(round, retryPause)
		}
		cancel()
	}
}

func (s *Store) outgrown(last snapshot, head mark) bool {
	return head.Bytes-last.Mark.Bytes > max(last.Blob.Size, s.tuning.shortLog)
}

// sweep deletes requests to earlier leaders, and the uploads that have not
// moved since the last sweep. It returns the others. What fails is left for the next.
func (s *Store) sweep(t *term, before map[string]int64) map[string]int64 {
	asks, own := s.prefix+askKeys, s.asksOf(t.candidate)
	if response, err := s.get(t.ctx, asks, clientv3.WithPrefix(), clientv3.WithCountOnly()); err == nil && response.Count > 0 {
		_, _, _ = s.txn(t.ctx, when(t.fence()), clientv3.OpDelete(asks, clientv3.WithRange(own)),
			clientv3.OpDelete(clientv3.GetPrefixRangeEnd(own), clientv3.WithRange(clientv3.GetPrefixRangeEnd(asks))))
	}
	response, err := s.get(t.ctx, s.prefix+uploadKeys, clientv3.WithPrefix(), clientv3.WithLimit(pageEntries))
	if err != nil {
		return before
	}
	now := map[string]int64{}
	for _, kv := range response.Kvs {
		key := string(kv.Key)
		if now[key] = kv.ModRevision; before[key] == kv.ModRevision {
			_ = s.discard(t.ctx, strings.TrimPrefix(key, s.prefix+uploadKeys), clientv3.Compare(clientv3.ModRevision(key), "=", kv.ModRevision))
		}
	}
	return now
}

func (r remote) newSnapshot(ctx context.Context) *upload {
	return r.newUpload(ctx, "snapshot/"+uniqueName())
}

// writeSnapshot replaces the snapshot and trims the log, in one transaction.
func (s *Store) writeSnapshot(t *term) error {
	seen, err := s.look(t.ctx)
	if err != nil || !s.outgrown(seen.snapshot, seen.head) {
		return err
	}
	// A read of the copy that lasted as long as the upload could hold up writes.
	spool, err := os.CreateTemp(s.config.Dir, CopyName+".snapshot")
	if err != nil {
		return err
	}
	defer spool.Close()
	if err := os.Remove(spool.Name()); err != nil {
		return err
	}
	var next snapshot
	if err := s.viewCopy(func(r reader) (err error) { next.Mark, err = dump(t.ctx, r, spool); return err }); err != nil {
		return err
	}
	if !s.outgrown(seen.snapshot, next.Mark) {
		return nil // the copy has yet to commit the head
	}
	parts := s.newSnapshot(t.ctx)
	defer parts.abandon()
	if _, err = spool.Seek(0, io.SeekStart); err == nil {
		_, err = io.Copy(parts, spool)
	}
	if err == nil {
		next.Blob, err = parts.finish()
	}
	if err != nil {
		return err
	}
	keep := max(seen.snapshot.Mark.Position, next.Mark.Position-min(next.Mark.Position, s.tuning.tail)) + 1
	replaced, doubt, err := s.txn(t.ctx,
		when(t.fence(), exists(parts.marker()), clientv3.Compare(clientv3.Value(s.prefix+snapshotKey), "=", encode(seen.snapshot))),
		clientv3.OpPut(s.prefix+snapshotKey, encode(next)),
		clientv3.OpDelete(parts.marker()),
		clientv3.OpDelete(s.partsOf(seen.snapshot.Blob.Name), clientv3.WithPrefix()),
		clientv3.OpDelete(s.logKey(0), clientv3.WithRange(s.logKey(keep))),
		clientv3.OpDelete(s.prefix+partKeys+logBlob(0), clientv3.WithRange(s.prefix+partKeys+logBlob(keep))))
	if err == nil && !replaced && !doubt {
		return errMoved
	}
	return err
}

// dump writes all of a copy, its runs included, and returns the mark that it is at.
func dump(ctx context.Context, r reader, w io.Writer) (mark, error) {
	at, _, err := store.GetJSON[bookmark](r.inner, ownTable, bookmarkKey)
	tables, tablesErr := r.allTables()
	if err := errors.Join(err, tablesErr); err != nil {
		return mark{}, err
	}
	compressed := newCompressor(w)
	var row []byte
	for _, table := range tables {
		damage := r.scanAny(table, "", "", func(key, value string) bool {
			row = change{table: table, key: key, value: []byte(value)}.appendTo(row[:0])
			_, err = compressed.Write(row)
			return err == nil && ctx.Err() == nil
		})
		if err := errors.Join(damage, err, ctx.Err()); err != nil {
			return mark{}, fmt.Errorf("the %s table: %w", table, err)
		}
	}
	return at.Mark, compressed.Close()
}
