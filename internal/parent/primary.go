package parent

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
)

// doubt is how long an UPDATE may take to show in the primary's zone before it
// counts as not made. Until then its child can change nothing else.
const doubt = 30 * time.Second

// leastTime keeps a change from being put in doubt for lack of time alone.
const leastTime = 200 * time.Millisecond

// Primary is the Target that sends changes to another primary by UPDATE (RFC
// 2136). It reads the zone by transfer, as queries show neither all glue, nor
// who else needs it, nor DELEG at a server that does not know the type.
//
// A change is stored before it is sent, and counts as made only when a transfer
// shows it. So a lost reply, a crash, or a NOERROR for an UPDATE that the
// primary ignored all end in the right audit entry.
type Primary struct {
	Peer       xfr.Peer
	Dialer     reach.Dialer
	KnowsDELEG bool
	// Poll is how often the serial is asked for while nothing else happens.
	Poll time.Duration
}

// Run has the ledger follow this primary's zone, until ctx ends.
func (p *Primary) Run(ctx context.Context, l *Ledger) {
	l.use(p)
	look := func() { _ = l.refresh(ctx, p) } // a round logs its own failure
	look()
	watch.Every(ctx, p.Poll, look)
}

func (p *Primary) present(ctx context.Context, l *Ledger) (delegation.Names, error) {
	return l.current(ctx, p)
}

func (p *Primary) admits(change delegation.Change) error { return admitDELEG(change, p.KnowsDELEG) }

func (p *Primary) commit(ctx context.Context, c *docket) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	// No prerequisite can say that nobody else needs some glue, so changes to
	// name servers take turns. The apex is no child, and its lock is free for that.
	for inTurn := false; ; inTurn = true {
		if err := c.Ledger.refresh(ctx, p); err != nil {
			return err
		}
		change, needsTurn, err := p.prepare(ctx, c, inTurn)
		switch {
		case err != nil:
			return err
		case change != nil:
			return p.send(ctx, c, change)
		case !needsTurn:
			return c.Store().Update(c.record())
		}
		unlock, err := c.Ledger.lock(ctx, c.Origin())
		if err != nil {
			return err
		}
		defer unlock()
	}
}

// prepare has the docket decide, and stores an accepted change as sent.
func (p *Primary) prepare(ctx context.Context, c *docket, inTurn bool) (change *pending, needsTurn bool, err error) {
	l := c.Ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.chains[c.Child]) > 0 { // even "no change" might turn out false
		present := l.view().Delegation(c.Child)
		c.outcome = Outcome{Change: delegation.Change{Before: present, After: present}}.refused(delegation.Reject(dns.RcodeServerFailure,
			"the parent's primary has yet to confirm an earlier change of %s; send this one again in a minute", c.Child))
		c.holding = nil
		return nil, false, nil
	}
	if accepted, err := c.decide(l.view()); !accepted {
		return nil, false, err
	}
	if !inTurn && slices.ContainsFunc(c.outcome.Change.Diff(), func(edit zone.Edit) bool { return edit.New.Type != dns.TypeDS }) {
		return nil, true, nil
	}
	if deadline, _ := ctx.Deadline(); time.Until(deadline) < leastTime {
		return nil, false, fmt.Errorf("no time is left to send the change to the primary: %w", context.DeadlineExceeded)
	}
	change = l.nextPending(c, Sent)
	change.Due, change.Event, change.against = l.now().Add(doubt), c.event(), l.published
	change.receipt = func(tx store.Tx) error { return together(c.receipt(c.outcome))(tx) }
	return change, false, l.enqueue(change, c.receipt(c.outcome.unconfirmed(change.ID)))
}

func (o Outcome) unconfirmed(id string) Outcome {
	return Outcome{Change: o.Change, Verdict: audit.Unconfirmed, ID: id, Refusal: delegation.Reject(dns.RcodeServerFailure,
		"the parent's primary has not confirmed the change, which may or may not take effect; sign and send it again in a minute")}
}

func (p *Primary) send(ctx context.Context, c *docket, change *pending) error {
	l := c.Ledger
	update := updateFor(c.Origin().String(), c.outcome.Change)
	// Part of the time is left for a look at the zone, which tells as much as a lost reply.
	sending, cancel := context.WithTimeout(ctx, patience/2)
	rcode, err := p.client(l).Update(sending, p.Peer, update)
	cancel()
	if err == nil && rcode != dns.RcodeSuccess {
		return p.declined(c, change, rcode)
	}
	// A primary that signs inline shows a change some time after it has taken it.
	for pause := 5 * time.Millisecond; ctx.Err() == nil; pause *= 2 {
		if l.refresh(ctx, p) == nil && l.hasLeft(change) {
			break
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if change.receipt = nil; change.verdict == audit.Applied {
		return nil
	}
	c.outcome = c.outcome.unconfirmed(change.ID)
	if change.verdict != "" {
		return nil
	}
	change.LastError = "it answered NOERROR, but its zone does not show the change yet"
	if err != nil {
		change.LastError = err.Error()
	}
	l.log.Warningf("Zone %s: the primary has not confirmed change %s for %s: %s", l.origin, change.ID, c.Child, change.LastError)
	// An error would say that nothing has changed. The change itself is stored, and gets its entry when it ends.
	if err := l.store.Update(change.audit(l.now(), audit.Unconfirmed, change.LastError)); err != nil {
		l.log.Errorf("Zone %s: cannot record that: %v", l.origin, err)
	}
	return nil
}

func (l *Ledger) hasLeft(change *pending) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return change.verdict != ""
}

// declined deals with the primary's signed word that it has changed nothing.
func (p *Primary) declined(c *docket, change *pending, rcode int) error {
	l := c.Ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	var endings []ending
	switch change.verdict {
	case audit.Applied: // someone else has made the same change
		return nil
	case "":
		endings = []ending{{change: change, verdict: audit.Refused}}
	}
	change.receipt = nil
	if rcode == dns.RcodeNXRrset || rcode == dns.RcodeYXRrset {
		l.doubted.Store(change.against)
		if err := l.finish(endings); err != nil {
			return err
		}
		return errOvertaken
	}
	l.log.Errorf("Zone %s: the primary %s answered %s to a change of %s: see its log, and its rules for the key %s",
		l.origin, p.Peer, dns.RcodeToString[rcode], c.Child, p.Peer.Key)
	c.outcome = c.outcome.refused(delegation.Reject(dns.RcodeServerFailure, "the parent's primary answered %s, and nothing has changed", dns.RcodeToString[rcode]))
	return l.finish(endings, c.record())
}

// updateFor returns the UPDATE that makes a change, on condition that the whole
// delegation is still what the change was checked against.
func updateFor(origin string, change delegation.Change) *dns.Msg {
	update := new(dns.Msg).SetUpdate(origin)
	update.Compress = true
	records := func(name string, set zone.RRset) (out []dns.RR) {
		for rdata := range set.All() {
			out = append(out, wire.Opaque(name, set.Type, set.TTL, rdata))
		}
		return out
	}
	whole := func(name string, set zone.RRset, class uint16) dns.RR {
		return &dns.ANY{Hdr: dns.RR_Header{Name: name, Rrtype: set.Type, Class: class}}
	}
	require := func(name string, set zone.RRset) {
		if set.Empty() {
			update.Answer = append(update.Answer, whole(name, set, dns.ClassNONE))
		}
		update.Answer = append(update.Answer, records(name, set.WithTTL(0))...)
	}

	before := change.Before
	for _, set := range []zone.RRset{before.NS(), before.DS(), before.DELEG()} {
		require(before.Child().String(), set)
	}
	names := append(before.Names(), change.After.Names()...)
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		require(name.String(), before.Node(name).Set(dns.TypeA))
		require(name.String(), before.Node(name).Set(dns.TypeAAAA))
	}
	for _, edit := range change.Orphans {
		require(edit.Name.String(), edit.Old)
	}
	for _, edit := range change.Diff() {
		update.Ns = append(update.Ns, whole(edit.Name.String(), edit.New, dns.ClassANY))
		update.Ns = append(update.Ns, records(edit.Name.String(), edit.New)...)
	}
	return update
}
