package parent

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// queueTable has the changes that the zone does not show yet, by zone and sequence.
	queueTable store.Table = "change-queue"
	// sequenceTable has each zone's last sequence.
	sequenceTable store.Table = "change-sequence"
)

// State is how far a change has come on its way out.
type State string

// The states.
const (
	// Waiting is for a change that the webhook has not taken yet.
	Waiting State = "waiting"
	// Taken is for one that it has, but that the zone does not show yet.
	Taken State = "taken"
	// Sent is for one that the other primary may or may not have made.
	Sent State = "sent"
)

// QueuedChange is on its way to the webhook or the other primary.
type QueuedChange struct {
	Summary
	State State `json:"state"`
	// Attempts counts the failed deliveries since the server started.
	Attempts    int       `json:"attempts"`
	LastError   string    `json:"last_error,omitempty"`
	NextAttempt time.Time `json:"next_attempt,omitzero"`
}

// pending is a change on the queue.
type pending struct {
	QueuedChange
	Sequence uint64 `json:"sequence"`
	// Due is when a change that is taken or sent must show in the zone.
	Due time.Time `json:"due,omitzero"`
	// Edits and Orphans are the stored form of edits and orphans.
	Edits   []byte `json:"edits"`
	Orphans []byte `json:"orphans,omitempty"`
	// Servers are those of the delegation after the change.
	Servers tenure.Digest `json:"servers"`
	// Event is noted once a change that was sent shows.
	Event tenure.Event `json:"event,omitzero"`
	// Body is what the webhook gets, the same at each attempt.
	Body json.RawMessage `json:"body,omitempty"`

	edits, orphans zone.Diff
	// against is the version that a change which was sent was judged against.
	against *zone.Snapshot
	// receipt is stored once the change shows, if its proposer still waits.
	receipt store.Write
	// verdict is empty while the change is on the queue.
	verdict audit.Verdict
}

func (p *pending) key() string { return store.NameKey(p.Zone) + store.NumberKey(p.Sequence) }

func (p *pending) removesDS() bool {
	return slices.ContainsFunc(p.edits, func(edit zone.Edit) bool { return edit.New.Type == dns.TypeDS && edit.New.Empty() })
}

func (p *pending) put() store.Write {
	stored := *p
	stored.Attempts, stored.LastError, stored.NextAttempt = 0, "", time.Time{}
	return func(tx store.Tx) error { return store.PutJSON(tx, queueTable, p.key(), stored) }
}

// queue holds the changes that have left, or are leaving, and do not show yet.
type queue struct {
	// chains has each child's changes in order.
	chains   map[dnsname.Name][]*pending
	length   int
	sequence uint64
	// nextDue is no later than the first Due; zero if there is none.
	nextDue time.Time

	// posting has the children for whom a request to the webhook is under way.
	posting                map[dnsname.Name]bool
	wake                   chan struct{}
	delivered, undelivered int
}

func (l *Ledger) loadQueue(r store.Reader) (err error) {
	l.queue = queue{chains: map[dnsname.Name][]*pending{}, posting: map[dnsname.Name]bool{}, wake: make(chan struct{}, 1)}
	if l.sequence, _, err = store.GetJSON[uint64](r, sequenceTable, l.prefix); err != nil {
		return err
	}
	var damage [2]error
	err = store.ScanJSON(r, queueTable, l.prefix, "", func(_ string, change pending) bool {
		change.edits, damage[0] = zone.DecodeDiff(string(change.Edits))
		change.orphans, damage[1] = zone.DecodeDiff(string(change.Orphans))
		l.add(&change)
		return errors.Join(damage[:]...) == nil
	})
	return errors.Join(err, damage[0], damage[1])
}

func (q *queue) add(change *pending) {
	q.chains[change.Child] = append(q.chains[change.Child], change)
	q.length++
	q.noteDue(change.Due)
}

func (q *queue) noteDue(due time.Time) {
	if !due.IsZero() && (q.nextDue.IsZero() || due.Before(q.nextDue)) {
		q.nextDue = due
	}
}

// nextPending returns the docket's change as the next on the queue. The caller holds l.mu.
func (l *Ledger) nextPending(c *docket, state State) *pending {
	var id [16]byte
	_, _ = rand.Read(id[:]) // which never fails
	change := &pending{
		QueuedChange: QueuedChange{Summary: c.summary(hex.EncodeToString(id[:])), State: state},
		Sequence:     l.sequence + 1, Servers: tenure.StampOf(c.outcome.Change.After).Servers,
		edits: ownEdits(c.outcome.Change), orphans: c.outcome.Change.Orphans,
	}
	change.Edits, change.Orphans = change.edits.Append(nil), change.orphans.Append(nil)
	return change
}

// enqueue stores a change together with another write. The caller holds l.mu.
func (l *Ledger) enqueue(change *pending, also store.Write) error {
	count := func(tx store.Tx) error { return store.PutJSON(tx, sequenceTable, l.prefix, change.Sequence) }
	if err := l.store.Update(together(change.put(), count, also)); err != nil {
		return err
	}
	l.sequence = change.Sequence
	l.add(change)
	l.view().apply(change)
	return nil
}

// finish takes changes off the queue, together with other writes. An ending
// without a reason leaves no audit entry. The caller holds l.mu.
func (l *Ledger) finish(endings []ending, writes ...store.Write) error {
	for _, end := range endings {
		change := end.change
		writes = append(writes, func(tx store.Tx) error { return tx.Delete(queueTable, change.key()) })
		if end.reason != "" {
			writes = append(writes, change.audit(l.now(), end.verdict, end.reason))
		}
		if end.verdict == audit.Applied {
			writes = append(writes, change.receipt, tenure.Note(l.origin, change.Actor.Who, l.now(), change.Event))
		}
	}
	if err := l.store.Update(together(writes...)); err != nil {
		return err
	}
	for _, end := range endings {
		change := end.change
		change.verdict, l.ahead = end.verdict, nil
		l.length--
		l.chains[change.Child] = slices.DeleteFunc(l.chains[change.Child], func(other *pending) bool { return other == change })
		if len(l.chains[change.Child]) == 0 {
			delete(l.chains, change.Child)
		}
		if end.verdict != audit.Applied && end.reason != "" {
			l.log.Warningf("Zone %s: change %s for %s is %s: %s", l.origin, change.ID, change.Child, end.verdict, end.reason)
		}
	}
	return nil
}

// expire gives up on the changes that were due to show when the zone was read.
// From then on the zone counts, and the child can ask again.
func (l *Ledger) expire(read time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.nextDue.IsZero() || read.Before(l.nextDue) {
		return nil
	}
	var endings []ending
	for _, change := range l.inOrder() {
		switch {
		case change.Due.IsZero() || read.Before(change.Due):
		case change.State == Taken && shows(delegation.NamesOf(l.published).Delegation(change.Child), []*pending{change}):
			endings = append(endings, ending{change, audit.Applied, "the zone shows it"})
		default:
			endings = append(endings, ending{change, audit.Dropped, fmt.Sprintf("it was %s, but the zone did not show it in time", change.State)})
		}
	}
	if len(endings) > 0 {
		if err := l.finish(endings); err != nil {
			return err
		}
	}
	l.nextDue = time.Time{}
	for _, change := range l.inOrder() {
		l.noteDue(change.Due)
	}
	return nil
}

// Queued lists the changes that the zone does not show yet, oldest first.
func (p *Parent) Queued() ([]QueuedChange, error) {
	p.Ledger.mu.Lock()
	defer p.Ledger.mu.Unlock()
	changes := []QueuedChange{}
	for _, change := range p.Ledger.inOrder() {
		changes = append(changes, change.QueuedChange)
	}
	return changes, nil
}

// withdraw takes a change off the queue, and with it the child's later ones, which build on it.
func (l *Ledger) withdraw(id, who string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, chain := range l.chains {
		if at := slices.IndexFunc(chain, func(change *pending) bool { return change.ID == id }); at >= 0 {
			var endings []ending
			for _, change := range chain[at:] {
				endings = append(endings, ending{change, audit.Rejected, fmt.Sprintf("%s took change %s off the queue", who, id)})
			}
			return l.finish(endings)
		}
	}
	return ErrNoSuchChange
}

// CheckTarget refuses a target that would strand changes on their way to another.
func (p *Parent) CheckTarget() error {
	_, toWebhook := p.Target.(*Webhook)
	_, toPrimary := p.Target.(*Primary)
	var stranded error
	err := p.Store().View(func(r store.Reader) error { // a follower has no queue in memory
		return store.ScanJSON(r, queueTable, p.Ledger.prefix, "", func(_ string, change QueuedChange) bool {
			if (change.State == Sent) != toPrimary || !toPrimary && !toWebhook {
				stranded = fmt.Errorf("change %s for %s is still on its way (%s) to where changes went before: keep that setting "+
					"until `zonecut changes list` shows none, or reject them", change.ID, change.Child, change.State)
			}
			return stranded == nil
		})
	})
	return errors.Join(err, stranded)
}
