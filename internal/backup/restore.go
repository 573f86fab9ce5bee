package backup

import (
	"encoding/json"
	"io"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

// A zone is taken to have had at most so many versions since a backup. The most
// leaves half of what serial arithmetic allows (RFC 1982).
const (
	serialsAtLeast = 100_000
	serialsASecond = 100
	serialsAtMost  = 1 << 30
)

// Restored is the outcome of Restore.
type Restored struct {
	Summary
	// Skipped is how many serials each zone will pass over.
	Skipped uint64 `json:"skipped_serials"`
}

// Move puts the rows of a backup as they are, for a state that no server has
// changed since. None counts unless it returns nil.
func Move(from io.Reader, put store.Put) (Restored, error) {
	summary, err := read(from, put)
	return Restored{Summary: summary}, err
}

// Restore is Move for a state that may have gone on after the backup. It adds
// the store.Restoration by which servers allow for that.
func Restore(from io.Reader, put store.Put, now time.Time) (Restored, error) {
	var last store.Restoration
	summary, err := read(from, func(table store.Table, key string, value []byte) error {
		if table == store.RestorationTable && key == store.RestorationKey {
			return json.Unmarshal(value, &last)
		}
		return put(table, key, value)
	})
	if err != nil {
		return Restored{}, err
	}
	age := uint64(max(now.Sub(summary.Taken), 0) / time.Second)
	restored := Restored{summary, min(serialsAtLeast+serialsASecond*age, serialsAtMost)}
	row, err := json.Marshal(store.Restoration{At: now.UTC(), Serials: last.Serials + restored.Skipped})
	if err != nil {
		return Restored{}, err
	}
	return restored, put(store.RestorationTable, store.RestorationKey, row)
}
