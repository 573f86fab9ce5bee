package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patient never takes a loaded machine for an outage. It never looks by itself
// either, so a change arrives by a watch or not at all.
var patient = tuning{patience: testbed.Patience, lookEvery: time.Hour, shortLog: standard.shortLog, tail: standard.tail, sweepEvery: time.Hour, answers: MaxAnswers}

// hasty is for tests that wait for an outage to be noticed.
var hasty = tuning{patience: standard.patience, lookEvery: 100 * time.Millisecond, shortLog: standard.shortLog, tail: standard.tail, sweepEvery: time.Hour, answers: MaxAnswers}

func configFor(t testing.TB, name string, endpoints ...string) Config {
	return Config{Endpoints: endpoints, Dir: t.TempDir(), Replica: name, Lease: testbed.Patience}
}

func start(t testing.TB, config Config, tuning tuning) *Store {
	t.Helper()
	var s *Store
	var err error
	testbed.Eventually(t, func() error {
		if s, err = open(config, tuning); errors.Is(err, errAway) { // a loaded machine
			return err
		}
		return nil
	})
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

type answerFunc = func(context.Context, []byte) []byte

// campaign has s stand until it is closed or stop is called, and returns its terms.
func campaign(t testing.TB, s *Store, answer answerFunc) (terms <-chan context.Context, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	won := make(chan context.Context, 1000)
	var running sync.WaitGroup
	running.Go(func() {
		s.Campaign(ctx, func(term context.Context) {
			won <- term
			if answer != nil {
				s.Answer(term, answer)
			}
			<-term.Done()
		})
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(func() { must(t, s.Close()); stop() })
	return won, stop
}

func receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(testbed.Patience):
		t.Fatal("nothing came")
	}
	return value
}

func lead(t testing.TB, s *Store, answer answerFunc) (term context.Context) {
	t.Helper()
	terms, _ := campaign(t, s, answer)
	return receive(t, terms)
}

func put(key, value string) func(store.Tx) error {
	return func(tx store.Tx) error { return tx.Put("t", key, []byte(value)) }
}

func get(t testing.TB, s store.Store, key string) (value string) {
	t.Helper()
	must(t, s.View(func(r store.Reader) (err error) { value, _, err = r.Get("t", key); return err }))
	return value
}

func awaitValue(t testing.TB, s *Store, key, want string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if got := get(t, s, key); got != want {
			return fmt.Errorf("%s is %.20q at %+v", key, got, s.Standing())
		}
		return nil
	})
}

func keysUnder(t testing.TB, s *Store, prefix string) int64 {
	t.Helper()
	response, err := s.get(t.Context(), s.prefix+prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
	must(t, err)
	return response.Count
}

func awaitNoKeys(t testing.TB, s *Store, prefix string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if n := keysUnder(t, s, prefix); n > 0 {
			return fmt.Errorf("%d keys under %s", n, prefix)
		}
		return nil
	})
}

func wantError(t testing.TB, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("want %v with %q, got %v", kind, text, err)
	}
	if !errors.Is(kind, store.ErrUncertain) && errors.Is(err, store.ErrUncertain) {
		t.Fatalf("want a plain failure, got %v", err)
	}
}

// awaitTrouble waits for trouble that holds the text or, if that is empty, for none.
func awaitTrouble(t testing.TB, s *Store, text string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if got := s.Standing().Trouble; !strings.Contains(got, text) || text == "" && got != "" {
			return fmt.Errorf("want the trouble %q, got %q", text, got)
		}
		return nil
	})
}

func awaitReplicas(t testing.TB, s *Store, want string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if got := strings.Join(s.Standing().Replicas, " "); got != want {
			return fmt.Errorf("want the replicas %q, got %q", want, got)
		}
		return nil
	})
}

// snapshotNow returns when the log, as it is now, has gone into a snapshot.
func snapshotNow(t testing.TB, leader *Store) {
	t.Helper()
	position := leader.Standing().Position
	testbed.Eventually(t, func() error {
		seen, err := leader.look(t.Context())
		if err == nil && seen.snapshot.Mark.Position <= position {
			err = errors.Join(errors.New("no new snapshot"), leader.Update(put("filler", noise(1, 64<<10))))
		}
		return err
	})
}

// eager writes a snapshot as soon as it may, and keeps no tail.
func eager(base tuning) tuning {
	base.shortLog, base.tail = 1, 0
	return base
}

// noise is data that does not compress.
func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func count(tx store.Tx) error {
	n, _, err := store.GetJSON[int](tx, "t", "count")
	return errors.Join(err, store.PutJSON(tx, "t", "count", n+1))
}

func etcdOf(s *Store) *clientv3.Client { return s.members[0].client }

func signal() (calls chan struct{}, call func()) {
	calls = make(chan struct{}, 1000)
	return calls, func() { calls <- struct{}{} }
}
