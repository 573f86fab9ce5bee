package live

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

// lagging is another zone's store, of whose changes a replica hears when the test says.
type lagging struct {
	store.Shared
	inner store.Store
	hear  func()
}

func (l *lagging) View(read func(store.Reader) error) error { return l.inner.View(read) }
func (l *lagging) Update(write func(store.Tx) error) error  { return l.inner.Update(write) }
func (*lagging) Serving(*zone.Snapshot)                     {}
func (*lagging) FileRead(error)                             {}

func (l *lagging) Watch(_ store.Table, _ string, changed func()) func() {
	l.hear = changed
	return func() {}
}

func follower(t *testing.T, leader *Zone, state store.Store, config Config) (z *Zone, hear func()) {
	t.Helper()
	shared := &lagging{inner: state}
	z, err := Open(leader.origin, shared, clog.NewWithPlugin("test"), shared)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = z.Close() })
	apply, err := z.Prepare(config)
	if err == nil {
		err = apply()
	}
	if err != nil {
		t.Fatal(err)
	}
	return z, shared.hear
}

func wantSameVersion(t *testing.T, when string, a, b *Zone) {
	t.Helper()
	if !slices.Equal(slices.Collect(a.Snapshot().Nodes()), slices.Collect(b.Snapshot().Nodes())) {
		t.Fatalf("%s: serial %d differs from serial %d", when, a.Snapshot().SOA().Serial, b.Snapshot().SOA().Serial)
	}
}

func TestAFollowerCatchesUp(t *testing.T) {
	r := newRig(t, "a A 127.0.0.1")
	z, hear := follower(t, r.zone, r.Store, r.config)
	lacksNextStep := func() {
		t.Helper()
		r.must(r.View(func(tx store.Reader) error {
			if _, found, err := tx.Get(journalTable, z.disk.key(z.head.Version+1)); found || err != nil {
				return errors.Join(err, errors.New("the journal still has the follower's next step"))
			}
			return nil
		}))
	}
	r.must(r.zone.Change(replacing("b A 127.0.0.2")))
	r.must(r.zone.Change(replacing("a A")))
	hear()
	wantSameVersion(t, "after two steps", r.zone, z)
	if err := z.Change(replacing("c A 127.0.0.3")); !errors.Is(err, store.ErrNotLeader) {
		t.Errorf("a change at the follower gave %v", err)
	}

	for i := range 20 {
		r.must(r.zone.Change(replacing(fmt.Sprintf("h%d A 127.0.0.2", i))))
	}
	saved, err := r.zone.disk.writeCheckpoint(t.Context(), r.zone.head.Version, r.zone.Snapshot())
	r.must(errors.Join(err, r.zone.adopt(saved)))
	r.must(r.zone.Change(replacing("b A")))
	lacksNextStep()
	hear()
	wantSameVersion(t, "after the journal was trimmed", r.zone, z)

	r.write(1, fmt.Sprintf("$GENERATE 1-%d g$ A 127.0.0.4", zone.MaxTracked/2+1)+fmt.Sprintf(";$GENERATE 1-%d k$ A 127.0.0.4", zone.MaxTracked/2+1))
	r.reload()
	r.must(r.zone.Change(replacing("h1 A")))
	lacksNextStep()
	hear()
	wantSameVersion(t, "after a checkpoint in place of a step", r.zone, z)

	// It takes over with a step that it has not heard of, and the journal goes on.
	before := r.zone.Snapshot().SOA().Serial
	r.must(r.zone.Change(replacing("h2 A")))
	r.must(errors.Join(r.zone.Close(), z.Lead(), z.Change(replacing("h3 A"))))
	if steps, err := z.disk.stepsSince(before, 1<<20); err != nil || len(steps) != 2 {
		t.Errorf("the new leader has %d steps since serial %d: %v", len(steps), before, err)
	}
	r.restart()
	wantSameVersion(t, "after a restart", r.zone, z)
}

func TestALeaderWithoutSignLeavesASignedZoneAlone(t *testing.T) {
	t.Parallel()
	r := smallSignedRig(t)
	signing := r.config
	r.config.Sign, r.unchecked = nil, true
	r.restart()
	z, _ := follower(t, r.Zone, r.Store, r.config)
	configure := func(z *Zone) {
		apply, err := z.Prepare(signing)
		r.must(err)
		r.must(apply())
	}
	configure(r.Zone)
	signed := r.Zone
	r.stop()

	r.must(z.Lead())
	if err := z.Change(func(*Editor) error { return nil }); err == nil || !strings.Contains(err.Error(), "has been signed so far") {
		t.Errorf("a change gave %v", err)
	}
	wantSameVersion(t, "under a leader that does not sign", signed, z)
	configure(z)
	r.must(z.Change(func(*Editor) error { return nil }))
}
