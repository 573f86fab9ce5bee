package audit

import (
	"cmp"
	"slices"
	"sort"
	"strconv"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// trail keeps a zone's newest entries, numbered from 0. Keys hold the number's
// complement, so that a scan meets the newest first.
type trail struct {
	entries store.Table // zone, number: the entry
	byChild store.Table // zone, child, number: nothing
	keep    uint64
}

// What changed nothing has a trail of its own, so that no flood of it pushes a change out.
var (
	changes  = trail{"audit-changes", "audit-changes-by-child", 1_000_000}
	attempts = trail{"audit-attempts", "audit-attempts-by-child", 100_000}
)

func numberKey(number uint64) string { return store.NumberKey(^number) }

// count returns how many entries a zone's trail has ever had.
func (t trail) count(r store.Reader, prefix string) (count uint64, err error) {
	var malformed error
	err = r.Scan(t.entries, prefix, "", func(key, _ string) bool {
		count, malformed = strconv.ParseUint(key[len(prefix):], 16, 64)
		count = ^count + 1
		return false
	})
	return count, cmp.Or(err, malformed)
}

// Append returns the write that adds an entry to a zone's record.
func Append(origin dnsname.Name, entry Entry) store.Write {
	into := changes
	if entry.Verdict.changesNothing() {
		into = attempts
	}
	return func(tx store.Tx) error { return into.append(tx, store.NameKey(origin), entry) }
}

func (t trail) append(tx store.Tx, prefix string, entry Entry) error {
	count, err := t.count(tx, prefix)
	if err != nil {
		return err
	}
	if count >= t.keep {
		key := numberKey(count - t.keep)
		oldest, _, err := store.GetJSON[Entry](tx, t.entries, prefix+key)
		if err = cmp.Or(err, tx.Delete(t.entries, prefix+key), tx.Delete(t.byChild, prefix+store.NameKey(oldest.Child)+key)); err != nil {
			return err
		}
	}
	key := numberKey(count)
	return cmp.Or(store.PutJSON(tx, t.entries, prefix+key, entry), tx.Put(t.byChild, prefix+store.NameKey(entry.Child)+key, nil))
}

// Query selects entries of one zone.
type Query struct {
	Zone dnsname.Name
	// Child is the root for all children.
	Child dnsname.Name
	// Since and Before bound the time, unless they are zero.
	Since, Before time.Time
	// ChangesOnly leaves out what changed nothing.
	ChangesOnly bool
	Limit       int
}

// Read returns the newest entries that a query selects, the newest first.
func Read(state store.Store, query Query) ([]Entry, error) {
	trails := []trail{changes, attempts}
	if query.ChangesOnly {
		trails = trails[:1]
	}
	entries := []Entry{}
	err := state.View(func(r store.Reader) error {
		for _, t := range trails {
			found, err := t.read(r, query)
			if entries = append(entries, found...); err != nil {
				return err
			}
		}
		return nil
	})
	slices.SortStableFunc(entries, func(a, b Entry) int { return b.Time.Compare(a.Time) })
	return entries[:min(len(entries), query.Limit)], err
}

func (t trail) read(r store.Reader, query Query) (entries []Entry, err error) {
	prefix := store.NameKey(query.Zone)
	var failure error
	get := func(key string) Entry {
		entry, _, err := store.GetJSON[Entry](r, t.entries, prefix+key)
		failure = cmp.Or(failure, err)
		return entry
	}
	end, err := t.count(r, prefix)
	if !query.Before.IsZero() { // an entry that is gone has the zero time, and so counts as early
		end = uint64(sort.Search(int(end), func(n int) bool { return !get(numberKey(uint64(n))).Time.Before(query.Before) }))
	}
	if err != nil || end == 0 {
		return nil, cmp.Or(err, failure)
	}
	table, within := t.entries, prefix
	if query.Child != dnsname.Root {
		table, within = t.byChild, prefix+store.NameKey(query.Child)
	}
	err = r.Scan(table, within, within+numberKey(end-1), func(key, _ string) bool {
		entry := get(key[len(within):])
		if failure != nil || entry.Time.Before(query.Since) {
			return false
		}
		entries = append(entries, entry)
		return len(entries) < query.Limit
	})
	return entries, cmp.Or(err, failure)
}
