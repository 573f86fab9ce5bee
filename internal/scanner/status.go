package scanner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Trigger is why a child was looked at.
type Trigger string

// The triggers.
const (
	BySchedule Trigger = "schedule"
	ByNotify   Trigger = "notify"
	ByOperator Trigger = "operator"
)

// Result is how a look ended.
type Result string

// The results.
const (
	Unchanged Result = "unchanged"
	Applied   Result = "applied"
	Queued    Result = "queued"
	Held      Result = "held"
	DryRun    Result = "dry-run"
	// Waiting is for a change that waits for a silent server, or out a waiting period.
	Waiting      Result = "waiting"
	Inconsistent Result = "inconsistent"
	Refused      Result = "refused"
	// Unreachable means that no server answered.
	Unreachable Result = "unreachable"
	// Failed is a fault of this host.
	Failed Result = "failed"
)

// Look is one look at a child for one kind of record. All its text is printable.
type Look struct {
	Kind    Kind      `json:"kind"`
	Time    time.Time `json:"time"`
	Trigger Trigger   `json:"trigger"`
	Result  Result    `json:"result"`
	// Reason says in plain words what was done, or why nothing was.
	Reason string `json:"reason"`
	// EDE is the extended error (RFC 8914) of a look that found a fault.
	EDE uint16 `json:"ede,omitempty"`
	// Servers are those that were asked.
	Servers []Sighting `json:"servers,omitempty"`
}

// Sighting is what one server had, or why it gave no answer.
type Sighting struct {
	Server  string   `json:"server"`
	Records []string `json:"records,omitempty"`
	Problem string   `json:"problem,omitempty"`
}

// faulty reports whether the child's operator should hear of the look.
func (l Look) faulty() bool {
	return l.Result == Refused || l.Result == Inconsistent || l.Result == Unreachable || l.Result == Waiting && l.EDE != 0
}

// Status is what the scanner knows of a child.
type Status struct {
	Child dnsname.Name `json:"child"`
	// Looks has the last of each kind, and none for a child that was never looked at.
	Looks []Look `json:"looks"`
	// Notifies is set if the child's last change came with a NOTIFY.
	Notifies bool `json:"notifies"`
	// Next is when it is next looked at, if ever, and Schedule says so in plain words.
	Next     time.Time `json:"next,omitzero"`
	Schedule string    `json:"schedule"`
}

// Scan looks at a child now, at all its servers, acts as any scan would, and
// returns what it saw and decided. It shortens no wait. For a name that is not
// delegated, the error is a *delegation.Refusal.
func (s *Scanner) Scan(ctx context.Context, child dnsname.Name) (Status, error) {
	unlock, err := s.ledger.lock(ctx, child)
	if err != nil {
		return Status{}, err
	}
	defer unlock()
	v := &visit{Scanner: s, child: child, trigger: ByOperator}
	if v.record, _, err = s.ledger.load(child); err == nil {
		err = v.run(ctx, s.config.Kinds)
	}
	if err != nil {
		return Status{}, err
	}
	return s.describe(child, v.record), s.ledger.flush()
}

// Status returns what is stored about a child, and asks none of its servers. For
// a name that is not delegated, the error is a *delegation.Refusal.
func (s *Scanner) Status(ctx context.Context, child dnsname.Name) (Status, error) {
	if _, err := s.parent.Present(ctx, child); err != nil {
		return Status{}, err
	}
	r, _, err := s.ledger.load(child)
	return s.describe(child, r), err
}

func (s *Scanner) describe(child dnsname.Name, r record) Status {
	status := Status{Child: child, Looks: []Look{}, Notifies: r.Notifies, Next: r.Due}
	var retries []time.Time
	for _, kind := range s.config.Kinds {
		if t := r.track(kind); t.Last.Result != "" {
			status.Looks, retries = append(status.Looks, t.Last), append(retries, t.Retry)
		}
	}
	switch when := display.Time(r.Due); {
	case s.inbox.holds(child):
		status.Next, status.Schedule = s.now(), "a notification is waiting, so it is looked at shortly"
	case r.Due.IsZero() && s.config.Interval == 0:
		status.Schedule = "it is looked at only on a notification, or when the operator asks"
	case !r.Due.After(s.now()):
		status.Next, status.Schedule = s.now(), "it is due, and is looked at as soon as its turn comes"
	case slices.ContainsFunc(retries, r.Due.Equal):
		status.Schedule = fmt.Sprintf("it is looked at again at %s, since the last look settled nothing", when)
	case r.Notifies && s.config.NotifiedInterval > s.config.Interval:
		status.Schedule = fmt.Sprintf("the next scan is at %s, later than for others because this child notifies", when)
	default:
		status.Schedule = "the next scan is at " + when
	}
	return status
}
