package etcdstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func digest(t testing.TB, view func(func(store.Reader) error) error) string {
	t.Helper()
	var sum maphash.Hash
	sum.SetSeed(seed)
	rows := 0
	must(t, view(func(r store.Reader) error {
		return r.Scan("t", "", "", func(key, value string) bool {
			rows++
			sum.WriteString(key)
			sum.WriteString(value)
			return true
		})
	}))
	return fmt.Sprintf("%d rows, %x", rows, sum.Sum64())
}

func awaitSame(t testing.TB, s, leader *Store) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if got, want := s.Standing(), leader.Standing(); got.Position != want.Position {
			return fmt.Errorf("%+v, want %+v", got, want)
		}
		return nil
	})
	if got, want := digest(t, s.View), digest(t, leader.View); got != want {
		t.Fatalf("%s, want %s", got, want)
	}
}

func TestLargeTransactions(t *testing.T) {
	a, b := pair(t)
	// The follower waits, so that no deadline covers work that takes long on a loaded machine.
	b.writing.Lock()
	defer b.writing.Unlock()
	must(t, a.UpdateUnfenced(func(tx store.Tx) (err error) {
		for i := uint64(0); i < 100_000 && err == nil; i++ {
			err = tx.Put("t", store.NumberKey(i), nil)
		}
		return err
	}))
	// 50 MB, which even compressed is several times what etcd takes or gRPC returns.
	large := bytes.Repeat([]byte{' '}, 50_000_000)
	copy(large, noise(1, 10_000_000))
	must(t, a.UpdateUnfenced(func(tx store.Tx) error { return tx.Put("t", "large", large) }))
	_, err := b.sync()
	must(t, err)
	if got, want := digest(t, b.View), digest(t, a.View); got != want || !strings.HasPrefix(got, "100001 rows") {
		t.Errorf("the follower has %s, want %s", got, want)
	}
}

func TestTheLogIsReadInPages(t *testing.T) {
	a, _ := pair(t)
	lead(t, a, nil)
	for i := range byte(14) {
		must(t, a.Update(put(fmt.Sprint(i), noise(i, partSize-1000))))
	}
	_, head := a.local()
	if entries, err := a.readLog(t.Context(), mark{}, head.Mark); err != nil || len(entries) != 5 {
		t.Errorf("want the term's first entry and four large ones, got %d (%v)", len(entries), err)
	}
	awaitSame(t, start(t, configFor(t, "c", a.config.Endpoints...), patient), a)
}

func TestFallingBehind(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	for name, leaders := range map[string]tuning{"compacted": patient, "trimmed": eager(patient)} {
		proxy := testbed.StartProxy(t, endpoints...)
		configA, configB := configFor(t, "a", endpoints...), configFor(t, "b", proxy.Addrs...)
		configA.Prefix, configB.Prefix = name, name
		a, b := start(t, configA, leaders), start(t, configB, patient)
		lead(t, a, nil)
		must(t, a.Update(put("doomed", "here")))
		awaitValue(t, b, "doomed", "here")
		watched, calls := "count", make(chan string, 100)
		proxy.Cut()
		must(t, a.Update(func(tx store.Tx) error { return errors.Join(count(tx), tx.Delete("t", "doomed")) }))
		if name == "trimmed" {
			must(t, a.Update(put("large", noise(1, 2*partSize))))
			snapshotNow(t, a)
			if entries, parts, all := keysUnder(t, a, logKeys), keysUnder(t, a, partKeys+"log/"), a.Standing().Position; uint64(entries) > all-4 || parts != 0 {
				t.Errorf("%d of %d entries and %d parts are left", entries, all, parts)
			}
			watched = "a key that never changed"
		}
		b.Watch("t", watched, func() { calls <- get(t, b, "count") + get(t, b, "doomed") })
		now, err := etcdOf(a).Put(t.Context(), "elsewhere", "")
		must(t, err)
		_, err = etcdOf(a).Compact(t.Context(), now.Header.Revision, clientv3.WithCompactPhysical())
		must(t, err)
		proxy.Restore()
		if got := receive(t, calls); got != "1" {
			t.Errorf("%s: the watch saw %q", name, got)
		}
		must(t, a.Update(count))
		awaitSame(t, b, a)
	}
}

func TestASnapshotIsReplacedDuringARebuild(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	a, b := start(t, configFor(t, "a", endpoints...), eager(patient)), start(t, configFor(t, "b", endpoints...), patient)
	lead(t, a, nil)
	must(t, a.Update(count))
	awaitValue(t, b, "count", "1")
	func() {
		b.writing.Lock()
		defer b.writing.Unlock()
		stale, err := b.look(t.Context())
		must(t, err)
		must(t, a.Update(count))
		snapshotNow(t, a)
		wantError(t, b.rebuild(stale), errGone, "")
	}()
	// Readers see whole states, and never an earlier one, while rebuilds race with snapshots.
	ctx, stop := context.WithCancel(t.Context())
	failure := make(chan error, 1)
	go func() {
		var err error
		for last := 0; ctx.Err() == nil && err == nil; {
			err = errors.Join(a.Update(count), b.View(func(r store.Reader) error {
				n, _, err := store.GetJSON[int](r, "t", "count")
				if n == 0 || n < last {
					return fmt.Errorf("the count went from %d to %d", last, n)
				}
				last = n
				return err
			}))
		}
		failure <- err
	}()
	for range 10 {
		b.writing.Lock()
		err := b.rebuildFromLatest()
		b.writing.Unlock()
		if err != nil {
			t.Error(err)
		}
	}
	stop()
	must(t, receive(t, failure))
	awaitSame(t, b, a)
}

func TestOrphansAreSwept(t *testing.T) {
	t.Parallel()
	tuning := patient
	tuning.sweepEvery = hasty.lookEvery
	a := start(t, configFor(t, "a", testbed.StartEtcd(t, 1).Endpoints()...), tuning)
	kept := noise(1, 2*partSize)
	must(t, a.UpdateUnfenced(put("k", kept)))
	before := keysUnder(t, a, partKeys)
	stalled := a.newSnapshot(t.Context())
	_, err := stalled.Write([]byte(kept + "!"))
	must(t, err)
	_, err = etcdOf(a).Put(t.Context(), a.prefix+askKeys+"an-earlier-term/request", "")
	must(t, err)
	lead(t, a, nil)
	awaitNoKeys(t, a, uploadKeys)
	awaitNoKeys(t, a, askKeys)
	_, err = stalled.finish()
	wantError(t, err, errSwept, "")
	if after := keysUnder(t, a, partKeys); after != before || get(t, start(t, configFor(t, "b", a.config.Endpoints...), patient), "k") != kept {
		t.Errorf("%d parts of %d are left", after, before)
	}
}

func TestAFullEtcd(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1, "--quota-backend-bytes", "6000000").Endpoints()
	a := start(t, configFor(t, "a", endpoints...), patient)
	term := lead(t, a, func(context.Context, []byte) []byte { return nil })
	for _, key := range []string{"neighbour/1", "neighbour/2"} {
		_, err := etcdOf(a).Put(t.Context(), key, noise(1, 1_000_000))
		must(t, err)
	}
	var err error
	taken := -1
	for ; err == nil && taken < 1000; taken++ {
		err = a.Update(func(tx store.Tx) error { return errors.Join(count(tx), put("k", noise(1, 20_000))(tx)) })
	}
	wantError(t, err, errFull, "")
	b := start(t, configFor(t, "b", endpoints...), patient)
	if got := get(t, b, "count"); got != fmt.Sprint(taken) || term.Err() != nil {
		t.Errorf("etcd holds %s of %d writes, and the term: %v", got, taken, term.Err())
	}
	testbed.Eventually(t, func() error {
		if alarms, err := etcdOf(a).AlarmList(t.Context()); err != nil || len(alarms.Alarms) == 0 {
			return errors.Join(errors.New("no alarm"), err)
		}
		return nil
	})
	wantError(t, receive(t, askAside(t.Context(), b, "")), store.ErrNoLeader, "etcd is full")
	campaign(t, b, nil)
	awaitTrouble(t, b, "etcd is full")

	// The way out that the error names.
	deleted, err := etcdOf(a).Delete(t.Context(), "neighbour/", clientv3.WithPrefix())
	must(t, err)
	_, err = etcdOf(a).Compact(t.Context(), deleted.Header.Revision, clientv3.WithCompactPhysical())
	must(t, err)
	_, err = pb.NewMaintenanceClient(etcdOf(a).ActiveConnection()).Defragment(t.Context(), &pb.DefragmentRequest{})
	must(t, err)
	_, err = etcdOf(a).AlarmDisarm(t.Context(), &clientv3.AlarmMember{})
	must(t, err)
	must(t, a.Update(count))
	awaitValue(t, b, "count", fmt.Sprint(taken+1))
}

func TestImport(t *testing.T) {
	t.Parallel()
	config := configFor(t, "a", testbed.StartEtcd(t, 1).Endpoints()...)
	large, refusal := noise(1, 5*partSize), errors.New("the backup is cut short")
	fill := func(key string, end error) func(store.Put) error {
		return func(put store.Put) error {
			_ = put("t", key, []byte("first"))
			return errors.Join(put("t", "large", []byte(large)), end)
		}
	}
	wantError(t, Import(t.Context(), config, fill("k", refusal)), refusal, "")
	wantError(t, Import(t.Context(), config, fill("", nil)), nil, "cannot hold a key of 0 bytes")
	wantError(t, Read(config, nil), errEmpty, "/zonecut/")
	must(t, Import(t.Context(), config, fill("k", nil)))
	wantError(t, Import(t.Context(), config, fill("other", nil)), errOccupied, "")
	s := start(t, config, patient)
	if get(t, s, "k") != "first" || get(t, s, "large") != large || get(t, s, "other") != "" {
		t.Error("the store is not what was imported")
	}
	if got, want := digest(t, func(read func(store.Reader) error) error { return Read(config, read) }), digest(t, s.View); got != want {
		t.Errorf("Read shows %s, want %s", got, want)
	}
	if parts, uploads := keysUnder(t, s, partKeys), keysUnder(t, s, uploadKeys); parts != 6 || uploads != 0 {
		t.Errorf("%d parts and %d uploads, want those of one snapshot", parts, uploads)
	}

	config.Prefix, config.Dir = "/overtaken", t.TempDir()
	wantError(t, Import(t.Context(), config, func(put store.Put) error {
		s = start(t, config, patient)
		return put("t", "k", []byte(large))
	}), errOccupied, "")
	if parts := keysUnder(t, s, partKeys); parts != 1 {
		t.Errorf("%d parts, want that of an empty store", parts)
	}
}
