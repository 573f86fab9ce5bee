package childside

import (
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/tell"
)

// Phase sums up how a child stands with its parent.
type Phase string

// The phases.
const (
	// InSync means that the parent's servers serve what the zone wants.
	InSync Phase = "in-sync"
	// Told waits for the parent to act, and Waiting for servers, caches or a key.
	Told    Phase = "told"
	Waiting Phase = "waiting"
	// Differs is a change that a dry run would tell.
	Differs Phase = "differs"
	// Failing is a message that did not get through, and is tried again.
	Failing Phase = "failing"
	// Blocked needs a person.
	Blocked Phase = "blocked"
	// Moved is the alarm: the parent is not where this child left it.
	Moved Phase = "moved"
	// Accepted is an alarm that the operator has ended.
	Accepted Phase = "accepted"
	// Unknown means that the zone or the parent cannot be seen.
	Unknown Phase = "unknown"
	// Off is a zone whose multi-signer agents speak to the parent.
	Off Phase = "off"
)

// Phases lists them all, those that need the least attention first.
var Phases = []Phase{InSync, Off, Accepted, Waiting, Told, Differs, Unknown, Failing, Blocked, Moved}

// Status is the outcome of a pass. All its text is printable.
type Status struct {
	Zone   dnsname.Name `json:"zone"`
	Parent string       `json:"parent,omitempty"`
	Phase  Phase        `json:"phase"`
	Reason string       `json:"reason"`
	// Way is how the parent was told, or would be.
	Way Way `json:"way,omitempty"`
	// Changes are the records that the parent is to drop, after "- ", and to add, after "+ ".
	Changes []string `json:"changes"`
	Notes   []string `json:"notes,omitempty"`
	// Done lists what this pass has sent or seen confirmed.
	Done []string `json:"done,omitempty"`

	OutOfSyncSince time.Time `json:"out_of_sync_since,omitzero"`
	Checked        time.Time `json:"checked,omitzero"`
	Next           time.Time `json:"next,omitzero"`

	// Key is the SIG(0) key in use, and NextKey the one that is to replace it.
	Key     *KeyStatus `json:"key,omitempty"`
	NextKey *KeyStatus `json:"next_key,omitempty"`
	Reports []Report   `json:"reports,omitempty"`
}

// KeyStatus shows a SIG(0) key.
type KeyStatus struct {
	Tag         uint16        `json:"tag"`
	Fingerprint string        `json:"fingerprint"`
	Record      string        `json:"record"`
	Standing    tell.Standing `json:"standing"`
	// Method is the one that it was last offered for.
	Method Method `json:"method,omitempty"`
	// Advice says what it waits for, or what a person has to do.
	Advice string `json:"advice,omitempty"`
}

// outcome is what came of one part of a pass.
type outcome struct {
	Phase  Phase  `json:"phase"`
	Reason string `json:"reason"`
	Way    Way    `json:"way,omitempty"`
}
