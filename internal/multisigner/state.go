package multisigner

import (
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// State is all that an agent stores about a zone. The zero value is that of a
// zone that it has never seen. Methods return a new one.
type State struct {
	// Report is the agent's latest, and holds the plan in effect.
	Report Report  `json:"report"`
	Heard  Reports `json:"heard,omitempty"`
	// Before is the plan that was left at Since.
	Before Entries   `json:"before,omitempty"`
	Since  time.Time `json:"since,omitzero"`
	// Voted lists the successors of this plan that the agent has voted for.
	Voted []Ballot `json:"voted,omitempty"`
	// Lapsed is set if the zone has not named the agent at some time since then.
	Lapsed bool `json:"lapsed,omitzero"`
	// Process is the one under way, which began at Started.
	Process Process   `json:"process,omitempty"`
	Started time.Time `json:"started,omitzero"`

	// Used lists the name servers that resolvers may ask, or hold an answer from.
	Used   Entries `json:"used,omitempty"`
	Timers []Timer `json:"timers,omitempty"`
	Peaks  Peaks   `json:"peaks"`

	// Cleared lists the signer's own keys that may sign data, and Anchors the keys
	// of the last DS set that all caches had.
	Cleared []dnskey.Public `json:"cleared,omitempty"`
	Anchors []dnskey.Public `json:"anchors,omitempty"`
	Memory  Memory          `json:"memory"`
	// Signed lists the signer's own keys whose signatures caches may hold.
	Signed     []Signing  `json:"signed,omitempty"`
	Changeover Changeover `json:"changeover,omitempty"`
	// Checked is the owner's last NS RRset that was found fit for the parent.
	Checked []dnsname.Name `json:"checked,omitempty"`
}

// Ballot is a vote that an agent has sent. A peer may have counted it before it was withdrawn.
type Ballot struct {
	Plan Digest `json:"plan"`
	// Drops lists the keys that the plan's step removes as unwanted.
	Drops Entries `json:"drops,omitempty"`
}

// Outcome is the result of a step.
type Outcome struct {
	State State
	// Records are for the combiner. With nil it is left as it is.
	Records *Records
	Gate    Gate
	Status  Status
	// Hosts are the name servers that the next survey must ask, besides the parent's.
	Hosts []dnsname.Name
	// Busy asks for surveys at short intervals, and Wake for one at that time.
	Busy bool
	Wake time.Time
}

// Step brings the state up to date with the facts and the reports heard.
func (s State) Step(f Facts, now time.Time) Outcome {
	before := s.Report
	switch {
	case !f.Roster.names(f.Self):
		s.Lapsed, s.Timers, s.Heard, s.Voted = s.Report.Plan.Epoch > 0, nil, nil, nil
		s.Process, s.Started, s.Signed, s.Changeover = "", time.Time{}, nil, ""
		return Outcome{State: s, Status: Status{Process: Ignored, Alarms: s.leftBehind(f)}}
	case f.Roster.Fault != nil:
		s.Report.Roster, s.Report.Ready, s.Report.Vote = "", nil, ""
		if s.Started.IsZero() {
			s.Started = now
		}
		status := Status{Process: Paused, Epoch: s.Report.Plan.Epoch, Since: s.Started, Alarms: []string{f.Roster.Fault.Error()}}
		return Outcome{State: s.numbered(before, now), Status: status}
	}
	s.Heard = named(s.Heard, f.Roster)
	v := newView(s.catchUp(f, now), f, now)
	if next, carried := v.vote(); carried {
		v = newView(v.commit(next, now), f, now)
		v.vote()
	}
	out := Outcome{Records: v.records(), Gate: v.gate(), Status: v.status(), Hosts: v.surveyed()}
	out.Busy = out.Status.Process != Idle && out.Status.Process != Left
	for _, report := range v.Heard {
		out.Busy = out.Busy || report.Lost || len(report.Ready) > 0
	}
	for _, p := range v.claims {
		if p.until.After(f.Survey.At) && (out.Wake.IsZero() || p.until.Before(out.Wake)) {
			out.Wake = p.until
		}
	}
	out.State = v.numbered(before, now)
	return out
}

// numbered gives a report that has changed its number. Counting from the clock
// lets an agent that has lost its store be heard again.
func (s State) numbered(before Report, now time.Time) State {
	if !s.Report.saysTheSame(before) {
		s.Report.Seq = max(s.Report.Seq+1, uint64(now.UnixMicro()))
	}
	return s
}

func named(heard map[dnsname.Name]Report, roster Roster) map[dnsname.Name]Report {
	kept := make(map[dnsname.Name]Report, len(heard))
	for from, report := range heard {
		if roster.names(from) {
			kept[from] = report
		}
	}
	return kept
}

// catchUp takes a plan that the agent voted for, once a peer has found the vote unanimous.
func (s State) catchUp(f Facts, now time.Time) State {
	var next Plan
	plan, released := s.Report.Plan, false
	for _, report := range s.Heard {
		if report.Plan.Epoch > max(plan.Epoch, next.Epoch) && s.boundTo(report.Plan.Digest(), f, now) {
			next = report.Plan
		}
		released = released || report.Plan.Epoch > plan.Epoch && !report.Plan.has(f.Self)
	}
	// The others do not wait for a leaver to see its release.
	if self, _ := f.Roster.Find(f.Self); next.Epoch == 0 && released && !self.On && plan.has(f.Self) &&
		len(plan.Entries.from(f.Self))+len(s.Used.from(f.Self)) == 0 {
		next = Plan{Epoch: plan.Epoch + 1}
	}
	if next.Epoch == 0 {
		return s
	}
	return s.commit(next, now)
}

// boundTo reports whether the agent has voted for a plan, and can still stand by
// that: a peer that sits on the vote must not get to drop a key that is back at work.
func (s State) boundTo(plan Digest, f Facts, now time.Time) bool {
	at := slices.IndexFunc(s.Voted, func(b Ballot) bool { return b.Plan == plan })
	if at < 0 || len(s.Voted[at].Drops) == 0 {
		return at >= 0
	}
	v := newView(s, f, now)
	return !slices.ContainsFunc(s.Voted[at].Drops, func(e Entry) bool { return slices.Contains(v.wanted, e) && v.inUse(e.Origin) })
}

func (s State) commit(next Plan, now time.Time) State {
	old := s.Report.Plan
	if s.Report.Lost || !slices.Equal(old.Entries.keys(KindDS), next.Entries.keys(KindDS)) {
		s.Timers = slices.DeleteFunc(slices.Clone(s.Timers), func(t Timer) bool { return s.Report.Lost || t.Kind == anchored })
	}
	s.Before, s.Since, s.Voted, s.Lapsed = old.Entries, now, nil, false
	s.Report.Plan, s.Report.Vote, s.Report.Lost = next, "", false
	return s
}

// vote says what the agent is ready for, and returns the plan that all have
// voted for, if there is one. An agent that changes its vote goes to a later
// round, so no two agents leave one plan for different ones.
func (v *view) vote() (next Plan, carried bool) {
	report := &v.Report
	report.Ready = nil
	for _, move := range v.moves {
		report.Ready = append(report.Ready, move.digest)
	}
	at := slices.IndexFunc(v.moves, v.chosen)
	if at < 0 {
		report.Vote = ""
		if len(v.moves) > 0 {
			v.waitForVoters(v.moves[0], func(r Report) bool { return slices.Contains(r.Ready, v.moves[0].digest) })
		}
		return Plan{}, false
	}
	move := v.moves[at]
	if report.Vote != move.digest {
		report.Vote, report.Round = move.digest, report.Round+1
	}
	if !slices.ContainsFunc(v.Voted, func(b Ballot) bool { return b.Plan == move.digest }) {
		ballot := Ballot{Plan: move.digest}
		if move.step == DropDS || move.step == DropKeys {
			ballot.Drops = v.plan.Entries.without(move.plan.Entries)
		}
		v.Voted = append(slices.Clone(v.Voted[max(len(v.Voted)-maxDigests+1, 0):]), ballot)
	}
	for _, voter := range move.voters {
		if heard := v.Heard[voter]; heard.Vote == move.digest && v.credible(heard.Round) {
			report.Round = max(report.Round, heard.Round)
		}
	}
	unanimous := v.waitForVoters(move, func(r Report) bool { return r.Vote == move.digest && r.Round == report.Round })
	return move.plan, unanimous && v.leads(move)
}

// credible reports whether a peer's epoch or round may be taken over. The clock
// bounds them, so that no peer can use them up.
func (v *view) credible(count uint64) bool { return count <= uint64(v.now.UnixMicro()) }

// leads reports whether the agent may propose a move and declare it carried.
func (v *view) leads(m move) bool {
	return v.Model == Peer || v.Roster.Leader(v.Zone, m.voters) == v.Self
}

// chosen picks among the moves that the agent's own observations allow. That is
// all the say that a leader has.
func (v *view) chosen(m move) bool {
	if !v.leads(m) {
		leader := v.Heard[v.Roster.Leader(v.Zone, m.voters)]
		return leader.Vote == m.digest && leader.Roster == v.Report.Roster
	}
	return !slices.ContainsFunc(m.voters, func(voter dnsname.Name) bool {
		heard := v.Heard[voter]
		return voter != v.Self && (heard.Roster != v.Report.Roster || !slices.Contains(heard.Ready, m.digest))
	})
}

// waitForVoters reports whether all other voters agree, and notes those that do not.
func (v *view) waitForVoters(m move, agrees func(Report) bool) (all bool) {
	all = true
	for _, voter := range m.voters {
		heard, ok := v.Heard[voter]
		switch {
		case voter == v.Self:
			continue
		case !ok:
			v.wait(time.Time{}, "a report from %s", voter)
		case heard.Roster != v.Report.Roster:
			v.wait(time.Time{}, "%s to see the same HSYNC records", voter)
		case !agrees(heard):
			v.wait(time.Time{}, "%s to agree to the step %q", voter, m.step)
		default:
			continue
		}
		all = false
	}
	return all
}
