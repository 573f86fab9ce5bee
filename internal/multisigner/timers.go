package multisigner

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// claimKind is a sort of statement about the served zones or the parent.
type claimKind string

const (
	published claimKind = "published" // every host in use has Key in its DNSKEY RRset
	signsKeys claimKind = "signs"     // Key signs the DNSKEY RRset at Host
	covered   claimKind = "covered"   // Algorithm signs all data at every host in use
	withdrawn claimKind = "withdrawn" // no host in use has a key of Algorithm
	anchored  claimKind = "anchored"  // the parent has just the plan's DS set
	unused    claimKind = "unused"    // nobody offers Key, or signs with it
	unlisted  claimKind = "unlisted"  // no NS RRset has Host
)

// Claim is a statement that becomes true of caches once it has been true of
// servers for long enough.
type Claim struct {
	Kind      claimKind        `json:"kind"`
	Host      dnsname.Name     `json:"host,omitzero"`
	Key       dnskey.Public    `json:"key,omitzero"`
	Algorithm dnskey.Algorithm `json:"algorithm,omitzero"`
}

func (c Claim) String() string {
	switch c.Kind {
	case published:
		return fmt.Sprintf("key %d in every DNSKEY RRset", c.Key.Tag())
	case signsKeys:
		return fmt.Sprintf("key %d signing the DNSKEY RRset at %s", c.Key.Tag(), c.Host)
	case covered:
		return fmt.Sprintf("all data signed with %s by every signer", c.Algorithm)
	case withdrawn:
		return fmt.Sprintf("no %s key in any DNSKEY RRset", c.Algorithm)
	case anchored:
		return "the group's DS set at the parent"
	case unused:
		return fmt.Sprintf("no signature by key %d", c.Key.Tag())
	default:
		return fmt.Sprintf("no NS record for %s", c.Host)
	}
}

// Timer says since when a claim has held.
type Timer struct {
	Claim
	Since time.Time `json:"since"`
}

// truth is what a survey says of a claim. Silence stops no timer, or one lost
// packet would cost days, but a timer ends only with an answer.
type truth int

const (
	no truth = iota
	unknown
	yes
)

// finding is a truth, and where it fails.
type finding struct {
	truth truth
	at    dnsname.Name
}

func known(holds bool) finding {
	if holds {
		return finding{truth: yes}
	}
	return finding{truth: no}
}

func (f finding) and(other finding) finding {
	if other.truth < f.truth {
		return other
	}
	return f
}

// progress is how far a claim has come.
type progress struct {
	finding
	// until is zero while no timer runs.
	until   time.Time
	settled bool
}

// watch keeps a claim's timer for one more step. A new one needs mayStart.
func (v *view) watch(claim Claim, found finding, mayStart bool, ttl uint32) progress {
	p := progress{finding: found}
	var since time.Time
	if at := slices.IndexFunc(v.was, func(t Timer) bool { return t.Claim == claim }); at >= 0 && found.truth != no {
		since = v.was[at].Since
	} else if found.truth == yes && mayStart {
		since = v.now
	}
	if _, watched := v.claims[claim]; !watched && !since.IsZero() {
		v.Timers = append(v.Timers, Timer{claim, since})
	}
	if !since.IsZero() {
		p.until = since.Add(seconds(ttl) + v.Propagation)
		p.settled = found.truth == yes && !v.Survey.At.Before(p.until)
	}
	v.claims[claim] = p
	return p
}

func (v *view) settled(claim Claim) bool { return v.claims[claim].settled }

// need is settled for a claim that something waits for.
func (v *view) need(claim Claim) bool {
	p := v.claims[claim]
	switch {
	case p.settled:
	case p.truth == yes && !p.until.IsZero():
		v.wait(p.until, "caches to catch up with %s", claim)
	case p.at == dnsname.Root:
		v.wait(time.Time{}, "%s", claim)
	case p.truth == unknown:
		v.waitForAnswer(p.at)
	default:
		v.wait(time.Time{}, "%s, which does not hold at %s", claim, p.at)
	}
	return p.settled
}

// Peak is the highest TTL that caches may hold.
type Peak struct {
	TTL uint32 `json:"ttl"`
	// Lowered is since when only lower ones have been served.
	Lowered time.Time `json:"lowered,omitzero"`
}

// seeing notes the highest TTL of a survey, which is whole if all servers answered.
func (p Peak) seeing(ttl uint32, whole bool, now time.Time, propagation time.Duration) Peak {
	switch ttl = min(ttl, maxTTL); {
	case ttl >= p.TTL:
		return Peak{TTL: ttl}
	case !whole:
	case p.Lowered.IsZero():
		p.Lowered = now
	case now.After(p.Lowered.Add(seconds(p.TTL) + propagation)):
		return Peak{TTL: ttl}
	}
	return p
}

// Peaks has one for each kind of record that a wait is about.
type Peaks struct {
	Key  Peak `json:"dnskey"`
	DS   Peak `json:"ds"`
	NS   Peak `json:"ns"`
	Data Peak `json:"data"`
}

func seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }
