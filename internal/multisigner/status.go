package multisigner

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Process names what the steps under way add up to.
type Process string

// The processes, and the states in which there is none.
const (
	Ignored Process = "not named"
	Paused  Process = "paused"
	Idle    Process = "idle"
	Left    Process = "left"

	Forming       Process = "form the group"
	AddSigner     Process = "add a provider"
	RemoveSigner  Process = "remove a provider"
	RollAlgorithm Process = "algorithm rollover"
	RollKSK       Process = "KSK or CSK rollover"
	RollZSK       Process = "ZSK rollover"
	ChangeServers Process = "change name servers"
	// Verifying is for servers that have stopped showing the plan, or answering.
	Verifying Process = "verify the servers"
)

// Wait is something that a process waits for.
type Wait struct {
	For string `json:"for"`
	// Until is zero if that depends on others.
	Until time.Time `json:"until,omitzero"`
}

// Status shows a zone to its operator.
type Status struct {
	Process Process `json:"process"`
	// Step is the next one, if one is due.
	Step   Step   `json:"step,omitempty"`
	Course Course `json:"course,omitzero"`
	Epoch  uint64 `json:"epoch"`
	// Plan says in words what that epoch has.
	Plan string `json:"plan,omitempty"`
	// Leader is the root in the peer model.
	Leader dnsname.Name `json:"leader,omitzero"`
	// Since is when the process began, took a step or ended a wait for caches.
	Since time.Time `json:"since,omitzero"`
	Waits []Wait    `json:"waits,omitempty"`
	// Advice says what a person may safely do now.
	Advice []string `json:"advice,omitempty"`
	Alarms []string `json:"alarms,omitempty"`
	// AsksDS and AsksNS say that all providers show the parent a change.
	AsksDS bool `json:"asks_ds,omitzero"`
	AsksNS bool `json:"asks_ns,omitzero"`
}

// Due returns when the process should have moved at the latest.
func (s Status) Due() time.Time {
	due := s.Since
	for _, wait := range s.Waits {
		due = latest(due, wait.Until)
	}
	return due
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func (v *view) wait(until time.Time, format string, args ...any) {
	if wait := (Wait{fmt.Sprintf(format, args...), until}); !slices.Contains(v.waits, wait) {
		v.waits = append(v.waits, wait)
	}
}

func (v *view) waitForAnswer(host dnsname.Name) {
	if fault := v.Survey.Hosts[host].Fault; fault != "" {
		v.wait(time.Time{}, "an answer from %s (%s)", host, fault)
	} else if len(v.Survey.Hosts[host].Apexes) > 0 {
		v.wait(time.Time{}, "%s to sign its DNSKEY RRset with a key that the parent has or a provider offers", host)
	} else {
		v.wait(time.Time{}, "the next look at the name servers")
	}
}

func (v *view) waitForParent() {
	if fault := v.Survey.ParentFault; fault != "" {
		v.wait(time.Time{}, "an answer from the parent (%s)", fault)
	} else {
		v.wait(time.Time{}, "the next look at the name servers")
	}
}

func (v *view) status() Status {
	s := Status{Epoch: v.plan.Epoch, Step: v.step, AsksDS: v.shown && v.plan.CDS, AsksNS: v.shown && v.plan.CSYNC}
	if v.plan.Epoch > 0 {
		s.Plan = v.plan.String()
	}
	if len(v.moves) > 0 {
		s.Step = v.moves[0].step
	}
	if v.Model != Peer {
		s.Leader = v.Roster.Leader(v.Zone, v.Roster.Among(v.plan.Members))
	}
	if v.takesPart() {
		v.waitForOthers()
		s.Advice, s.Alarms = v.advice(), v.alarms()
	}
	s.Alarms = append(s.Alarms, sorted(v.obstacles)...)
	switch s.Process = v.process(); s.Process {
	case Left:
		s.Advice = []string{"this provider may stop serving the zone, and the owner may delete its HSYNC record"}
		fallthrough
	case Idle:
		v.Process, v.Started = "", time.Time{}
		return s
	default:
	}
	if v.Process = s.Process; v.Started.IsZero() {
		v.Started = v.now
	}
	s.Since, s.Waits, s.Course = latest(v.Started, v.Since), v.waits, v.course(s.Process)
	for _, p := range v.claims {
		if !p.until.After(v.now) {
			s.Since = latest(s.Since, p.until)
		}
	}
	return s
}

// waitForOthers notes the waits that hold no step of the plan, but a person, the
// parent or a signer's gate.
func (v *view) waitForOthers() {
	if v.plan.CDS {
		v.wait(time.Time{}, "the parent to have just the DS of keys %s", tags(v.ds))
	}
	if v.plan.CSYNC {
		v.wait(time.Time{}, "the parent to take the zone's NS RRset")
	}
	if add, remove := v.ownersEdits(); len(add)+len(remove) > 0 {
		v.wait(time.Time{}, "the owner to edit the NS RRset")
	}
	for _, p := range v.Roster.Providers {
		if _, heard := v.offers[p.Identity]; !heard && (p.On || v.plan.has(p.Identity)) {
			v.wait(time.Time{}, "a report from %s", p.Identity)
		}
	}
	for _, used := range v.Used.without(v.plan.Entries) {
		if claim := (Claim{Kind: unlisted, Host: used.Host}); used.Origin != Unclaimed || v.claims[claim].truth == yes {
			v.need(claim)
		}
	}
	for _, e := range v.plan.Entries {
		if claim := (Claim{Kind: published, Key: e.Key}); e.Kind == KindKey && slices.Contains(v.wanted, e) && v.parentKnown() {
			v.need(claim)
		}
	}
	for _, algorithm := range missing(v.Signer.Algorithms, algorithmsOf(v.ds)) {
		claim := Claim{Kind: covered, Algorithm: algorithm}
		if v.settled(claim) || algorithm == v.Memory.Algorithm {
			claim.Kind = withdrawn
		}
		if len(v.ds) > 0 && v.parentKnown() && (claim.Kind == covered || v.claims[claim].truth == yes) {
			v.need(claim)
		}
	}
	if claim := (Claim{Kind: anchored}); v.claims[claim].truth == yes {
		v.need(claim)
	}
}

func (v *view) process() Process {
	if self, _ := v.Roster.Find(v.Self); !self.On && !v.plan.has(v.Self) && v.step != Regroup {
		return Left
	}
	if !v.takesPart() {
		return Forming
	}
	if v.startsSigning() {
		return AddSigner
	}
	var process Process
	keys := v.plan.Entries.with(v.wanted...)
	for _, p := range v.Roster.Providers {
		offer, heard := v.offers[p.Identity]
		own := keys.from(p.Identity)
		if len(offer.Algorithms) > 1 && p.Signs && v.plan.has(p.Identity) && v.algorithmRolls(offer) {
			return RollAlgorithm
		}
		serves := slices.ContainsFunc(v.plan.Entries.from(p.Identity).Hosts(), v.delegated)
		switch {
		case p.On && (!v.plan.has(p.Identity) || heard && len(offer.Hosts) > 0 && !serves):
			return AddSigner
		case len(own.of(KindDS)) > 1:
			process = RollKSK
		case len(own.of(KindKey)) > 1 && v.keyRolls(own):
			process = cmp.Or(process, RollZSK)
		}
	}
	for _, member := range v.plan.Members {
		if p, _ := v.Roster.Find(member); !p.On {
			return RemoveSigner
		}
	}
	add, remove := v.ownersEdits()
	// A process keeps its name through its last steps, and ends only on a survey that shows them.
	last := v.plan.CDS || v.plan.CSYNC || v.step == Signal || !v.shown
	switch {
	case process != "":
		return process
	case last && v.Process != "":
		return v.Process
	case v.step == Regroup:
		return Forming
	case v.plan.CDS || v.step == AddDS || v.step == DropDS:
		return RollKSK
	case v.step == AddKeys || v.step == DropKeys:
		return RollZSK
	case v.plan.CSYNC || v.step != "" || len(add)+len(remove) > 0 ||
		len(v.Used.without(v.plan.Entries).where(func(e Entry) bool { return e.Origin != Unclaimed })) > 0:
		return ChangeServers
	case !v.shown && len(v.Survey.Hosts) > 0:
		return Verifying
	}
	return Idle
}

// algorithmRolls tells a rollover from a signer that keeps two algorithms.
func (v *view) algorithmRolls(offer Offer) bool {
	return slices.ContainsFunc(offer.Algorithms, func(algorithm int) bool { return !hasAlgorithm(offer.DS, dnskey.Algorithm(algorithm)) })
}

// keyRolls tells a rollover from a signer that keeps a key on standby.
func (v *view) keyRolls(own Entries) bool {
	return slices.ContainsFunc(own, func(e Entry) bool {
		p := v.claims[Claim{Kind: published, Key: e.Key}]
		return e.Kind == KindKey && (!slices.Contains(v.wanted, e) || !p.settled && (p.truth != unknown || p.until.After(v.now)))
	})
}

func tags(keys []dnskey.Public) string {
	texts := make([]string, len(keys))
	for i, key := range keys {
		texts[i] = fmt.Sprint(key.Tag())
	}
	return strings.Join(texts, ", ")
}

func joined(hosts []dnsname.Name) string {
	texts := make([]string, len(hosts))
	for i, host := range hosts {
		texts[i] = host.String()
	}
	return strings.Join(texts, " ")
}
