package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func pair(t *testing.T) (a, b *Store) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	return start(t, configFor(t, "a", endpoints...), patient), start(t, configFor(t, "b", endpoints...), patient)
}

func askAside(ctx context.Context, s *Store, request string) <-chan error {
	outcome := make(chan error, 1)
	go func() {
		_, err := s.Ask(ctx, []byte(request))
		outcome <- err
	}()
	return outcome
}

func TestAskWaitsForALeader(t *testing.T) {
	a, b := pair(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	wantError(t, receive(t, askAside(ctx, b, "")), store.ErrNoLeader, "")
	outcome := askAside(t.Context(), b, "")
	lead(t, a, func(context.Context, []byte) []byte { return nil })
	must(t, receive(t, outcome))
	must(t, receive(t, askAside(t.Context(), a, "")))
}

func TestMessageSizes(t *testing.T) {
	a, b := pair(t)
	largest := noise(1, store.MaxMessage)
	lead(t, a, func(_ context.Context, request []byte) []byte {
		if len(request) == 0 {
			return []byte(largest + "!")
		}
		return request
	})
	if reply, err := b.Ask(t.Context(), []byte(largest)); err != nil || string(reply) != largest {
		t.Errorf("%d bytes came back: %v", len(reply), err)
	}
	wantError(t, receive(t, askAside(t.Context(), b, largest+"!")), nil, "may have 1048576 bytes")
	wantError(t, receive(t, askAside(t.Context(), b, "")), store.ErrUncertain, "more than 1048576 bytes")
}

func TestARequestEndsWithItsAsker(t *testing.T) {
	a, b := pair(t)
	contexts := make(chan context.Context, 1)
	lead(t, a, func(ctx context.Context, _ []byte) []byte { contexts <- ctx; <-ctx.Done(); return nil })
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	outcome := askAside(ctx, b, "")
	atLeader := receive(t, contexts)
	if deadline, _ := atLeader.Deadline(); (time.Until(deadline) - time.Hour).Abs() > testbed.Patience {
		t.Errorf("the leader has until %v", deadline)
	}
	cancel()
	wantError(t, receive(t, outcome), store.ErrUncertain, "")
	receive(t, atLeader.Done())
	awaitNoKeys(t, a, askKeys)
	awaitNoKeys(t, a, replyKeys)
}

func TestARequestDoesNotOutliveItsTerm(t *testing.T) {
	a, b := pair(t)
	began, begin := signal()
	lead(t, a, func(context.Context, []byte) []byte { begin(); <-a.ctx.Done(); receive(t, began); return nil })
	var answered atomic.Int32
	campaign(t, b, func(context.Context, []byte) []byte { answered.Add(1); return nil })
	outcome := askAside(t.Context(), b, "")
	receive(t, began)
	must(t, a.Close())
	wantError(t, receive(t, outcome), store.ErrUncertain, "term ended")
	begin()
	must(t, receive(t, askAside(t.Context(), b, "")))
	if n := answered.Load(); n != 1 {
		t.Errorf("the next leader answered %d requests, want only the new one", n)
	}
}

func TestALeaderThatResignsStillReplies(t *testing.T) {
	a, b := pair(t)
	began, begin := signal()
	terms, resign := campaign(t, a, func(ctx context.Context, _ []byte) []byte { begin(); <-ctx.Done(); return nil })
	receive(t, terms)
	outcome := askAside(t.Context(), b, "")
	receive(t, began)
	resign()
	must(t, receive(t, outcome))
}

// A slow member may store a request a second time, long after it was answered.
func TestALateRepeatIsNotAnswered(t *testing.T) {
	a, b := pair(t)
	var answered atomic.Int32
	stored := make(chan *clientv3.GetResponse, 3)
	lead(t, a, func(ctx context.Context, _ []byte) []byte {
		answered.Add(1)
		response, _ := a.get(ctx, a.prefix+askKeys, clientv3.WithPrefix())
		stored <- response
		return nil
	})
	must(t, receive(t, askAside(t.Context(), b, "")))
	request := receive(t, stored).Kvs[0]
	testbed.Eventually(t, func() error {
		if len(b.asker.slots) < MaxAsks {
			return errors.New("the asker has not cleared up")
		}
		return nil
	})
	_, err := etcdOf(b).Put(t.Context(), string(request.Key), string(request.Value))
	must(t, err)
	awaitNoKeys(t, a, askKeys)
	if n := answered.Load(); n != 1 {
		t.Errorf("answered %d times", n)
	}
}

func TestRequestsInFlightAreBounded(t *testing.T) {
	a, b := pair(t)
	a.tuning.answers = MaxAsks
	began, release := make(chan struct{}, 2*MaxAsks), make(chan struct{})
	lead(t, a, func(ctx context.Context, request []byte) []byte {
		began <- struct{}{}
		select {
		case <-release:
		case <-ctx.Done():
		}
		return request
	})
	var all sync.WaitGroup
	for n := range MaxAsks {
		all.Go(func() {
			if reply, err := b.Ask(t.Context(), fmt.Append(nil, n)); err != nil || string(reply) != fmt.Sprint(n) {
				t.Errorf("request %d: %q, %v", n, reply, err)
			}
		})
	}
	for range MaxAsks {
		receive(t, began)
	}
	wantError(t, receive(t, askAside(t.Context(), a, "")), store.ErrNoLeader, "at work on")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := receive(t, askAside(ctx, b, "")); !errors.Is(err, store.ErrNoLeader) || strings.Contains(err.Error(), "at work on") {
		t.Errorf("want a request that was never sent, got %v", err)
	}
	close(release)
	all.Wait()
	awaitNoKeys(t, a, replyKeys)
}
