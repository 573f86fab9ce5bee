// Package statuspage turns what a server knows into read-only pages for its
// operator. It does no I/O of its own. A page needs no script and no further
// request, and is printable ASCII whatever the network has sent.
package statuspage

import (
	"time"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/scanner"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

// Server is what each page says of where it comes from.
type Server struct {
	Host, StateDir string
	Now            time.Time
	// StoreFailures counts the transactions that have failed since the start.
	StoreFailures uint64
	// Replica is its name in a fleet. Leaderless is set if it answers because no leader does.
	Replica    string
	Leaderless bool
}

// Zone is what the plugins say of one zone. A part is nil if it has no such plugin.
type Zone struct {
	Name     dnsname.Name
	Content  *Content
	Children *Children
	Group    *agent.Status
	Sync     *childside.Status
}

// Content is a live zone's version in service.
type Content struct {
	Ready bool
	SOA   zone.SOA
	Names int
	// FileFault says why the last edit of its file was not taken.
	FileFault string
	// CopyExpires is zero unless it is a secondary's copy.
	CopyExpires time.Time
	// Inception and Expiration are those of the SOA's signature, if it has one.
	Inception, Expiration time.Time
	// Signer is nil unless it is signed here.
	Signer *live.SigningStatus
}

// Children is a parent's side of its delegations.
type Children struct {
	// Unreadable is set while a zone that is kept elsewhere cannot be read.
	Unreadable bool
	// StoreFault says why some of the rest is missing.
	StoreFault string
	parent.Backlog
	// Keys are some that are left to the operator. Offering counts the children
	// that have such keys, and Listed those of them that were looked at.
	Keys             []childkey.Info
	Offering, Listed int
}

// Overview is the first page.
type Overview struct {
	Zones    []Zone
	Verdicts []audit.Entry
}

// ZoneDetail is the page of one zone.
type ZoneDetail struct {
	Zone
	Verdicts []audit.Entry
}

// Child is the page of one name below a parent zone.
type Child struct {
	Zone, Name dnsname.Name
	// Hosted is set if the name has a page as a zone too.
	Hosted    bool
	Delegated bool
	Records   []string
	// Unreadable says why the delegation is not known.
	Unreadable   string
	History      tenure.Record
	TakesUpdates bool
	Keys         []childkey.Info
	// Scan is nil if the child is not scanned.
	Scan     *scanner.Status
	Held     []parent.HeldChange
	Queued   []parent.QueuedChange
	Verdicts []audit.Entry
}

// Search is the page of what a query has found.
type Search struct {
	Query           string
	Zones, Children []dnsname.Name
	// Partial is set if there may be more.
	Partial bool
	// Undelegated is the query as a name below a parent zone, or else the root.
	Undelegated dnsname.Name
	Faults      []string
}

// Trail is a page of the audit trail.
type Trail struct {
	// Zone and Child narrow it, unless they are the root.
	Zone, Child dnsname.Name
	Verdicts    []audit.Entry
	// Older is the query string of the next page, if there may be one.
	Older string
}

// Failure is the page for a request that has no other.
type Failure struct {
	Status int
	Text   string
}
