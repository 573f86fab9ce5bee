// Package audit is the record of who changed a delegation, by what proof, and
// with what verdict. An entry is written in the transaction that it tells of.
package audit

import (
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Channel is the way by which a change came.
type Channel string

// ByUpdate is the channel of a signed UPDATE.
const ByUpdate Channel = "update"

// Verdict is what became of a change.
type Verdict string

// The verdicts.
const (
	Applied   Verdict = "applied"
	Unchanged Verdict = "unchanged"
	Refused   Verdict = "refused"
	// Queued is for a change that is on disk, on its way to the webhook.
	Queued Verdict = "queued"
	Held   Verdict = "held"
	DryRun Verdict = "dry-run"
	// Rejected is the operator's verdict on a change that was waiting.
	Rejected Verdict = "rejected"
	// Dropped is for a waiting change that events have overtaken.
	Dropped Verdict = "dropped"
	// Unconfirmed is for a change that the other primary may or may not have made.
	Unconfirmed Verdict = "unconfirmed"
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

func (v Verdict) changesNothing() bool {
	return v == Refused || v == Unchanged || v == Held || v == DryRun
}
