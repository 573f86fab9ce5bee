package agent

import (
	"context"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/rr"
)

// notifier is how far the parent has been told of what the group asks.
type notifier struct {
	retry
	asked request
	// outcome says what came of the last try.
	outcome string
}

type request struct {
	epoch  uint64
	ds, ns bool
}

// tellParent sends NOTIFY once all providers show CDS or CSYNC, and repeats it
// until they withdraw it. It returns when to come again, if at all.
func (w *worker) tellParent(ctx context.Context) time.Time {
	n, status := &w.parent, w.outcome.Status
	if !status.AsksDS && !status.AsksNS {
		if n.asked.epoch != status.Epoch {
			*n = notifier{}
		}
		return time.Time{}
	}
	if asked := (request{status.Epoch, status.AsksDS, status.AsksNS}); asked != n.asked {
		*n = notifier{asked: asked}
		// One NOTIFY does for the group, unless its sender cannot get through.
		if roster := w.reading.roster; roster.Leader(w.origin, roster.Among(w.State.Report.Plan.Members)) != w.agent.Identity {
			n.tried(30*w.agent.Poll, time.Hour)
		}
	}
	if !time.Now().Before(n.next) {
		w.inTurn(ctx, func(ctx context.Context) { n.outcome = w.notify(ctx, n.asked) })
		n.tried(10*w.agent.Poll, time.Hour)
		w.moved = time.Now()
	}
	return n.next
}

func (w *worker) notify(ctx context.Context, asked request) (outcome string) {
	offer, err := discover.Find(ctx, w.agent.Resolver, w.origin, discover.Options{})
	if err != nil {
		return "its DSYNC records cannot be looked up: " + tell.Printable(err.Error())
	}
	for _, kind := range []struct {
		qtype uint16
		due   bool
	}{{dns.TypeCDS, asked.ds}, {dns.TypeCSYNC, asked.ns}} {
		if !kind.due {
			continue
		}
		if outcome != "" {
			outcome += "; "
		}
		endpoint, offered := offer.For(rr.SchemeNotify, kind.qtype)
		if !offered || endpoint.Absent() {
			outcome += fmt.Sprintf("it takes no NOTIFY(%s): wait for its scanner, or make the change at the registrar", dns.Type(kind.qtype))
		} else if reply, err := tell.Notify(ctx, w.agent.Resolver.Dialer(), endpoint, w.origin, kind.qtype, dnsname.Root); err != nil {
			outcome += fmt.Sprintf("NOTIFY(%s) failed: %s", dns.Type(kind.qtype), tell.Printable(err.Error()))
		} else {
			outcome += fmt.Sprintf("NOTIFY(%s) was answered with %s", dns.Type(kind.qtype), reply)
		}
	}
	return outcome
}
