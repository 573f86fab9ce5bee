// Package tenure counts the hands that a delegation has passed through.
//
// A child's tenure rises when its delegation is removed, or its servers are
// changed by anyone but the child. It never falls and is never forgotten, so
// whatever was granted under one tenure can be told from the next, even if the
// records have come back to what they were.
package tenure

import (
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// table has a Record by zone and child, for those that someone else has touched.
const table store.Table = "tenure"

// Tenure starts at zero.
type Tenure uint64

// Record is what others have done to a child's delegation.
type Record struct {
	Tenure Tenure `json:"tenure"`
	// Since is when the tenure last rose, and Cause says why.
	Since time.Time `json:"since,omitzero"`
	Cause string    `json:"cause,omitempty"`
	// DSRemoved is when someone other than the child last removed the DS RRset.
	DSRemoved time.Time `json:"ds_removed,omitzero"`
}

func key(origin, child dnsname.Name) string { return store.NameKey(origin) + store.NameKey(child) }

// Read returns a child's record, which is zero if there is none.
func Read(r store.Reader, origin, child dnsname.Name) (Record, error) {
	record, _, err := store.GetJSON[Record](r, table, key(origin, child))
	return record, err
}

// Event is what someone other than the child did to its delegation.
type Event struct {
	Child                     dnsname.Name
	Removed, Moved, DSRemoved bool
}

// Matters reports whether there is anything to note.
func (e Event) Matters() bool { return e.Removed || e.Moved || e.DSRemoved }

// Note returns the write that records events, which were caused by someone at a time.
func Note(origin dnsname.Name, by string, at time.Time, events ...Event) store.Write {
	return func(tx store.Tx) error {
		for _, event := range events {
			if !event.Matters() {
				continue
			}
			record, err := Read(tx, origin, event.Child)
			if err == nil {
				err = store.PutJSON(tx, table, key(origin, event.Child), record.after(event, by, at.UTC()))
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func (r Record) after(event Event, by string, at time.Time) Record {
	switch {
	case event.Removed:
		return Record{Tenure: r.Tenure + 1, Since: at, Cause: "the delegation was removed by " + by}
	case event.Moved:
		r.Tenure, r.Since, r.Cause = r.Tenure+1, at, "its servers were changed by "+by
	}
	if event.DSRemoved {
		r.DSRemoved = at
	}
	return r
}
