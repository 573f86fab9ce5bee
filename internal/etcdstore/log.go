package etcdstore

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

const (
	// entryOverhead is more than an entry's key and description take.
	entryOverhead = 512
	// pageEntries is the most entries in one response.
	pageEntries = 1000
)

// errMoved is the error for an entry that another has come before.
var errMoved = errors.New("another replica wrote first")

// entry is one transaction. In etcd it is a line of JSON, and then the changes unless they are in parts.
type entry struct {
	Mark    mark   `json:"mark"`
	After   string `json:"after"` // the Entry of the mark before
	Blob    blob   `json:"blob"`
	changes []byte
}

func (r remote) logKey(position uint64) string { return r.prefix + logKeys + store.NumberKey(position) }

// logBlob begins the name of an entry's blob, so that parts sort as the log does.
func logBlob(position uint64) string { return "log/" + store.NumberKey(position) }

func checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func newEntry(after mark, writer string, changes []byte) entry {
	e := entry{Mark: after, After: after.Entry, changes: compressor().EncodeAll(changes, make([]byte, 0, compressor().MaxEncodedSize(len(changes))))}
	e.Blob = blob{Size: int64(len(e.changes)), SHA256: checksum(e.changes)}
	e.Mark.Position++
	e.Mark.Entry, e.Mark.Writer = uniqueName(), writer
	e.Mark.Bytes += e.Blob.Size + entryOverhead
	if writer != after.Writer {
		e.Mark.Run++
	}
	return e
}

// appendEntry makes e the head of the log, if after is the head and the fence,
// if any, holds. Unless the error is ErrUncertain, e is not in the log and never will be.
func (r remote) appendEntry(ctx context.Context, after mark, e entry, fence *candidate) (err error) {
	conditions := when(clientv3.Compare(clientv3.Value(r.prefix+headKey), "=", encode(after)))
	if fence != nil {
		conditions = append(conditions, fence.fence())
	}
	then := []clientv3.Op{clientv3.OpPut(r.prefix+headKey, encode(e.Mark))}
	inline := e.changes
	if len(e.changes) > partSize {
		parts := r.newUpload(ctx, logBlob(e.Mark.Position)+"-"+e.Mark.Entry)
		defer func() {
			if err != nil {
				parts.abandon()
			}
		}()
		_, _ = parts.Write(e.changes) // finish reports it
		if e.Blob, err = parts.finish(); err != nil {
			return err
		}
		inline, conditions, then = nil, append(conditions, exists(parts.marker())), append(then, clientv3.OpDelete(parts.marker()))
	}
	value := encode(e) + "\n" + string(inline)
	then = append(then, clientv3.OpPut(fmt.Sprintf("%s-%d", r.logKey(e.Mark.Position), len(value)), value))

	succeeded, doubt, err := r.txn(ctx, conditions, then...)
	// etcd carries out the request that fills it, and reports an error all the same.
	full := errors.Is(err, errFull)
	switch {
	case succeeded:
		return nil
	case err != nil && !doubt && !full:
		return err
	case errors.Is(err, errAway):
		return fmt.Errorf("%w: %w", store.ErrUncertain, err)
	case doubt || full:
		winner, failure := r.entryAt(ctx, e.Mark.Position)
		if winner == e.Mark.Entry {
			return nil
		}
		// Conditions that have failed once fail for good, but after an error a repeat may yet succeed.
		if failure != nil || winner == "" && err != nil && doubt {
			return fmt.Errorf("%w: %w", store.ErrUncertain, errors.Join(err, failure))
		}
	}
	if err != nil {
		return err
	}
	return errMoved
}

// entryAt returns the name of the entry at a position, or "" if the log has not come so far.
func (r remote) entryAt(ctx context.Context, position uint64) (string, error) {
	seen, err := r.look(ctx)
	if err != nil || seen.head.Position < position {
		return "", err
	}
	response, err := r.get(ctx, r.logKey(position), clientv3.WithPrefix())
	if err != nil {
		return "", err
	}
	if len(response.Kvs) == 0 {
		return "", errGone
	}
	e, err := parseEntry(response.Kvs[0].Key, response.Kvs[0].Value)
	return e.Mark.Entry, err
}

func parseEntry(key, value []byte) (e entry, err error) {
	description, changes, _ := bytes.Cut(value, []byte("\n"))
	if json.Unmarshal(description, &e) != nil || e.Blob.Name == "" && checksum(changes) != e.Blob.SHA256 {
		return entry{}, broken("the key %q fails its checksum", key)
	}
	e.changes = changes
	return e, nil
}

// readLog returns the entries that follow from: at least one, and none past head.
func (r remote) readLog(ctx context.Context, from, head mark) ([]entry, error) {
	first, last := from.Position+1, min(head.Position, from.Position+pageEntries)
	if last > first && head.Bytes-from.Bytes > pageSize {
		keys, err := r.get(ctx, r.logKey(first), clientv3.WithRange(r.logKey(last+1)), clientv3.WithKeysOnly())
		if err != nil {
			return nil, err
		}
		last = first
		for i, total := 0, 0; i < len(keys.Kvs); i++ {
			key := keys.Kvs[i].Key
			size, _ := strconv.Atoi(string(key[bytes.LastIndexByte(key, '-')+1:])) // it only sizes the page
			if total += size; total <= pageSize {
				last = first + uint64(i)
			}
		}
	}
	response, err := r.get(ctx, r.logKey(first), clientv3.WithRange(r.logKey(last+1)))
	if err != nil {
		return nil, err
	}
	if uint64(len(response.Kvs)) != last-first+1 {
		return nil, errGone
	}
	var entries []entry
	for _, kv := range response.Kvs {
		e, err := parseEntry(kv.Key, kv.Value)
		if err == nil && e.Blob.Name != "" {
			// The size is not checked yet, so it is only a hint.
			all := bytes.NewBuffer(make([]byte, 0, min(max(e.Blob.Size, 0), 1<<30)+bytes.MinRead))
			_, err = all.ReadFrom(r.newDownload(ctx, e.Blob))
			e.changes = all.Bytes()
		}
		if err != nil {
			return nil, err
		}
		if entries = append(entries, e); e.Blob.Name != "" {
			break // one large entry in memory is enough
		}
	}
	return entries, nil
}
