// Package audit is the record of who changed a delegation, by what proof, and
// with what verdict. An entry is written in the transaction that it tells of.
package audit

import (
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// Channel is the way by which a change came.
type Channel string

// The channels.
const ByUpdate Channel = "update"

// Verdict is what became of a change.
type Verdict string

// The verdicts.
const (
	Applied   Verdict = "applied"
	Unchanged Verdict = "unchanged"
	Refused   Verdict = "refused"
)

// Actor is who proposed a change.
type Actor struct {
	Channel Channel `json:"channel"`
	// Who is a name or an address, and Proof says why it was believed.
	Who   string `json:"who"`
	Proof string `json:"proof"`
}

// Entry is one verdict.
type Entry struct {
	Time    time.Time    `json:"time"`
	Child   dnsname.Name `json:"child"`
	Actor   Actor        `json:"actor"`
	Verdict Verdict      `json:"verdict"`
	Reason  string       `json:"reason,omitempty"`
	// Before and After hold the delegation's records as lines of a zone file.
	Before []string `json:"before"`
	After  []string `json:"after"`
}

// Lines returns a delegation as an Entry holds it.
func Lines(d delegation.Delegation) []string {
	lines := []string{}
	for _, record := range d.Records() {
		lines = append(lines, delegation.Line(record))
	}
	return lines
}

// trail is a table that keeps a zone's newest entries. What changed nothing has
// a trail of its own, so that no flood of it pushes a change out.
type trail struct {
	table store.Table
	keep  uint64
}

var (
	changes  = trail{"audit-changes", 1_000_000}
	attempts = trail{"audit-attempts", 10_000}
)

const countTable store.Table = "audit-count"

// Append returns the write that adds an entry to a zone's record.
func Append(origin dnsname.Name, entry Entry) store.Write {
	into := attempts
	if entry.Verdict == Applied {
		into = changes
	}
	return func(tx store.Tx) error {
		prefix := store.NameKey(origin)
		count, _, err := store.GetJSON[uint64](tx, countTable, prefix+string(into.table))
		if err == nil {
			err = store.PutJSON(tx, countTable, prefix+string(into.table), count+1)
		}
		if err == nil && count >= into.keep {
			err = tx.Delete(into.table, prefix+store.NumberKey(count-into.keep))
		}
		if err != nil {
			return err
		}
		return store.PutJSON(tx, into.table, prefix+store.NumberKey(count), entry)
	}
}
