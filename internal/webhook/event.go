// Package webhook tells a provisioning system of a change to a delegation, as
// signed JSON over HTTP. It keeps no queue: one call is one attempt.
package webhook

import (
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Version rises when a field of Event goes, or changes its meaning.
const Version = 1

// Event is the body of a request.
type Event struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	// Sequence rises with each change in the zone.
	Sequence uint64       `json:"sequence"`
	Time     time.Time    `json:"time"`
	Zone     dnsname.Name `json:"zone"`
	Child    dnsname.Name `json:"child"`
	Actor    audit.Actor  `json:"actor"`
	// Changes lists the RRsets that are replaced, and After the whole delegation then.
	Changes []Edit  `json:"changes"`
	After   []RRset `json:"after"`
}

// RRset has its records' data as a zone file writes it.
type RRset struct {
	Name    dnsname.Name `json:"name"`
	Type    string       `json:"type"`
	TTL     uint32       `json:"ttl"`
	Records []string     `json:"records"`
}

// Edit is an RRset as it shall be, which may be empty, and the records that it had.
type Edit struct {
	RRset
	Previous []string `json:"previous"`
}

// Describe fills in the event's records.
func (e Event) Describe(change delegation.Change) Event {
	e.Version, e.Child = Version, change.After.Child()
	for _, edit := range change.Diff() {
		e.Changes = append(e.Changes, Edit{rrset(edit.Name, edit.New), rrset(edit.Name, edit.Old).Records})
	}
	for _, name := range change.After.Names() {
		for set := range change.After.Node(name).Sets() {
			e.After = append(e.After, rrset(name, set))
		}
	}
	return e
}

func rrset(name dnsname.Name, set zone.RRset) RRset {
	out := RRset{Name: name, Type: set.String(), TTL: set.TTL, Records: []string{}}
	for _, record := range set.AppendRecords(nil, name.String()) {
		const data = 4 // after the owner, TTL, class and type
		fields := append(strings.SplitN(rr.Text(record), "\t", data+1), "")
		out.Records = append(out.Records, fields[data])
	}
	return out
}
