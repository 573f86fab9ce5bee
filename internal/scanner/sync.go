package scanner

import (
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/probe"
)

func (v *visit) lookAtSync(ctx context.Context) (Look, error) {
	if v.present.DS().Empty() {
		look := Look{Result: Unchanged, Reason: "the child has no DS, so no CSYNC of it can be believed"}
		if v.trigger == ByNotify {
			look.Result, look.EDE = Refused, dns.ExtendedErrorCodeDNSSECIndeterminate
		}
		return look, nil
	}
	// A dead child has cost its timeouts once in this visit already.
	if keys := v.record.CDS.Last; v.unreachable && v.trigger == BySchedule {
		keys.Servers = nil
		return keys, nil
	}
	read := func(server probe.Server) (childsync.SyncView, error) {
		view, err := childsync.ReadSync(server.String(), v.present, v.asker(ctx, server.Addr, true), v.now())
		if status := probe.StatusOf(err); (status == probe.Silent || status == probe.Refusing) && !errors.Is(err, errBrokeOff) {
			// A server that has only UDP still has its say.
			return childsync.ReadSync(server.String(), v.present, v.asker(ctx, server.Addr, false), v.now())
		}
		return view, err
	}
	decide := func(views ...childsync.SyncView) (childsync.Verdict, childsync.SyncMark) {
		return childsync.DecideSync(v.present, views, v.record.SyncMark, v.now())
	}
	if server, found, err := v.anyServer(ctx, CSYNC); err != nil {
		return Look{}, err
	} else if found {
		view, err := childsync.GlanceSync(server.String(), v.present, v.glancer(ctx, server.Addr), v.now())
		if err == nil && view == nil {
			var whole childsync.SyncView
			whole, err = read(server)
			view = &whole
		}
		if err == nil {
			if verdict, mark := decide(*view); verdict.Finding == childsync.Unchanged {
				v.record.SyncMark = mark
				return Look{Servers: []Sighting{{Server: view.Server, Records: view.Seen()}}}.judged(verdict), nil
			}
		}
	}

	views, round, look, err := askAll(ctx, v, read)
	if len(views) == 0 {
		return look, err
	}
	verdict, mark := decide(views...)
	if verdict.Finding != childsync.Change {
		v.record.SyncMark = mark
		return look.judged(verdict), nil
	}
	v.noteRequest(CSYNC, verdict)
	if !v.awaitMissing(CSYNC, verdict, round, &look) {
		return look, nil
	}
	return v.propose(ctx, CSYNC, verdict, round, look, func(r *record) { r.SyncMark = mark })
}
