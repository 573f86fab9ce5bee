package rollover

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
)

// Kind says what a rollover replaces.
type Kind string

// The kinds. RollCSK also leads from a CSK to a KSK and a ZSK, and back.
const (
	FirstKeys     Kind = "first keys"
	RollZSK       Kind = "ZSK"
	RollKSK       Kind = "KSK"
	RollCSK       Kind = "CSK"
	RollAlgorithm Kind = "algorithm"
)

// Stage is one step of a rollover.
type Stage string

// The stages.
const (
	Introduce Stage = "introduce" // signed, but caches hold unsigned data: no CDS yet
	Presign   Stage = "presign"   // the new algorithm signs before it is published
	Publish   Stage = "publish"   // the new keys are in the DNSKEY RRset
	Switch    Stage = "switch"    // the new key signs the data in the old one's place
	Submit    Stage = "submit"    // CDS names the new key
	Withdraw  Stage = "withdraw"  // the old algorithm still signs, but is not published
	Purge     Stage = "purge"     // its signatures go
)

var stages = map[Kind][]Stage{
	FirstKeys:     {Introduce},
	RollZSK:       {Publish, Switch},
	RollKSK:       {Publish, Submit},
	RollCSK:       {Publish, Switch, Submit},
	RollAlgorithm: {Presign, Publish, Submit, Withdraw, Purge},
}

// Stages lists those that a rollover of this kind passes, in order.
func (k Kind) Stages() []Stage { return slices.Clone(stages[k]) }

// Rollover replaces the keys Out by the keys In, both given by tag.
type Rollover struct {
	Kind  Kind      `json:"kind"`
	In    []uint16  `json:"in"`
	Out   []uint16  `json:"out,omitempty"`
	Stage Stage     `json:"stage"`
	Since time.Time `json:"since"`
	// Shown is since when the zone here is as the stage has it, and Spread when
	// every secondary will have had that. Both are zero until then.
	Shown  time.Time `json:"shown,omitzero"`
	Spread time.Time `json:"spread,omitzero"`
}

func (r Rollover) enter(stage Stage, now time.Time) Rollover {
	r.Stage, r.Since, r.Shown, r.Spread = stage, now, time.Time{}, time.Time{}
	if !stage.resigns() {
		r.Shown = now
	}
	return r
}

// resigns reports whether the stage changes the signatures of the whole zone.
func (s Stage) resigns() bool { return s == Presign || s == Switch || s == Purge }

var everything = signer.Use{Published: true, SignsKeys: true, SignsData: true, ForParent: true}

// uses returns what the incoming and the outgoing keys do, as far as their roles let them.
func (r Rollover) uses() (in, out signer.Use) {
	both := r.Kind == RollAlgorithm
	switch r.Stage {
	case Introduce:
		return signer.Use{Published: true, SignsKeys: true, SignsData: true}, signer.Use{}
	case Presign:
		return signer.Use{SignsData: true}, everything
	case Publish:
		return signer.Use{Published: true, SignsKeys: true, SignsData: both}, everything
	case Switch:
		return signer.Use{Published: true, SignsKeys: true, SignsData: true}, signer.Use{Published: true, SignsKeys: true, ForParent: true}
	case Submit:
		return everything, signer.Use{Published: true, SignsKeys: true, SignsData: both}
	case Withdraw:
		return everything, signer.Use{SignsData: true}
	default:
		return everything, signer.Use{}
	}
}

// Seen says since when all of some servers have served an RRset, and for how
// long caches may keep what they served before.
type Seen struct {
	Since time.Time
	TTL   uint32
}

func (s Seen) settled() time.Time { return s.Since.Add(seconds(s.TTL)) }

// ParentGate tells what the parent's servers say. It answers from memory.
type ParentGate interface {
	// ParentDS returns the zone's DS RRset, if all of them are known to agree.
	ParentDS() (ds []wire.Rdata, seen Seen, known bool)
}

// SignersGate tells what the zone's other signers publish. It answers from memory.
type SignersGate interface {
	// Publishing reports whether all of them have a key in their DNSKEY RRset.
	// Without other signers that is so since the zero time.
	Publishing(key Public) (seen Seen, all bool)
}

// GroupGate is both gates of a multi-signer group, whose signers change their
// algorithm together. Its further answers allow for caches.
type GroupGate interface {
	ParentGate
	SignersGate
	// AllSign reports whether every signer signs all data with an algorithm.
	AllSign(dnskey.Algorithm) bool
	// NonePublishes reports whether no signer has a key of it in its DNSKEY RRset.
	NonePublishes(dnskey.Algorithm) bool
}

// Gate holds the outside conditions of a rollover. An operator's confirmation
// does in the place of either. Without Parent nothing else does. Without
// Signers a new key is held only if the zone has foreign keys.
type Gate struct {
	Parent  ParentGate
	Signers SignersGate
	// Group takes the place of both while Facts.Grouped is set.
	Group GroupGate
}

// Hold is a condition that a rollover waits for, for as long as it takes.
type Hold string

// The holds.
const (
	NoHold      Hold = ""
	HoldSigning Hold = "signing"
	HoldParent  Hold = "parent"
	HoldSigners Hold = "signers"
	HoldGroup   Hold = "group"
)

// Wait says why a rollover stays in its stage.
type Wait struct {
	Rollover
	Hold Hold
	// Keys are those that HoldParent or HoldSigners is about.
	Keys []uint16
	// Until is when the stage ends if nothing holds it.
	Until time.Time
}

func (w Wait) String() string {
	tags := strings.Trim(fmt.Sprint(w.Keys), "[]")
	text := fmt.Sprintf("%s rollover to %v, stage %s", w.Kind, w.In, w.Stage)
	if w.Kind == FirstKeys {
		text = "the first keys, before their DS is offered"
	}
	switch w.Hold {
	case HoldSigning:
		return text + ": re-signing the zone"
	case HoldParent:
		return text + ": held until the parent has the DS of key " + tags
	case HoldSigners:
		return text + ": held until the other signers publish key " + tags
	case HoldGroup:
		return text + ": held until the other signers have come as far"
	default:
		return text + ": waiting for caches until " + w.Until.UTC().Format(time.RFC3339)
	}
}

// watch brings a rollover's times up to date. It returns what the stage waits
// for, and when to look again unless that depends on others.
func (st *step) watch(r Rollover) (wait Wait, wake time.Time) {
	if r.Shown.IsZero() && st.facts.Resigned {
		r.Shown = st.now
	}
	if r.Shown.IsZero() {
		return Wait{Rollover: r, Hold: HoldSigning}, time.Time{}
	}
	// Secondaries fetch nothing from a server that is down, so only time in
	// service counts, and that it has passed is stored.
	spread := r.Spread
	if spread.IsZero() {
		spread = later(r.Shown, st.facts.Serving).Add(st.policy.Propagation)
		if st.now.Before(spread) {
			wake = spread
		} else {
			r.Spread = spread
		}
	}
	wait = Wait{Rollover: r, Until: spread}
	switch r.Stage {
	case Introduce, Presign, Switch:
		wait.Until = st.DataTTL.gone(spread)
	case Withdraw:
		wait.Until = st.KeyTTL.gone(spread)
	case Publish:
		wait.Until = st.KeyTTL.gone(spread)
		st.await(&wait, HoldSigners, Role.signsData, st.atSigners)
	case Submit:
		st.await(&wait, HoldParent, Role.signsKeys, func(key Key) (time.Time, bool) { return st.atParent(r, key) })
	case Purge:
	}
	if group := st.gate.Group; group != nil && (r.Stage == Presign && !group.AllSign(st.keys(r.In)[0].DNSKEY.Algorithm) ||
		r.Stage == Withdraw && !group.NonePublishes(st.keys(r.Out)[0].DNSKEY.Algorithm)) {
		wait.Hold = HoldGroup
	}
	if wake.IsZero() && wait.Hold == NoHold {
		wake = wait.Until
	}
	return wait, wake
}

// await adds a gate's verdict on each incoming key of some roles to wait.
func (st *step) await(wait *Wait, hold Hold, concerns func(Role) bool, verdict func(Key) (time.Time, bool)) {
	for _, key := range st.keys(wait.In) {
		if !concerns(key.Role) {
			continue
		}
		if settled, open := verdict(key); open {
			wait.Until = later(wait.Until, settled)
		} else {
			wait.Hold, wait.Keys = hold, append(wait.Keys, key.Tag())
		}
	}
}

func (st *step) atSigners(key Key) (settled time.Time, open bool) {
	if st.gate.Signers != nil {
		if seen, all := st.gate.Signers.Publishing(key.DNSKEY); all {
			return seen.settled(), true
		}
	} else if len(st.facts.Foreign) == 0 {
		return time.Time{}, true
	}
	return key.AtSigners.Add(st.policy.Propagation + seconds(max(st.KeyTTL.TTL, st.facts.ForeignTTL))), !key.AtSigners.IsZero()
}

func (st *step) atParent(r Rollover, key Key) (settled time.Time, open bool) {
	if st.gate.Parent != nil {
		// What the parent is seen to serve outweighs what anyone said of it.
		if ds, seen, known := st.gate.Parent.ParentDS(); known {
			leaving := r.Kind == RollAlgorithm && slices.ContainsFunc(ds, func(rdata wire.Rdata) bool {
				return len(rdata) > 2 && rdata[2] == uint8(st.keys(r.Out)[0].DNSKEY.Algorithm)
			})
			return seen.settled(), !leaving && names(ds, st.facts.Origin, key)
		}
	}
	return later(key.AtParent, r.Since).Add(st.policy.ParentTTL), !key.AtParent.IsZero()
}

// names reports whether a DS RRset leads validators to key. They ignore SHA-1
// beside a stronger digest (RFC 4509 section 3), so it does not count.
func names(set []wire.Rdata, origin dnsname.Name, key Key) bool {
	return slices.ContainsFunc([]uint8{dns.SHA256, dns.SHA384}, func(digest uint8) bool {
		ds, err := key.DNSKEY.DS(origin, digest)
		return err == nil && slices.Contains(set, ds)
	})
}
