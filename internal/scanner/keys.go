package scanner

import (
	"context"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/resolver"
)

func (v *visit) lookAtKeys(ctx context.Context) (Look, error) {
	unsigned := v.present.DS().Empty()
	if unsigned && v.trigger == BySchedule && !v.config.bootstraps(AtNS) && !v.config.bootstraps(AtApex) {
		return Look{Result: Unchanged, Reason: noBootstrap}, nil
	}
	decide := func(views ...childsync.KeyView) (childsync.Verdict, childsync.KeyMark) {
		return childsync.DecideDS(v.present, views, v.record.KeyMark, v.config.DS, v.now())
	}
	if server, found, err := v.anyServer(ctx, CDS); err != nil {
		return Look{}, err
	} else if found {
		if view, err := childsync.ReadKeys(server.String(), v.present, v.glancer(ctx, server.Addr)); err == nil {
			if verdict, mark := decide(view); verdict.Finding == childsync.Unchanged {
				v.record.KeyMark = mark
				return Look{Servers: []Sighting{{Server: view.Server, Records: view.Seen()}}}.judged(verdict), nil
			}
		}
	}

	// What nobody signs for must at least not come in a datagram, which anyone can forge.
	tcp := unsigned && v.config.bootstraps(AtApex)
	views, round, look, err := askAll(ctx, v, func(server probe.Server) (childsync.KeyView, error) {
		return childsync.ReadKeys(server.String(), v.present, v.asker(ctx, server.Addr, tcp))
	})
	if len(views) == 0 {
		return look, err
	}
	verdict, mark := decide(views...)
	if verdict.Finding != childsync.Change {
		v.record.KeyMark = mark
		return look.judged(verdict), nil
	}
	v.noteRequest(CDS, verdict)
	if unsigned {
		if verdict, err = v.bootstrap(ctx, views, verdict, round); err != nil || verdict.Finding != childsync.Change {
			return look.judged(verdict), err
		}
	} else if !v.awaitMissing(CDS, verdict, round, &look) {
		return look, nil
	}
	return v.propose(ctx, CDS, verdict, round, look, func(r *record) { r.KeyMark = mark })
}

const noBootstrap = "the child has no DS, and this parent's scanner gives no child its first"

// bootstrap authenticates the first DS set of a child.
func (v *visit) bootstrap(ctx context.Context, views []childsync.KeyView, change childsync.Verdict, round roll) (childsync.Verdict, error) {
	refused := childsync.Verdict{Finding: childsync.Refused, EDE: dns.ExtendedErrorCodeProhibited, Reason: noBootstrap}
	removed, paused, err := v.parent.DSRemovedByOperator(ctx, v.child)
	switch until := removed.Add(v.config.Pause); {
	case err != nil:
		return refused, err
	case paused && v.now().Before(until):
		refused.Reason = fmt.Sprintf("the parent's operator removed the DS set at %s, so there is no bootstrap until %s", display.Time(removed), display.Time(until))
		return refused, nil
	case len(round.missing) > 0:
		refused.EDE = dns.ExtendedErrorCodeNoReachableAuthority
		refused.Reason = "a first DS set needs an answer from every server, and there is none from " + strings.Join(round.missing, ", ")
		return refused, nil
	}
	if v.config.bootstraps(AtNS) {
		verdict, contradicted := childsync.Signals(v.present, views, change, v.lookup(ctx))
		if verdict.Finding == childsync.Change || contradicted || ctx.Err() != nil {
			return verdict, ctx.Err()
		}
		refused = verdict
	}
	if !v.config.bootstraps(AtApex) {
		return refused, nil
	}
	t, pauses := &v.record.CDS, childsync.WatchPauses(v.config.Watch)
	var over bool
	if t.Wait, over = t.Wait.Look(v.subject(change), pauses, v.now()); !over {
		return childsync.Verdict{Finding: childsync.Finding(Waiting), Reason: fmt.Sprintf(
			"the child asks for its first DS set, and nobody vouches for it; it has been the same since %s, and is taken at about %s if it stays so",
			display.Time(t.Wait.Since), display.Time(t.Wait.End(pauses)))}, nil
	}
	change.Reason += fmt.Sprintf("; not authenticated, but unchanged since %s (RFC 8078 section 3.3)", display.Time(t.Wait.Since))
	return change, nil
}

func (v *visit) lookup(ctx context.Context) childsync.Lookup {
	options := resolver.Options{Freshness: resolver.FreshAnswer, Known: v.prober.Known(v.present)}
	return func(name dnsname.Name, qtype uint16) (childsync.Resolved, error) {
		answer, err := v.prober.Resolver.Lookup(ctx, name, qtype, options)
		return childsync.Resolved{State: answer.State, Aliased: len(answer.Aliases) > 0, Rdata: answer.Rdata}, err
	}
}
