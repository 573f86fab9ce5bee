package childside

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/parentview"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// maxRounds lets one pass send both parts of a change, and see them served.
	maxRounds = 3
	// While something is under way it is looked at after half the time since anything moved, within these bounds.
	leastPause = 250 * time.Millisecond
	mostPause  = 5 * time.Minute
)

// pass is one look at a child.
type pass struct {
	*Child
	ctx   context.Context
	order Order
	// refusal says why the order was not carried out.
	refusal error

	state        state
	saved        string
	last, status Status
	memo         memo
	gate         gate
	// wake is a time at which there is something to do, and again asks for another round now.
	wake  time.Time
	again bool

	view   zone.View
	wish   drift.Wish
	parent parentview.View
	// held is what the parent holds, and target what it should.
	held, target delegation.Delegation
	offer        discover.Offer
}

func (p *pass) run() {
	p.status = Status{Zone: p.Name, Changes: []string{}}
	var result outcome
	err := p.load()
	if err == nil {
		p.obey()
		for round := 0; round == 0 || p.again && round < maxRounds; round++ {
			p.again, p.status.Notes, p.status.Changes = false, nil, []string{}
			result = p.round()
		}
		if p.order == Push || p.order == Accept {
			p.refusal = fmt.Errorf("there is nothing to %s now: %s", p.order, tell.Printable(result.Reason))
		}
		p.age(result.Phase)
		if err = p.save(); err == nil {
			err = p.publish()
		}
	}
	if err != nil {
		if result = (outcome{Phase: Failing, Reason: err.Error()}); p.order != NoOrder {
			p.refusal = err
		}
	}
	p.conclude(result)
}

// obey carries out what needs no look at the parent.
func (p *pass) obey() {
	if p.order == NoOrder {
		return
	}
	p.state.Attempts, p.memo.stirred = nil, p.Now()
	for _, key := range p.state.keys() {
		key.Asked, key.NotBefore = time.Time{}, time.Time{}
	}
	if p.order == RollKey {
		p.refusal = p.startRoll()
	}
}

func (p *pass) round() outcome {
	if p.view = p.Source.View(); p.view == nil {
		p.memo.seen = ""
		return outcome{Phase: Unknown, Reason: "the zone is not loaded, or has expired"}
	}
	p.readZone()
	if err := p.lookAtParent(); err != nil {
		return outcome{Phase: Unknown, Reason: err.Error()}
	}
	switch {
	case p.wish.MultiSigner:
		// What the agents do meanwhile is no move.
		p.state.Confirmed, p.state.Asked, p.state.CSYNC, p.state.PublishKey = nil, nil, "", false
		return outcome{Phase: Off, Reason: "the zone has HSYNC, so its multi-signer agents speak to the parent"}
	case p.wish.Fault != "":
		return outcome{Phase: Blocked, Reason: p.wish.Fault + "; nothing is told until that is mended"}
	}
	p.target = p.wish.Target(p.held)
	p.status.Changes = drift.Lines(p.held, p.target)
	if p.parent.Lag != "" {
		return outcome{Phase: Waiting, Reason: "the parent's servers " + p.parent.Lag + " do not agree yet"}
	}
	if !p.parent.Delegated() {
		if p.state.Confirmed != nil {
			return p.alarm("the parent no longer delegates the zone, and only its operator can do so again")
		}
		return outcome{Phase: Blocked, Reason: fmt.Sprintf("%s does not delegate the zone; have its operator or a registrar add these records", p.parent.Parent)}
	}
	if p.order == Push {
		p.state.Overruled, p.state.Asked, p.order = p.wish.ID(), nil, Check
		p.state.confirm(p.held, p.Now())
	}
	trouble := dsTrouble(p.Resolver.Validator(), p.wish, p.held, p.overruled())
	switch relate(p.wish, p.held, p.state, trouble != "") {
	case agreed:
		return p.agree()
	case movedAway:
		moves := drift.Lines(p.wish.Managed(p.state.Confirmed.Delegation), p.wish.Managed(p.held))
		return p.alarm("someone else has changed the delegation (" + strings.Join(moves, ", ") + "), and the domain may have a new provider")
	case unproven:
		// The servers that the parent names are the domain's, whoever runs them.
		if contrary, silent := p.survey(p.claim()); contrary != "" {
			return p.alarm("nothing has been confirmed yet, and the servers that the parent names do not serve this zone as it is here: " + contrary)
		} else if silent != "" {
			return p.alarm("nothing has been confirmed yet, and no server that the parent names answers: " + silent)
		}
	case behind:
	}
	p.state.confirm(p.held, p.Now())
	p.state.ask(p.target)
	return p.catchUp(trouble)
}

func (p *pass) overruled() bool { return p.state.Overruled == p.wish.ID() }

func (c *Child) read(view zone.View, hadCDS bool) (wish drift.Wish, seen string) {
	wish = drift.Read(view, c.Policy, drift.History{HadCDS: hadCDS, Signer: c.Source.signer()})
	return wish, fmt.Sprintf("%s %x %x", wish.ID(), wish.KEY.Rdata, wish.CSYNC.Rdata)
}

func (p *pass) readZone() {
	now, seen := p.Now(), p.memo.seen
	p.wish, p.memo.seen = p.read(p.view, p.state.HadCDS)
	p.state.HadCDS = p.state.HadCDS || !p.wish.CDS.Empty() || !p.wish.CDNSKEY.Empty()
	if p.memo.hadCDS = p.state.HadCDS; p.memo.seen != seen {
		p.memo.stirred = now
	}
	p.state.Wish.see(p.wish.ID(), now)
	p.state.DSWish.see(p.wish.DS.ID(), now)
	if p.state.CSYNC != drift.ID(p.wish.Servers) || p.wish.Fault != "" {
		p.state.CSYNC = ""
	}
}

func (p *pass) lookAtParent() (err error) {
	p.gate = gate{}
	if p.parent, err = parentview.Look(p.ctx, p.Resolver, p.Name); err != nil {
		return err
	}
	now, s := p.Now(), &p.state
	p.held, p.status.Parent = p.parent.Held, p.parent.Parent.String()
	if p.parent.NSHidden {
		assumed := p.wish.Servers
		if s.Confirmed != nil {
			assumed = s.Confirmed.Delegation
		}
		p.held = drift.WithNS(p.held, assumed)
		p.note("the parent's servers serve this zone too, and so hide their NS and glue: those are taken to be as last acknowledged")
	}
	silent := map[netip.Addr]time.Time{}
	for _, failed := range p.parent.Failed {
		silent[failed.Addr] = cmp.Or(s.Silent[failed.Addr], now)
	}
	s.Silent = silent
	for _, failed := range p.parent.Failed[:min(len(p.parent.Failed), 3)] {
		p.note("the parent's server %s gives no usable answer: %v", failed.Addr, failed.Err)
	}

	id := drift.ID(drift.WithDS(delegation.New(p.Name), p.held))
	if p.parent.Lag != "" || s.ParentDS.ID != id && p.awaitedParentServer().IsValid() {
		s.ParentDS = stamped{}
		return nil
	}
	s.seeDS(id, p.held.DS().TTL, now)
	settled := s.ParentDS.Since.Add(seconds(s.DSTTL))
	p.gate = gate{known: true, ds: drift.DS(p.held), seen: rollover.Seen{Since: s.ParentDS.Since.Round(0).UTC(), TTL: s.DSTTL}, proven: !now.Before(settled)}
	if p.Source.signer() != nil {
		p.wakeAt(settled)
	}
	return nil
}

// awaitedParentServer returns a server that does not answer and may still hold something else, if there is one.
func (p *pass) awaitedParentServer() netip.Addr {
	for _, failed := range p.parent.Failed {
		if p.Now().Before(p.state.Silent[failed.Addr].Add(p.Patience)) {
			return failed.Addr
		}
	}
	return netip.Addr{}
}

func (p *pass) alarm(reason string) outcome {
	id := drift.ID(p.held, p.target)
	if p.state.CSYNC = ""; p.order == Accept {
		p.state.Accepted, p.order = id, Check
	}
	if p.state.Accepted == id {
		return outcome{Phase: Accepted, Reason: "the operator has accepted that the parent differs; nothing is told"}
	}
	return outcome{Phase: Moved, Reason: reason + "; nothing is told until the zone is edited to match, or the operator accepts or pushes"}
}

func (p *pass) agree() outcome {
	s := &p.state
	s.confirm(p.held, p.Now())
	s.Asked, s.CSYNC, s.Overruled = nil, "", ""
	for name := range s.Attempts {
		if name != keyAttempt {
			delete(s.Attempts, name)
		}
	}
	if err := p.discover(); err != nil {
		p.note("%v", err)
		p.wakeAt(p.Now().Add(min(p.Interval, max(p.Retry, p.Now().Sub(p.memo.stirred)))))
	} else {
		p.tendKey()
	}
	if awaited := p.awaitedParentServer(); s.Synced != p.wish.ID() && awaited.IsValid() {
		return outcome{Phase: Waiting, Reason: fmt.Sprintf("the parent's server %s has yet to answer", awaited)}
	}
	if s.Synced = p.wish.ID(); !s.OutOfSyncSince.IsZero() {
		p.did("the parent's servers serve the change")
	}
	return outcome{Phase: InSync, Reason: "the parent's servers serve what the zone wants"}
}

func (p *pass) discover() (err error) {
	options := discover.Options{SignedOnly: p.SignedOnly}
	if p.order != NoOrder || p.last.Phase == Failing { // the receiver may have a new address or key
		options.Freshness = resolver.FreshAnswer
	}
	if p.offer, err = discover.Find(p.ctx, p.Resolver, p.Name, options); p.offer.Ignored {
		p.note("the parent's DSYNC records are not signed, and are set to be ignored")
	}
	return err
}

// age keeps the time since when the parent has not been known to hold what the zone wants.
func (p *pass) age(phase Phase) {
	s := &p.state
	switch {
	case phase == InSync, phase == Off, phase == Accepted:
		s.OutOfSyncSince = time.Time{}
	case !s.OutOfSyncSince.IsZero():
	case len(p.status.Changes) > 0, s.Synced != s.Wish.ID, phase == Blocked, phase == Moved:
		s.OutOfSyncSince = p.Now()
	}
}

func (p *pass) conclude(result outcome) {
	now, status := p.Now(), &p.status
	status.Phase, status.Reason, status.Way = result.Phase, tell.Printable(result.Reason), result.Way
	status.Checked, status.OutOfSyncSince = now, p.state.OutOfSyncSince
	status.Key, status.NextKey = p.state.Key.status(p.Child), p.state.NextKey.status(p.Child)
	if status.Phase != p.last.Phase {
		p.memo.stirred = now
	}
	p.memo.settled = slices.Contains([]Phase{InSync, Off, Accepted}, status.Phase)
	pause := p.Interval
	if !p.memo.settled {
		pause = p.pause(status.Phase)
	}
	// Zones that started together drift apart.
	p.wakeAt(now.Add(pause - rand.N(pause/8+1)))
	status.Next = p.wake
}

// pause returns how long to leave something that is under way, or that needs a person.
func (p *pass) pause(phase Phase) time.Duration {
	least := p.Retry
	if phase == Waiting || phase == Told {
		least = leastPause
	}
	return min(max(p.Now().Sub(p.memo.stirred)/2, least), mostPause, p.Interval)
}

func (p *pass) wakeAt(at time.Time) {
	if at.After(p.Now()) && (p.wake.IsZero() || at.Before(p.wake)) {
		p.wake = at
	}
}

func (p *pass) note(format string, args ...any) {
	p.status.Notes = append(p.status.Notes, tell.Printable(fmt.Sprintf(format, args...)))
}

func (p *pass) did(format string, args ...any) {
	p.status.Done, p.memo.stirred = append(p.status.Done, tell.Printable(fmt.Sprintf(format, args...))), p.Now()
}
