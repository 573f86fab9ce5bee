package live

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

// A stored zone is a checkpoint, the journal of the versions since, and a head
// that says which of them count. Every key starts with the zone's name.
const (
	headTable       store.Table = "zone-head"
	checkpointTable store.Table = "zone-checkpoint" // version, chunk number: encoded nodes
	journalTable    store.Table = "zone-journal"    // version: the diff that led to it

	chunkBytes = 512 << 10
	// chunksPerWrite keeps a checkpoint from holding up changes for long.
	chunksPerWrite = 4
)

type head struct {
	Version    uint64     `json:"version"`
	Checkpoint checkpoint `json:"checkpoint"`
	// JournalBytes is the size of the journal, and ReplayBytes of its part
	// after the checkpoint.
	JournalBytes int64 `json:"journal_bytes"`
	ReplayBytes  int64 `json:"replay_bytes"`
	// File and Sources are what was last merged.
	File    string   `json:"file"`
	Sources []source `json:"sources"`
	// Earlier has, in a fleet, the digests of what was merged before.
	Earlier []string `json:"earlier,omitempty"`
	// Copy is zero unless the zone is a secondary.
	Copy copyState `json:"copy,omitzero"`
	// Apex is the stored form of apex: the apex as it was written.
	Apex []byte `json:"apex"`
	apex zone.Node
	// Skipped is how much of toSkip, the store's Restoration.Serials, the zone has passed over.
	Skipped uint64 `json:"skipped,omitempty"`
	toSkip  uint64

	derived derived
}

type checkpoint struct {
	Version uint64 `json:"version"`
	Chunks  uint64 `json:"chunks"`
	Bytes   int64  `json:"bytes"`
}

type source struct {
	Path   string `json:"path"`
	SHA256 string `json:"sha256"`
}

// step is an entry of the journal.
type step struct {
	version uint64
	from    uint32 // the serial that it starts at
	size    int64
}

func (h head) sameInput(other head) bool {
	return h.apex == other.apex && h.Skipped == other.Skipped && h.Copy == other.Copy && h.File == other.File && slices.Equal(h.Sources, other.Sources)
}

// disk is one zone's part of the store.
type disk struct {
	store  store.Store
	origin dnsname.Name
}

func (d disk) prefix() string { return store.NameKey(d.origin) }

func (d disk) key(version uint64) string { return d.prefix() + store.NumberKey(version) }

func (d disk) commit(h head, writes []store.Write) error {
	h.Apex = zone.AppendNode(nil, h.apex)
	return d.store.Update(func(tx store.Tx) error {
		for _, write := range writes {
			if err := write(tx); err != nil {
				return err
			}
		}
		return store.PutJSON(tx, headTable, d.prefix(), h)
	})
}

func (d disk) putStep(version uint64, entry []byte) store.Write {
	return func(tx store.Tx) error { return tx.Put(journalTable, d.key(version), entry) }
}

func (d disk) dropStepsThrough(version uint64) store.Write {
	return d.dropBefore(journalTable, version+1)
}

func (d disk) dropCheckpointsBefore(version uint64) store.Write {
	return d.dropBefore(checkpointTable, version)
}

func (d disk) dropBefore(table store.Table, version uint64) store.Write {
	end := d.key(version)
	return func(tx store.Tx) error {
		_, err := store.DeleteWhile(tx, table, d.prefix(), func(key string) bool { return key < end })
		return err
	}
}

// writeCheckpoint stores a whole zone in several transactions. It counts for
// nothing until a head names it.
func (d disk) writeCheckpoint(ctx context.Context, version uint64, snapshot *zone.Snapshot) (checkpoint, error) {
	saved := checkpoint{Version: version}
	chunks := make([][]byte, chunksPerWrite)
	filling := 0
	flush := func() error {
		full := slices.DeleteFunc(slices.Clone(chunks), func(chunk []byte) bool { return len(chunk) == 0 })
		err := d.store.Update(func(tx store.Tx) error {
			for i, chunk := range full {
				if err := tx.Put(checkpointTable, d.key(version)+store.NumberKey(saved.Chunks+uint64(i)), chunk); err != nil {
					return err
				}
			}
			return nil
		})
		for i, chunk := range full {
			saved.Bytes += int64(len(chunk))
			chunks[i] = chunk[:0]
		}
		saved.Chunks += uint64(len(full))
		filling = 0
		return errors.Join(err, ctx.Err())
	}
	for node := range snapshot.Nodes() {
		if chunks[filling] = zone.AppendNode(chunks[filling], node); len(chunks[filling]) >= chunkBytes {
			filling++
		}
		if filling == chunksPerWrite {
			if err := flush(); err != nil {
				return saved, err
			}
		}
	}
	err := flush()
	return saved, err
}

type storedZone struct {
	head    head
	zone    *zone.Snapshot
	history []step
}

// load returns the stored zone, which is empty if there is none.
func (d disk) load() (stored storedZone, err error) {
	err = d.store.View(func(r store.Reader) (err error) {
		if stored.head, err = d.readHead(r); err == nil {
			stored.zone, stored.history, err = d.readZone(r, stored.head)
		}
		return err
	})
	return stored, err
}

// advance returns the stored zone to one who has an earlier version of it.
func (d disk) advance(version uint64, held *zone.Snapshot) (h head, next *zone.Snapshot, err error) {
	err = d.store.View(func(r store.Reader) (err error) {
		if h, err = d.readHead(r); err != nil || h.Version == version {
			return err
		}
		txn := held.Edit()
		for ; version < h.Version; version++ {
			entry, found, err := r.Get(journalTable, d.key(version+1))
			if err != nil {
				return err
			} else if !found {
				break
			}
			diff, err := zone.DecodeDiff(entry)
			if err != nil {
				return err
			}
			txn.Apply(diff)
		}
		if next = txn.Snapshot(); version != h.Version {
			next, _, err = d.readZone(r, h)
		}
		return err
	})
	return h, next, err
}

// history lists the journal that ends at a head.
func (d disk) history(h head) (history []step, err error) {
	err = d.store.View(func(r store.Reader) (err error) {
		history, err = d.replay(r, h, func(zone.Diff) {})
		return err
	})
	return history, err
}

func (d disk) readHead(r store.Reader) (head, error) {
	h, found, err := store.GetJSON[head](r, headTable, d.prefix())
	if h.apex = zone.NewNode(d.origin); err == nil && found {
		h.apex, _, err = zone.CutNode(string(h.Apex))
	}
	if err == nil {
		h.derived.stored, _, err = store.GetJSON[storedKeys](r, keysTable, d.prefix())
	}
	if err == nil {
		var last store.Restoration
		last, err = store.LastRestoration(r)
		h.toSkip = last.Serials
	}
	return h, err
}

func (d disk) readZone(r store.Reader, h head) (*zone.Snapshot, []step, error) {
	expectZone(h.Checkpoint.Bytes)
	builder := zone.NewBuilder(d.origin)
	builder.ExpectFewChanges()
	if err := d.readCheckpoint(r, h.Checkpoint, builder); err != nil {
		return nil, nil, err
	}
	txn := zone.Empty(d.origin).Replace(builder.Snapshot())
	history, err := d.replay(r, h, txn.Apply)
	return txn.Snapshot(), history, err
}

func (d disk) readCheckpoint(r store.Reader, saved checkpoint, into *zone.Builder) error {
	for number := range saved.Chunks {
		chunk, found, err := r.Get(checkpointTable, d.key(saved.Version)+store.NumberKey(number))
		if err == nil && !found {
			err = fmt.Errorf("the store is damaged: part %d of the zone's checkpoint is missing", number)
		}
		for err == nil && chunk != "" {
			var node zone.Node
			if node, chunk, err = zone.CutNode(chunk); err == nil {
				err = into.Restore(node)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// replay applies the journal's steps after the checkpoint, and lists all of them.
func (d disk) replay(r store.Reader, h head, apply func(zone.Diff)) ([]step, error) {
	var history []step
	var failure error
	reached := h.Checkpoint.Version
	err := r.Scan(journalTable, d.prefix(), "", func(key, entry string) bool {
		var diff zone.Diff
		if diff, failure = zone.DecodeDiff(entry); failure != nil {
			return false
		}
		if key == d.key(reached+1) {
			apply(diff)
			reached++
		}
		history = append(history, step{from: serialBefore(diff), size: int64(len(entry))})
		return true
	})
	if err = errors.Join(err, failure); err == nil && reached != h.Version {
		err = fmt.Errorf("the store is damaged: the zone's journal ends at version %d, not %d", reached, h.Version)
	}
	for i := range history {
		history[i].version = h.Version - uint64(len(history)-1-i)
	}
	return history, err
}

func serialBefore(diff zone.Diff) uint32 {
	for _, edit := range diff {
		if edit.Old.Type == dns.TypeSOA {
			return zone.ReadSOA(edit.Old).Serial
		}
	}
	return 0
}
