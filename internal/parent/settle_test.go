package parent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

func TestSettle(t *testing.T) {
	type sets = []zone.RRset
	start := delegation.New(child).With(child, ns("a"), ds(1))
	for _, test := range []struct {
		name             string
		state            State
		queued, revealed sets
		want             string
	}{
		{"the first of two", Taken, sets{ns("b"), ds(2)}, sets{ns("b")}, "applied"},
		{"both", Taken, sets{ns("b"), ds(2)}, sets{ns("b"), ds(2)}, "applied applied"},
		{"a state is skipped", Taken, sets{ns("b"), ns("c")}, sets{ns("c")}, "applied applied"},
		{"with another TTL", Taken, sets{ns("b")}, sets{ns("b").WithTTL(9)}, "applied"},
		{"there and back may still be to come", Taken, sets{ns("b"), ns("a"), ns("b")}, sets{ns("b")}, "applied"},
		{"before the reply", Waiting, sets{ds(2)}, sets{ds(2)}, "applied"},
		{"a TTL that was not delivered", Waiting, sets{ns("a").WithTTL(900)}, sets{ds(2)}, ""},
		{"a TTL that may not have arrived", Sent, sets{ns("a").WithTTL(900)}, sets{ds(2)}, ""},
		{"the child goes unsigned", Taken, sets{ds()}, sets{ds()}, "applied"},
		{"the operator unsigns it", Waiting, sets{ns("b"), ds(2), ns("c")}, sets{ds()}, "unsigned dropped dropped"},
		{"someone else's DS", Waiting, sets{ns("b")}, sets{ds(3)}, ""},
		{"a move", Waiting, sets{ds(2)}, sets{ns("x")}, "moved dropped"},
		{"a move after the change", Taken, sets{ds(2), ds(3)}, sets{ds(2), ns("x")}, "moved applied dropped"},
		{"a move over one that was sent", Sent, sets{ns("b")}, sets{ns("x")}, "moved unconfirmed"},
		{"removal", Taken, sets{ds()}, sets{ns(), ds()}, "removed dropped"},
	} {
		var chain []*pending
		before := start
		for _, set := range test.queued {
			change := delegation.Change{Before: before, After: before.With(child, set)}
			before = change.After
			chain = append(chain, &pending{QueuedChange: QueuedChange{State: test.state}, edits: change.Diff(), Servers: tenure.StampOf(before).Servers})
		}
		event, endings := settle(chain, tenure.StampOf(start), start.With(child, test.revealed...))
		var got []string
		for what, happened := range map[string]bool{"removed": event.Removed, "moved": event.Moved, "unsigned": event.DSRemoved} {
			if happened {
				got = append(got, what)
			}
		}
		for _, end := range endings {
			got = append(got, string(end.verdict))
		}
		if text := strings.Join(got, " "); text != test.want {
			t.Errorf("%s: got %q, want %q", test.name, text, test.want)
		}
	}
}

type postFunc func(body string) error

func (f postFunc) Post(_ context.Context, _ string, body []byte, _ time.Time) error {
	return f(string(body))
}

func TestAChangeThatNeverShowsCanBeAskedForAgain(t *testing.T) {
	r, now := newRig(t), time.Now()
	hook := &Webhook{Delivery: DefaultDelivery(), Zone: func() zone.View { return r.zone.Snapshot() }}
	r.Target, r.Ledger.now = hook, func() time.Time { return now }
	r.submit(setting(ds(1)), audit.Queued, "")
	hook.conclude(t.Context(), r.Ledger, r.Ledger.chains[child][0], nil)
	now = now.Add(hook.PublishWithin - time.Second)
	r.submit(setting(ds(1)), audit.Unchanged, "")
	now = now.Add(time.Second)
	first := r.submit(setting(ds(1)), audit.Queued, "")
	r.submit(setting(ds(1, 2)), audit.Queued, "")

	// One that is not taken never expires, but can be rejected.
	now = now.Add(10 * hook.PublishWithin)
	r.wantPresent(0, ns("a"), ds(1, 2))
	if err := r.Reject(first.ID, "root"); err != nil {
		t.Fatal(err)
	}
	r.wantPresent(0, ns("a"))
}

func TestStuckChildrenDelayNoOther(t *testing.T) {
	r := newRig(t)
	ctx, cancel := context.WithCancel(t.Context())
	hanging, taken, done := make(chan struct{}, retries), make(chan struct{}), make(chan struct{})
	hook := &Webhook{Delivery: DefaultDelivery(), Zone: func() zone.View { return r.zone.Snapshot() }}
	hook.MinRetry, r.Target = time.Millisecond, hook
	records := "child NS a.test.\n"
	for i := range 2 * firstAttempts {
		records += fmt.Sprintf("stuck%d NS a.test.\n", i)
	}
	r.edit(records)
	for _, name := range must(r.Children(ctx, child, 100)) {
		proposal := setting(ds(1))
		proposal.Child = name
		r.submit(proposal, audit.Queued, "")
		hook.conclude(ctx, r.Ledger, r.Ledger.chains[name][0], errors.New("refused"))
	}
	hook.Poster = postFunc(func(body string) error {
		if !strings.Contains(body, "stuck") {
			close(taken)
			return nil
		}
		select {
		case hanging <- struct{}{}:
		default:
		}
		<-ctx.Done()
		return ctx.Err()
	})
	go func() { defer close(done); hook.Run(ctx, r.Ledger) }()
	for range retries {
		<-hanging
	}
	r.submit(setting(ds(1)), audit.Queued, "")
	<-taken
	cancel()
	<-done
}

func TestBackoff(t *testing.T) {
	for failures, want := range map[int]time.Duration{1: time.Second, 2: 2 * time.Second, 9: 256 * time.Second, 10: 5 * time.Minute, 1 << 30: 5 * time.Minute} {
		if got := DefaultDelivery().backoff(failures); got != want {
			t.Errorf("after %d failures: %s, want %s", failures, got, want)
		}
	}
}
