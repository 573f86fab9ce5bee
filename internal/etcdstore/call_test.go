package etcdstore

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// crowd makes many calls at once on three members, and returns how many requests that took.
func crowd(t *testing.T, calls int, delay func(member int) time.Duration) int {
	c := &cluster{patience: standard.patience, hedging: make(chan struct{}, maxHedging), moved: make(chan struct{})}
	numbers := map[*clientv3.Client]int{}
	for i := range 3 {
		c.members = append(c.members, &member{client: new(clientv3.Client)})
		numbers[c.members[i].client] = i
	}
	var requests atomic.Int32
	var all sync.WaitGroup
	for range calls {
		all.Go(func() {
			if _, _, err := call(t.Context(), c, func(ctx context.Context, client *clientv3.Client) (bool, error) {
				requests.Add(1)
				return pause(ctx, delay(numbers[client])), ctx.Err()
			}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	return int(requests.Load())
}

func TestASlowEtcdGetsLittleMoreLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if n := crowd(t, 1000, func(int) time.Duration { return 2500 * time.Millisecond }); n > 1300 {
			t.Errorf("%d requests for 1000 calls", n)
		}
	})
}

func TestACrowdLeavesAFrozenMember(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		crowd(t, MaxAsks, func(member int) time.Duration {
			return []time.Duration{time.Hour, 5 * time.Millisecond, time.Hour}[member]
		})
		if took := time.Since(began); took > 2*hedgeAfter {
			t.Errorf("it took %v", took)
		}
	})
}
