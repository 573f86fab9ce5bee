package scanner

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/store"
)

// maxRounds bounds how often a child is scanned again because its delegation changed meanwhile.
const maxRounds = 3

var errMoved = errors.New("the delegation changed while it was being scanned")

// putOffError is the error of a scheduled scan whose servers are all busy.
type putOffError struct{ until time.Time }

func (putOffError) Error() string { return "put off" }

// visit is one scan of one child, under its lock.
type visit struct {
	*Scanner
	child   dnsname.Name
	trigger Trigger
	// notice is the notification that caused the visit, if one did.
	notice notice
	record record

	// present and tenure are what the look under way is bound to.
	present delegation.Delegation
	tenure  parent.Tenure
	// booked lists the addresses at which the visit has had its turn.
	booked []netip.Addr
	// inWard is set while the visit has a place in the ward.
	inWard bool
	// keys is the DNSKEY reply that a first look got from an address.
	keys     *dns.Msg
	keysFrom netip.Addr
	// submitted is set if the parent has made the audit entry of the look under way.
	submitted bool
	// unreachable is set once a look has found that no server answers.
	unreachable bool
	refusals    []audit.Entry
}

// run looks for some kinds, and saves the record.
func (v *visit) run(ctx context.Context, kinds []Kind) error {
	defer func() {
		if v.inWard {
			v.ward.leave()
		}
	}()
	for _, kind := range kinds {
		look, err := v.lookBound(ctx, kind)
		if _, gone := errors.AsType[*delegation.Refusal](err); gone {
			if !v.record.Due.IsZero() || v.record.track(kind).Last.Result != "" {
				err = errors.Join(err, v.ledger.save(v.child, nil))
			}
			return err
		} else if off, ok := errors.AsType[putOffError](err); ok {
			v.record.Due = off.until
			return v.ledger.save(v.child, &v.record, v.refusals...)
		} else if err != nil && ctx.Err() != nil {
			return err
		} else if err != nil {
			look.Result, look.Reason = Failed, display.Error(err, maxProblem)
		}
		look.Kind, look.Time, look.Trigger = kind, v.now().UTC(), v.trigger
		v.conclude(look)
	}
	if len(kinds) == len(v.config.Kinds) {
		v.record.Scanned = v.now()
	}
	v.record.Due = v.config.nextLook(&v.record, v.now())
	return v.ledger.save(v.child, &v.record, v.refusals...)
}

// lookBound looks again if the delegation has changed under the look.
func (v *visit) lookBound(ctx context.Context, kind Kind) (look Look, err error) {
	t := v.record.track(kind)
	if v.trigger == ByNotify {
		t.Prompted, t.Retries = true, 0
	}
	for range maxRounds {
		// The tenure first: if it ends in between, the proposal fails.
		if v.tenure, err = v.parent.Tenure(ctx, v.child); err != nil {
			return Look{}, err
		}
		if v.present, err = v.parent.Present(ctx, v.child); err != nil {
			return Look{}, err
		}
		if v.submitted = false; v.record.Tenure != v.tenure {
			v.record.Tenure, v.record.SyncMark = v.tenure, childsync.SyncMark{}
		}
		if kind == CDS {
			look, err = v.lookAtKeys(ctx)
		} else {
			look, err = v.lookAtSync(ctx)
		}
		if !errors.Is(err, errMoved) {
			break
		}
	}
	return look, err
}

// thorough reports whether every server is to be asked, even if the first confirms
// what is there. After a notification, that one may just be the last to learn.
func (v *visit) thorough(kind Kind) bool {
	last := v.record.track(kind).Last.Result
	return v.trigger != BySchedule || v.record.track(kind).Prompted || last == Inconsistent || last == Waiting
}

// conclude notes a look, and when to look again.
func (v *visit) conclude(look Look) {
	t := v.record.track(look.Kind)
	news := look.Result != t.Last.Result || look.Reason != t.Last.Reason
	if look.Result != Waiting && look.Result != Failed && !v.submitted {
		t.Wait = childsync.Wait{}
	}
	// A child that is dead or broken, and has not notified, waits for the next scan.
	passing := look.Result == Inconsistent || look.Result == Failed || look.faulty() && (t.Prompted || v.submitted || t.Last.Result == Waiting)
	switch now := v.now(); {
	case look.Result == Waiting:
		t.Retry = t.Wait.Next
	case !passing && !look.faulty():
		t.Retry, t.Retries, t.Prompted = time.Time{}, 0, false
	case t.Retry.After(now) && v.trigger != ByNotify: // ahead of its time, so it does not count
	case (passing || t.Retries > 0) && t.Retries < len(v.config.Retries):
		t.Retry = now.Add(v.config.Retries[t.Retries])
		t.Retries++
	default:
		t.Retry, t.Prompted = time.Time{}, false
	}
	if news && !v.submitted && (look.Result == Refused || look.Result == Inconsistent) {
		held := audit.Lines(v.present)
		v.refusals = append(v.refusals, audit.Entry{
			Time: look.Time, Child: v.child, Actor: v.actor(look.Kind, "none"), Verdict: audit.Refused, Reason: look.Reason, Before: held, After: held,
		})
	}
	if agent := v.notice.agents[look.Kind]; agent != dnsname.Root && look.faulty() {
		v.reports.add(report{v.child, look.Kind, look.EDE, agent}, v.now())
	}
	t.Last, v.unreachable = look, look.Result == Unreachable
	v.observer.Looked(v.child, look, news)
}

func (v *visit) actor(kind Kind, proof string) audit.Actor {
	who := fmt.Sprintf("%s scan by %s", kind, v.trigger)
	if v.trigger == ByNotify {
		who = fmt.Sprintf("%s scan on a NOTIFY from %s", kind, v.notice.source)
	}
	return audit.Actor{Channel: audit.ByScan, Who: who, Proof: proof}
}

// subject is the fingerprint of a change to this very delegation.
func (v *visit) subject(change childsync.Verdict, more ...string) string {
	return childsync.Fingerprint(slices.Concat([]string{fmt.Sprint(v.tenure)}, audit.Lines(v.present), []string{"to"}, audit.Lines(change.After), more)...)
}

// noteRequest learns whether the child notifies of its changes (RFC 9859 section 4.3).
func (v *visit) noteRequest(kind Kind, change childsync.Verdict) {
	t, asked := v.record.track(kind), v.subject(change)
	if t.Asked != asked && v.trigger != ByOperator || t.Prompted {
		v.record.Notifies = t.Prompted
	}
	t.Asked = asked
}

// awaitMissing holds a change back until the servers that gave no answer have had
// their retries. It returns false while they have not.
func (v *visit) awaitMissing(kind Kind, change childsync.Verdict, round roll, look *Look) bool {
	if len(round.missing) == 0 {
		return true
	}
	t := v.record.track(kind)
	var over bool
	if t.Wait, over = t.Wait.Look(v.subject(change, round.missing...), v.config.Retries, v.now()); !over {
		look.Result, look.EDE = Waiting, dns.ExtendedErrorCodeNoReachableAuthority
		look.Reason = fmt.Sprintf("the servers that answer ask for a change, but there is no answer from %s; if that lasts, the change is made at about %s",
			strings.Join(round.missing, ", "), display.Time(t.Wait.End(v.config.Retries)))
	}
	return over
}

// propose hands a change to the parent. Accepted changes what the record holds
// once the change is made, and that is stored with it.
func (v *visit) propose(ctx context.Context, kind Kind, change childsync.Verdict, round roll, look Look, accepted func(*record)) (Look, error) {
	if err := v.ledger.settle(v.child); err != nil {
		return look, err
	}
	proof := fmt.Sprintf("%s; the same at %d of %d addresses", change.Reason, round.answered, round.answered+len(round.leftOut.Addrs))
	if len(round.missing) > 0 {
		proof += "; left out after retries: " + strings.Join(round.missing, ", ")
	}
	proposal := parent.Proposal{
		Child: v.child, Actor: v.actor(kind, proof), Tenure: &v.tenure, LeftOut: round.leftOut,
		Plan: func(_ delegation.Zone, present delegation.Delegation) (delegation.Delegation, error) {
			if !present.Equal(v.present) {
				return present, errMoved
			}
			return change.After, nil
		},
		Receipt: func(outcome parent.Outcome) store.Write {
			kept := v.record
			if outcome.Refusal == nil {
				accepted(&kept)
			}
			return func(tx store.Tx) error { return v.ledger.put(tx, v.child, &kept) }
		},
	}
	if change.NeedsApproval {
		proposal.Hold = "the CSYNC record does not have the immediate flag"
	} else if kind == CSYNC && v.config.HoldCSYNC {
		proposal.Hold = "this parent approves every CSYNC"
	}
	outcome, err := v.parent.Submit(ctx, proposal)
	if err != nil {
		return look, err
	}
	v.submitted = true
	if look.Result = Result(outcome.Verdict); outcome.Refusal == nil {
		accepted(&v.record)
		v.record.track(kind).Wait, look.Reason = childsync.Wait{}, outcome.Change.String()
		return look, nil
	}
	if tenure, err := v.parent.Tenure(ctx, v.child); err == nil && tenure != v.tenure {
		return look, errMoved
	}
	if look.Reason = outcome.Refusal.Reason; look.Result == Refused {
		look.EDE = outcome.Refusal.EDE
	}
	return look, nil
}

// judged returns the look for a verdict that is no Change.
func (l Look) judged(verdict childsync.Verdict) Look {
	l.Result, l.Reason, l.EDE = Result(verdict.Finding), verdict.Reason, verdict.EDE
	return l
}
