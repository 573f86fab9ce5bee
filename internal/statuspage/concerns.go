package statuspage

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/rollover"
)

// level is how much attention something needs. Its name is a class of the style sheet.
type level int

const (
	good level = iota
	busy
	decision
	warning
	fault
)

func (l level) String() string { return [...]string{"good", "busy", "decision", "warning", "fault"}[l] }

// patience is how long others may take before that is a concern. deploy/alerts.yml has the same.
const patience = 6 * time.Hour

// concern is something that a person should see to.
type concern struct {
	Level level
	// Zone is nil for the server as a whole.
	Zone            *dnsname.Name
	Summary, Detail string
	Commands        []command
}

// command is a line to copy, mostly for a shell, and what it is for.
type command struct{ Does, Line string }

func (s Server) concerns() (all []concern) {
	if s.Leaderless {
		all = append(all, concern{
			Level: fault, Summary: "No leader answers, so no change can be made",
			Detail:   "This is one replica's own copy. It may be behind, and lacks what only the leader knows, such as queues and processes.",
			Commands: []command{{"Look", "zonecut fleet"}},
		})
	}
	if s.StoreFailures > 0 {
		all = append(all, concern{
			Level: warning, Summary: "The store has failed " + count(int(s.StoreFailures), "transaction") + " since the server started",
			Detail: "Its disk may be full, or its file damaged. The log says which.",
		})
	}
	return all
}

// concerns lists those of a zone, the worst first. Held changes and offered keys have lists of their own.
func (z Zone) concerns(now time.Time) []concern {
	all := slices.Concat(z.contentConcerns(now), z.rolloverConcerns(), z.childrenConcerns(now), z.groupConcerns(now), z.syncConcerns(now))
	for i := range all {
		all[i].Zone = &z.Name
	}
	return worstFirst(all)
}

func worstFirst(all []concern) []concern {
	slices.SortStableFunc(all, func(a, b concern) int { return cmp.Compare(b.Level, a.Level) })
	return all
}

// signatures tells how long a zone's signatures last.
type signatures struct {
	Expires time.Time
	// OfSOA is set if only the SOA's is known, since finding the first to expire would walk the zone.
	OfSOA bool
	// Percent is how much of their life is left.
	Percent int
	Level   level
}

func (c *Content) signatures(now time.Time) *signatures {
	if c == nil || c.Expiration.IsZero() {
		return nil
	}
	life := max(c.Expiration.Sub(c.Inception), time.Second)
	s, margin := signatures{Expires: c.Expiration, OfSOA: true}, life/10
	if c.Signer != nil && !c.Signer.Expires.IsZero() {
		s, margin = signatures{Expires: c.Signer.Expires}, c.Signer.Refresh/2
		life = max(life, 2*c.Signer.Refresh) // the SOA's has jitter, which would make equal times look unequal
	}
	left := s.Expires.Sub(now)
	if s.Percent = int(100 * min(max(left.Seconds()/life.Seconds(), 0), 1)); left < margin {
		s.Level = fault
	}
	return &s
}

func (z Zone) contentConcerns(now time.Time) (all []concern) {
	c := z.Content
	if c == nil {
		return nil
	}
	expire, refresh := time.Duration(c.SOA.Expire)*time.Second, time.Duration(c.SOA.Refresh)*time.Second
	switch left := c.CopyExpires.Sub(now); {
	case c.Names == 0:
		all = append(all, concern{Level: fault, Summary: "The zone has no content yet", Detail: "Queries get SERVFAIL until its first version arrives."})
	case !c.Ready:
		all = append(all, concern{
			Level: fault, Summary: "The copy expired " + relative(c.CopyExpires, now), Detail: "Queries get SERVFAIL until a primary answers.",
		})
	case !c.CopyExpires.IsZero() && left < min(expire/2, expire-2*refresh):
		all = append(all, concern{
			Level: warning, Summary: "The copy expires " + relative(c.CopyExpires, now), Detail: "No primary has renewed it lately. The log says why.",
		})
	}
	if s := c.signatures(now); s != nil && s.Level == fault {
		late := concern{Level: fault, Summary: "Signatures expire " + relative(s.Expires, now), Detail: "Its signer has not renewed them."}
		if s.Expires.Before(now) {
			late.Summary = "Signatures expired " + relative(s.Expires, now)
		}
		if c.Signer != nil {
			late.Detail = "They are overdue for renewal. The log says why."
		}
		all = append(all, late)
	}
	if c.FileFault != "" {
		all = append(all, concern{
			Level: warning, Summary: fmt.Sprintf("The zone file is not taken, and serial %d stays in service", c.SOA.Serial), Detail: c.FileFault,
		})
	}
	return all
}

// rolloverConcerns lists the holds that no plugin watches.
func (z Zone) rolloverConcerns() (all []concern) {
	if z.Content == nil || z.Content.Signer == nil || z.InGroup() {
		return nil
	}
	for _, wait := range z.Content.Signer.Waits {
		for _, tag := range wait.Keys {
			confirm := func(does, verb string) []command {
				return []command{{does, fmt.Sprintf("zonecut signer %s %s %d", verb, nameWord(z.Name), tag)}}
			}
			switch {
			case wait.Hold == rollover.HoldParent && z.Sync == nil:
				all = append(all, concern{
					Level: decision, Summary: fmt.Sprintf("The %s rollover waits for the parent to have the DS of key %d", wait.Kind, tag),
					Commands: append([]command{{"Give it this", z.dsOf(tag)}}, confirm("Once it has", "ds-seen")...),
				})
			case wait.Hold == rollover.HoldSigners:
				all = append(all, concern{
					Level: decision, Summary: fmt.Sprintf("The %s rollover waits for the other signers to publish key %d", wait.Kind, tag),
					Commands: confirm("Once they do", "key-seen"),
				})
			}
		}
	}
	return all
}

func (z Zone) dsOf(tag uint16) string {
	for _, key := range z.Content.Signer.Keys {
		if key.Tag == tag {
			return key.DS
		}
	}
	return ""
}

func (z Zone) childrenConcerns(now time.Time) (all []concern) {
	c := z.Children
	if c == nil {
		return nil
	}
	if c.StoreFault != "" {
		all = append(all, concern{Level: fault, Summary: "The store cannot be read, so this page is incomplete", Detail: c.StoreFault})
	}
	if c.Unreadable {
		all = append(all, concern{Level: fault, Summary: "The zone cannot be read where it is kept", Detail: "No change is accepted meanwhile. The log says why."})
	}
	if at := slices.IndexFunc(c.Queued, func(change parent.QueuedChange) bool { return change.LastError != "" }); at >= 0 {
		all = append(all, concern{
			Level: warning, Summary: "The webhook has not taken a change that was accepted " + relative(c.Queued[at].Since, now), Detail: c.Queued[at].LastError,
		})
	}
	return all
}

func (z Zone) groupConcerns(now time.Time) (all []concern) {
	if z.Group == nil {
		return nil
	}
	for _, alarm := range z.Group.Alarms {
		all = append(all, concern{Level: fault, Summary: "Multi-signer alarm", Detail: alarm})
	}
	if due := z.Group.Due(); !due.IsZero() && now.Sub(due) > patience {
		stuck := concern{Level: warning, Summary: fmt.Sprintf("The process %q has taken no step for %s", z.Group.Process, span(now.Sub(due)))}
		if len(z.Group.Waits) > 0 {
			stuck.Detail = "It waits for " + z.Group.Waits[0].For + "."
		}
		all = append(all, stuck)
	}
	for _, p := range z.Group.Providers {
		if p.Link != nil && p.Link.State != peering.Operational && p.Link.Problem != "" {
			all = append(all, concern{Level: warning, Summary: fmt.Sprintf("The agent %s is out of reach", p.Identity), Detail: p.Link.Problem})
		}
	}
	return all
}

func (z Zone) syncConcerns(now time.Time) []concern {
	s := z.Sync
	if s == nil || s.Checked.IsZero() {
		return nil
	}
	order := func(does string, order childside.Order) command {
		return command{does, fmt.Sprintf("zonecut parent %s %s", order, nameWord(z.Name))}
	}
	c := concern{Level: warning, Detail: s.Reason, Commands: []command{order("Try again now", childside.Check)}}
	switch s.Phase {
	case childside.Moved:
		c.Level, c.Summary = fault, "Someone else has changed the delegation at the parent"
		c.Commands = []command{order("Leave it", childside.Accept), order("Change it back", childside.Push)}
	case childside.Blocked:
		c.Level, c.Summary = fault, "The parent cannot be brought into step without a person"
	case childside.Failing:
		c.Summary = "Messages do not get through to the parent"
	case childside.Unknown:
		c.Summary = "The zone or its parent cannot be seen"
	case childside.Told, childside.Waiting:
		if s.OutOfSyncSince.IsZero() || now.Sub(s.OutOfSyncSince) <= patience {
			return nil
		}
		c.Summary = "The parent has been out of step for " + span(now.Sub(s.OutOfSyncSince))
	default:
		return nil
	}
	return []concern{c}
}
