package childside

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/wire"
)

// refusalsToFallBack is how often an UPDATE is refused before a person is called and other ways are tried.
const refusalsToFallBack = 3

// catchUp takes what steps it can, and returns the outcome that most needs attention.
func (p *pass) catchUp(dsTrouble string) outcome {
	if err := p.discover(); err != nil {
		return outcome{Phase: Failing, Reason: err.Error()}
	}
	p.tendKey()
	var outcomes []outcome
	if dsTrouble != "" {
		outcomes = append(outcomes, outcome{Phase: Blocked, Reason: "DS: " + dsTrouble})
	}
	steps := drift.Steps(p.held, p.target)
	if !slices.ContainsFunc(steps, func(step drift.Step) bool { return step.Part == drift.PartServers }) {
		p.state.CSYNC = ""
	}
	dsTold := false
	for _, step := range steps {
		if step.Part == drift.PartDS && dsTrouble != "" {
			continue
		}
		result := p.take(step, dsTold)
		result.Reason = string(step.Part) + ": " + result.Reason
		outcomes, dsTold = append(outcomes, result), result.Phase == Told
		if result.Phase == Told && result.Way == ByUpdate { // the prerequisites of another would not hold
			break
		}
	}
	worst := slices.MaxFunc(outcomes, func(a, b outcome) int { return slices.Index(Phases, a.Phase) - slices.Index(Phases, b.Phase) })
	for _, other := range outcomes {
		if other != worst {
			p.note("%s", other.Reason)
		}
	}
	return worst
}

// take tells one step, by the best way that works.
func (p *pass) take(step drift.Step, dsTold bool) outcome {
	if reason := p.notReady(step, dsTold); reason != "" {
		return outcome{Phase: Waiting, Reason: reason}
	}
	usable, unusable := routes(p.offer, step.Part, p.ability(step), p.Ways)
	if len(usable) == 0 {
		why := cmp.Or(unusable, "the parent announces no way to tell it that may be used")
		return outcome{Phase: Blocked, Reason: why + "; have its operator or a registrar make the change by hand"}
	}
	if p.DryRun {
		return outcome{Differs, fmt.Sprintf("the change would go by %s, to %s", usable[0].Way, usable[0].Target), usable[0].Way}
	}
	var failed []outcome
	for _, r := range usable {
		result, fallBack := outcome{}, true
		switch r.Way {
		case ByUpdate:
			result, fallBack = p.update(step, r)
		case ByNotify:
			result = p.notify(step, r)
			fallBack = result.Phase == Failing
		case ByScanner:
			result, fallBack = p.leaveToScanner(step, r), false
		}
		if result.Way = r.Way; fallBack {
			failed = append(failed, result)
			continue
		}
		for _, better := range failed {
			p.note("%s by %s: %s", step.Part, better.Way, better.Reason)
		}
		return result
	}
	return failed[0]
}

func (p *pass) ability(step drift.Step) ability {
	return ability{
		secure: !p.held.DS().Empty(), outside: len(outsideHosts(p.held)) > 0,
		cds: p.wish.DS.Basis == drift.ByCDS, csync: !p.wish.CSYNC.Empty() || p.writable(),
		deleg: !step.Before.DELEG().SameRecords(step.After.DELEG()),
	}
}

func outsideHosts(d delegation.Delegation) []dnsname.Name {
	return slices.DeleteFunc(slices.Collect(d.NS().Hosts()), func(host dnsname.Name) bool { return host.Within(d.Child()) })
}

// try sends a message unless its last try is too recent, and returns the latest
// outcome. Send is told which try this is, and returns the pause before the next.
func (p *pass) try(name, id string, send func(tries int) (outcome, time.Duration)) outcome {
	last := p.state.Attempts[name]
	if last.ID != id {
		last = attempt{ID: id}
	}
	if !p.Now().Before(last.NotBefore) {
		if err := p.save(); err != nil {
			return outcome{Phase: Failing, Reason: err.Error()}
		}
		last.Tries++
		result, pause := send(last.Tries)
		if last.Outcome, last.NotBefore = result, p.Now().Add(pause); p.ctx.Err() != nil {
			return result
		}
		if p.state.Attempts == nil {
			p.state.Attempts = map[string]attempt{}
		}
		p.state.Attempts[name] = last
	}
	p.wakeAt(last.NotBefore)
	return last.Outcome
}

func (p *pass) backoff(tries int) time.Duration {
	return tell.Backoff(tries, p.Retry, max(p.Interval, p.Retry))
}

func stepID(step drift.Step, r route) string {
	return fmt.Sprint(drift.ID(step.Before, step.After), " ", r.Endpoint)
}

func (p *pass) update(step drift.Step, r route) (result outcome, fallBack bool) {
	key := p.state.Key
	if key == nil {
		return outcome{Phase: Failing, Reason: "there is no SIG(0) key"}, true
	}
	if !key.Standing.Usable() {
		return outcome{Phase: cmp.Or(key.Need.Phase, Waiting), Reason: fmt.Sprintf("the parent does not trust key %d: %s", key.tag(), key.Need.Reason)}, true
	}
	name := string(step.Part) + " update"
	result = p.try(name, fmt.Sprint(stepID(step, r), key.tag(), key.Trusts), func(tries int) (outcome, time.Duration) {
		reply, err := p.receiver(r.Endpoint).Send(p.ctx, tell.Change(p.parent.Parent, step.Change, p.parent.NSHidden), key.private)
		if err != nil {
			return outcome{Phase: Failing, Reason: "the UPDATE got no reply: " + err.Error()}, p.backoff(tries)
		}
		p.did("sent %s an UPDATE (%s): %s", r.Target, strings.Join(drift.Lines(step.Before, step.After), ", "), reply)
		reaction, standing := tell.React(reply)
		switch reaction {
		case tell.Accepted:
			if p.again, key.Standing = true, standing; p.parent.NSHidden && step.Part == drift.PartServers {
				p.state.confirm(drift.WithNS(p.held, step.After), p.Now())
			}
			return outcome{Phase: Told, Reason: "the parent has accepted the UPDATE, and has yet to serve it"}, p.Interval
		case tell.MendKey:
			p.again, key.Standing, key.Asked = true, standing, time.Time{}
			return outcome{Phase: Waiting, Reason: "the parent does not trust the key: " + reply.String()}, p.backoff(tries)
		case tell.Stale:
			return outcome{Phase: Waiting, Reason: "the parent holds something else than its servers show: " + reply.String()}, p.backoff(tries)
		case tell.Refused:
			if tries >= refusalsToFallBack {
				return outcome{Phase: Blocked, Reason: "the parent keeps refusing the UPDATE: " + reply.String()}, p.backoff(tries)
			}
			return outcome{Phase: Waiting, Reason: "the parent has refused the UPDATE, which is tried again: " + reply.String()}, p.backoff(tries)
		case tell.Unfit:
			if reply.Rcode == dns.RcodeBadTime {
				return outcome{Phase: Blocked, Reason: "this host's clock and the parent's differ: " + reply.String()}, p.backoff(tries)
			}
			return outcome{Phase: Blocked, Reason: "the parent cannot take the UPDATE: " + reply.String()}, p.Interval
		default:
			return outcome{Phase: Failing, Reason: "the parent could not take the UPDATE: " + reply.String()}, p.backoff(tries)
		}
	})
	return result, result.Phase == Failing || result.Phase == Blocked
}

// signal has the zone hold the CSYNC that a step needs, if it does not have one of its own.
func (p *pass) signal(step drift.Step) error {
	if step.Part == drift.PartDS || !p.wish.CSYNC.Empty() && !p.ownCSYNC() {
		return nil
	}
	p.state.CSYNC = drift.ID(p.wish.Servers)
	if err := p.save(); err != nil {
		return err
	}
	return p.publish()
}

func (p *pass) notify(step drift.Step, r route) outcome {
	if err := p.signal(step); err != nil {
		return outcome{Phase: Failing, Reason: err.Error()}
	}
	if step.Part == drift.PartServers {
		csync := expect(p.wish.CSYNC)
		if p.state.CSYNC != "" {
			csync.rdata = []wire.Rdata{ownCSYNC}
		}
		shown := check{servers: step.After, expect: []expectation{csync}, lenient: true}
		if contrary, silent := p.survey(shown); contrary+silent != "" {
			return outcome{Phase: Waiting, Reason: cmp.Or(contrary, silent)}
		}
	}
	qtype, agent := signalType(step.Part), p.Agent
	if agent != dnsname.Root && !MayReportTo(p.held, agent) {
		p.note("no error reports are asked for: %s is not at or below a name server that the parent names", agent)
		agent = dnsname.Root
	}
	return p.try(string(step.Part)+" notify", stepID(step, r), func(tries int) (outcome, time.Duration) {
		reply, err := tell.Notify(p.ctx, p.Resolver.Dialer(), r.Endpoint, p.Name, qtype, agent)
		if err != nil {
			return outcome{Phase: Failing, Reason: "the NOTIFY got no reply: " + err.Error()}, p.backoff(tries)
		}
		p.did("sent %s a NOTIFY(%s): %s", r.Target, dns.Type(qtype), reply)
		if reply.Rcode != dns.RcodeSuccess {
			return outcome{Phase: Failing, Reason: "the parent has turned the NOTIFY down: " + reply.String()}, p.backoff(tries)
		}
		// An acknowledgement promises nothing, so it is sent again, but not soon.
		return outcome{Phase: Told, Reason: "the parent has been notified, and has yet to act" + p.firstDS(step, r)}, p.backoff(tries + 2)
	})
}

// MayReportTo reports whether a NOTIFY may name an agent domain (RFC 9859 section 4.2.1).
func MayReportTo(held delegation.Delegation, agent dnsname.Name) bool {
	return slices.ContainsFunc(slices.Collect(held.NS().Hosts()), agent.Within)
}

func (p *pass) leaveToScanner(step drift.Step, r route) outcome {
	if err := p.signal(step); err != nil {
		return outcome{Phase: Failing, Reason: err.Error()}
	}
	when := "at a time that it does not announce"
	if r.Interval > 0 {
		when = "within " + seconds(r.Interval).String()
	}
	return outcome{Phase: Told, Reason: fmt.Sprintf("expect the parent's scanner to find the %s %s%s", dns.Type(signalType(step.Part)), when, p.firstDS(step, r))}
}

// firstDS says what else a parent needs for a first DS.
func (p *pass) firstDS(step drift.Step, r route) string {
	switch {
	case step.Part != drift.PartDS || !p.held.DS().Empty():
		return ""
	case offers(r.Bootstrap, AtApex):
		return "; unless the name servers' operators signal it (RFC 9615), a first DS takes a waiting period, often of days"
	}
	return "; for a first DS the name servers' operators must publish the same at _dsboot." + p.Name.String() + "_signal under each (RFC 9615)"
}
