package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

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

func TestEveryReplicaWritesAtOnce(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	replicas := make([]*Store, 3)
	var all sync.WaitGroup
	for i := range replicas {
		all.Go(func() { replicas[i] = start(t, configFor(t, "r", endpoints...), eager(patient)) })
	}
	all.Wait()
	lead(t, replicas[0], nil)
	for _, update := range []func(func(store.Tx) error) error{replicas[0].Update, replicas[0].Update, replicas[1].UpdateUnfenced, replicas[2].UpdateUnfenced} {
		all.Go(func() {
			for range 25 {
				if err := update(count); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	for _, s := range replicas {
		awaitValue(t, s, "count", "100")
	}
}

func TestUpdatesShareEntriesAndEmptyOnesSendNothing(t *testing.T) {
	t.Parallel()
	s := start(t, configFor(t, "a", testbed.StartEtcd(t, 1).Endpoints()...), patient)
	lead(t, s, nil)
	var all sync.WaitGroup
	s.writing.Lock()
	for range 50 {
		all.Go(func() {
			if err := s.Update(count); err != nil {
				t.Error(err)
			}
		})
	}
	testbed.Eventually(t, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.queue) < 50 {
			return errors.New("not all are queued")
		}
		return nil
	})
	s.writing.Unlock()
	all.Wait()
	must(t, s.Update(func(store.Tx) error { return nil }))
	must(t, s.UpdateUnfenced(func(store.Tx) error { return nil }))
	if got, entries := get(t, s, "count"), keysUnder(t, s, logKeys); got != "50" || entries != 2 {
		t.Errorf("counted to %s in %d entries, want 50 in the term's first and one more", got, entries)
	}
}

// The leader loses its key while its write is under way, so only etcd can stop it.
func TestADeposedLeaderCannotWrite(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	for name, value := range map[string]string{"small": "late", "in parts": noise(1, 3*partSize)} {
		config := configFor(t, "a", endpoints...)
		config.Prefix = name
		s := start(t, config, patient)
		term := lead(t, s, nil)
		err := s.Update(func(tx store.Tx) error {
			_, err := etcdOf(s).Delete(t.Context(), s.prefix+candidateKeys, clientv3.WithPrefix())
			return errors.Join(err, put("k", value)(tx))
		})
		wantError(t, err, store.ErrNotLeader, "")
		receive(t, term.Done())
		must(t, s.UpdateUnfenced(count))
		if get(t, s, "k") != "" || keysUnder(t, s, partKeys+"log/") != 0 || keysUnder(t, s, uploadKeys) != 0 {
			t.Errorf("%s: the write left something", name)
		}
	}
}

func TestATermShutsOutWhatIsInFlight(t *testing.T) {
	t.Parallel()
	s := start(t, configFor(t, "a", testbed.StartEtcd(t, 1).Endpoints()...), patient)
	_, before := s.local()
	lead(t, s, nil)
	late := newEntry(before.Mark, "earlier", change{table: "t", key: "k"}.appendTo(nil))
	wantError(t, s.appendEntry(t.Context(), before.Mark, late, nil), errMoved, "")
}

func TestALostAnswerIsFoundOut(t *testing.T) {
	t.Parallel()
	endpoint := testbed.StartEtcd(t, 1).Endpoints()[0]
	proxies := []*testbed.Proxy{testbed.StartProxy(t, endpoint), testbed.StartProxy(t, endpoint)}
	s := start(t, configFor(t, "a", proxies[0].Addrs[0], proxies[1].Addrs[0]), patient)
	term := lead(t, s, nil)
	index, _ := s.current()
	proxies[index].DropReplies()
	must(t, s.Update(count))
	if got := get(t, s, "count"); got != "1" || term.Err() != nil || keysUnder(t, s, logKeys) != 2 {
		t.Errorf("counted to %s, and the term: %v", got, term.Err())
	}
}

func TestAnUnknownOutcomeEndsTheTerm(t *testing.T) {
	t.Parallel()
	for want, fail := range map[string]func(*testbed.Proxy){"1": (*testbed.Proxy).DropReplies, "": (*testbed.Proxy).Cut} {
		t.Run("count="+want, func(t *testing.T) {
			t.Parallel()
			proxy := testbed.StartProxy(t, testbed.StartEtcd(t, 1).Endpoints()...)
			s := start(t, configFor(t, "a", proxy.Addrs...), hasty)
			terms, _ := campaign(t, s, nil)
			term := receive(t, terms)
			calls, call := signal()
			s.Watch("t", "count", call)
			wantError(t, s.Update(func(tx store.Tx) error { fail(proxy); return count(tx) }), store.ErrUncertain, "out of reach")
			if term.Err() == nil || get(t, s, "count") != "" {
				t.Error("the term goes on, or the write shows")
			}
			awaitTrouble(t, s, "out of reach")
			wantError(t, s.Update(count), store.ErrNotLeader, "out of reach")
			wantError(t, s.UpdateUnfenced(count), nil, "out of reach")
			_, err := s.Ask(t.Context(), nil)
			wantError(t, err, store.ErrNoLeader, "out of reach")
			proxy.Restore()
			receive(t, terms) // long before the old lease runs out
			if got := get(t, s, "count"); got != want {
				t.Errorf("the next term began with %q", got)
			}
			if want != "" {
				receive(t, calls)
			}
		})
	}
}

func TestALeaderThatIsCutOffIsReplaced(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	proxy := testbed.StartProxy(t, endpoints...)
	config := configFor(t, "a", proxy.Addrs...)
	config.Lease = 3 * time.Second
	a, b := start(t, config, hasty), start(t, configFor(t, "b", endpoints...), patient)
	term := lead(t, a, nil)
	next, _ := campaign(t, b, nil)
	awaitReplicas(t, b, "a b")
	proxy.Cut()
	receive(t, next)
	receive(t, term.Done())
	wantError(t, a.Update(count), store.ErrNotLeader, "")
	must(t, b.Update(put("k", "new")))
	proxy.Restore()
	awaitValue(t, a, "k", "new")
	awaitReplicas(t, a, "b a")
}

func TestAReplicaThatCannotWriteDoesNotLead(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	a, b := start(t, configFor(t, "a", endpoints...), patient), start(t, configFor(t, "b", endpoints...), patient)
	term := lead(t, a, nil)
	next, _ := campaign(t, b, nil)
	must(t, os.Rename(a.path, a.path+".away"))
	wantError(t, a.Update(count), store.ErrUncertain, "cannot write the copy")
	receive(t, term.Done())
	receive(t, next)
	awaitTrouble(t, a, "cannot write the copy")
	awaitReplicas(t, b, "b")
	must(t, os.Rename(a.path+".away", a.path))
	must(t, b.Update(count))
	awaitValue(t, a, "count", "2")
	awaitReplicas(t, b, "b a")
}

func TestServesWhileEtcdIsAway(t *testing.T) {
	t.Parallel()
	etcd := testbed.StartEtcd(t, 1)
	config := configFor(t, "a", etcd.Endpoints()...)
	s := start(t, config, patient)
	must(t, s.UpdateUnfenced(count))
	must(t, s.Close())
	etcd.Members[0].Kill()

	brief := hasty
	brief.patience = 500 * time.Millisecond
	_, err := open(configFor(t, "b", etcd.Endpoints()...), brief)
	wantError(t, err, errAway, "no copy")
	s = start(t, config, brief)
	if standing := s.Standing(); get(t, s, "count") != "1" || standing.Position != 1 || !standing.Contact.IsZero() {
		t.Errorf("%+v", standing)
	}
	awaitTrouble(t, s, "connection refused")
	must(t, s.UpdateUnfenced(func(store.Tx) error { return nil }))
	wantError(t, s.UpdateUnfenced(count), nil, "out of reach")
	_, err = open(config, brief)
	wantError(t, err, store.ErrInUse, "")
	etcd.Members[0].Restart()
	lead(t, s, nil)
	awaitTrouble(t, s, "")
}

// Each failure strikes the member that the leader talks to, and then etcd's own leader.
func TestOneMemberOfThreeIsLost(t *testing.T) {
	t.Parallel()
	type member = *testbed.EtcdMember
	for name, failure := range map[string]struct{ begin, end func(member) }{
		"killed":   {member.Kill, func(m member) { m.Restart(); m.WaitServing() }},
		"frozen":   {member.Freeze, member.Thaw},
		"isolated": {member.Isolate, member.Rejoin},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			etcd, tuning := testbed.StartEtcd(t, 3), patient
			tuning.lookEvery = hasty.lookEvery
			a, b := start(t, configFor(t, "a", etcd.Endpoints()...), tuning), start(t, configFor(t, "b", etcd.Endpoints()...), tuning)
			term := lead(t, a, func(context.Context, []byte) []byte { return fmt.Append(nil, a.Update(count)) })
			done := 0
			for _, choose := range []func() member{func() member { index, _ := a.current(); return etcd.Members[index] }, etcd.Leader} {
				victim := choose()
				failure.begin(victim)
				began := time.Now()
				for range 3 {
					ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
					reply, err := b.Ask(ctx, nil)
					cancel()
					if done++; err != nil || string(reply) != "<nil>" || get(t, b, "count") != strconv.Itoa(done) {
						t.Fatalf("request %d: %q, %v, and the count is %s", done, reply, err, get(t, b, "count"))
					}
				}
				t.Logf("three requests took %v", time.Since(began))
				if etcd.Leader() == victim {
					t.Error("the member that failed leads etcd")
				}
				failure.end(victim)
			}
			if term.Err() != nil {
				t.Errorf("the term ended: %v", context.Cause(term))
			}
		})
	}
}
