package etcdstore

import (
	"context"
	"errors"
	"fmt"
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
var patient = tuning{patience: testbed.Patience, lookEvery: time.Hour, shortLog: standard.shortLog, tail: standard.tail, sweepEvery: time.Hour}

// hasty is for tests that wait for an outage to be noticed.
var hasty = tuning{patience: 2 * time.Second, lookEvery: 100 * time.Millisecond, shortLog: standard.shortLog, tail: standard.tail, sweepEvery: time.Hour}

func configFor(t testing.TB, name string, endpoints ...string) Config {
	return Config{Endpoints: endpoints, Dir: t.TempDir(), Replica: name, Lease: testbed.Patience}
}

func start(t testing.TB, config Config, tuning tuning) *Store {
	t.Helper()
	s, err := open(config, tuning)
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

func TestFleet(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	a, b := start(t, configFor(t, "a", endpoints...), patient), start(t, configFor(t, "b", endpoints...), patient)
	if err := a.Update(put("k", "early")); !errors.Is(err, store.ErrNotLeader) {
		t.Errorf("a write before any term: %v", err)
	}
	terms, resign := campaign(t, a, func(_ context.Context, request []byte) []byte {
		return fmt.Append(nil, a.Update(put("k", string(request))))
	})
	receive(t, terms)
	next, _ := campaign(t, b, nil)
	a.Watch("t", "k", func() { t.Error("a watch was called for the replica's own Update") })
	b.Watch("t", "other", func() { t.Error("a watch was called for another key") })
	watched := ""
	stop := b.Watch("t", "k", func() { watched = get(t, b, "k") })
	for i := range 20 {
		want := fmt.Sprint(i)
		if reply, err := b.Ask(t.Context(), []byte(want)); err != nil || string(reply) != "<nil>" || watched != want {
			t.Fatalf("request %d: %q, %v, and the watch saw %q", i, reply, err, watched)
		}
	}
	stop()
	if _, err := b.Ask(t.Context(), []byte("unseen")); err != nil || watched != "19" {
		t.Errorf("%v, and the stopped watch saw %q", err, watched)
	}
	awaitNoKeys(t, a, askKeys)
	awaitNoKeys(t, a, replyKeys)
	testbed.Eventually(t, func() error {
		if s := b.Standing(); s.Replica != "b" || s.Leader != "a" || fmt.Sprint(s.Replicas) != "[a b]" || s.Position != 22 || s.Contact.IsZero() || s.Trouble != "" {
			return fmt.Errorf("%+v", s)
		}
		return nil
	})
	if err := b.Update(put("k", "follower")); !errors.Is(err, store.ErrNotLeader) {
		t.Errorf("a write by a follower: %v", err)
	}
	must(t, a.Update(put("k", "last")))
	resign()
	receive(t, next)
	if got := get(t, b, "k"); got != "last" {
		t.Errorf("the next leader began with %q", got)
	}
	must(t, b.Update(put("j", "next")))
	awaitValue(t, a, "j", "next")
}
