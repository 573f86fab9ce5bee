// Package childkey knows the SIG(0) keys of a parent's children, and which of
// them may speak (draft-ietf-dnsop-delegation-mgmt-via-ddns section 9).
//
// Trust is bound to one tenure of the delegation, and lapses with it. A key that
// is only offered never displaces one that is trusted. A key that was revoked,
// superseded or withdrawn comes back only at the operator's word.
package childkey

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
)

// State is what a key is good for at present.
type State string

// The states. Only a trusted key can change anything.
const (
	Unknown    State = "unknown"
	Known      State = "known"
	Trusted    State = "trusted"
	Failed     State = "failed"
	Suspended  State = "suspended"
	Superseded State = "superseded"
	Revoked    State = "revoked"
	Withdrawn  State = "withdrawn"
)

// Retired reports whether only the operator can bring a key back.
func (s State) Retired() bool { return s == Superseded || s == Revoked || s == Withdrawn }

// Method is how a key came to be trusted.
type Method string

// The first four are the bootstrap methods of section 9.5.1.
const (
	AtApex   Method = "at-apex"
	AtNS     Method = "at-ns"
	Unsigned Method = "unsigned"
	Manual   Method = "manual"

	ByFile      Method = "file"
	ByRollover  Method = "rollover"
	ByRegistrar Method = "registrar"
)

// Key is what is on record about one key of a child.
type Key struct {
	Public dnskey.Public `json:"public"`
	// Standing is the last decision: Trusted, Superseded, Revoked, or none. It
	// was taken at Since, in the tenure Tenure.
	Standing State     `json:"standing,omitempty"`
	Method   Method    `json:"method,omitempty"`
	Tenure   uint64    `json:"tenure,omitempty"`
	Since    time.Time `json:"since,omitzero"`
	Reason   string    `json:"reason,omitempty"`
	// Filed is set once the key has been seen in the keys folder.
	Filed bool `json:"filed,omitempty"`
	// Unproven is set for a key that another has added, until it signs a change of keys itself.
	Unproven bool `json:"unproven,omitempty"`
	// Offer is the self-signed request to trust the key, while one is open.
	Offer *Offer `json:"offer,omitempty"`
}

// Stage is how far an offer has come.
type Stage string

// The stages.
const (
	Validating Stage = "validating"
	// AwaitsOperator is for a key that no automatic method applies to.
	AwaitsOperator Stage = "awaits-operator"
	Rejected       Stage = "rejected"
)

// Offer is a self-signed request. Anyone can make one.
type Offer struct {
	At     time.Time `json:"at"`
	From   string    `json:"from"`
	Tenure uint64    `json:"tenure"`
	// Replace is set if the key is to supersede all others once it is trusted.
	Replace bool   `json:"replace,omitempty"`
	Stage   Stage  `json:"stage"`
	Reason  string `json:"reason,omitempty"`
	// Next is when to look at the child again or, past Validating, to forget the offer.
	Next time.Time `json:"next"`
	// Misses counts the looks in a row that had no clear outcome.
	Misses int `json:"misses,omitempty"`
	// Published is set if the child's servers showed the key. No flood displaces it then.
	Published bool  `json:"published,omitempty"`
	Watch     Watch `json:"watch,omitzero"`
}

// Watch is the progress of the unsigned method.
type Watch struct {
	// Picture identifies the delegation and the KEY set that every look has shown.
	Picture string    `json:"picture"`
	Since   time.Time `json:"since"`
	Looks   int       `json:"looks"`
}

// State is the state machine's reading of a key, given the delegation's present
// tenure and whether the key is in the keys folder.
func (k Key) State(tenure uint64, inFolder bool) State {
	offered := k.Offer != nil && k.Offer.Tenure == tenure
	switch {
	case k.Standing.Retired():
		return k.Standing
	case k.Filed && !inFolder:
		return Withdrawn
	case k.Standing == Trusted && k.Tenure == tenure:
		return Trusted
	case offered && k.Offer.Stage == Rejected:
		return Failed
	case offered:
		return Known
	case k.Standing == Trusted:
		return Suspended
	}
	return Unknown
}

// Fingerprint identifies a key where its tag, which anyone can match, will not
// do: the first 128 bits of the SHA-256 of the key field, in hex.
func Fingerprint(key dnskey.Public) string {
	sum := sha256.Sum256([]byte(key.Key))
	return hex.EncodeToString(sum[:16])
}

// noAuthentication is the flag that forbids a KEY to sign (RFC 2535 section 3.1.2).
const noAuthentication = 0x8000

// Usable returns why a key cannot be a SIG(0) key.
func Usable(key dnskey.Public) error {
	if key.Flags&noAuthentication != 0 {
		return errors.New("the key's flags forbid its use for authentication")
	}
	return key.Check()
}
