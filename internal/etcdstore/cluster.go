package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

var (
	errAway    = errors.New("etcd is out of reach")
	errRefused = errors.New("etcd refuses")
	errFull    = errors.New("etcd is full: compact and defragment it, or raise its quota, and then disarm its alarm")
)

// cluster talks to whichever member of etcd last answered first. The client's
// own round robin would send every third request to a frozen member.
type cluster struct {
	members  []*member
	patience time.Duration
	hedging  chan struct{}

	mu        sync.Mutex
	preferred int
	moved     chan struct{} // closed when preferred changes
}

func connect(config Config, patience time.Duration) (*cluster, error) {
	c := &cluster{patience: patience, hedging: make(chan struct{}, maxHedging), moved: make(chan struct{})}
	for _, endpoint := range config.Endpoints {
		m, err := newMember(endpoint, config)
		if err != nil {
			c.close()
			return nil, fmt.Errorf("the etcd endpoint %s: %w", endpoint, err)
		}
		c.members = append(c.members, m)
	}
	return c, nil
}

func (c *cluster) close() {
	for _, m := range c.members {
		_ = m.client.Close() // it reports its own cancellation
	}
}

func (c *cluster) current() (index int, moved <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.preferred, c.moved
}

func (c *cluster) prefer(from, to int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.preferred == from && from != to {
		close(c.moved)
		c.preferred, c.moved = to, make(chan struct{})
	}
}

// get reads keys. It is no transaction, because a full etcd refuses even those that only read.
func (c *cluster) get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	response, _, err := call(ctx, c, func(ctx context.Context, client *clientv3.Client) (*clientv3.GetResponse, error) {
		return client.Get(ctx, key, options...)
	})
	return response, err
}

// txn runs a transaction, which must do no harm if it is repeated at any later time.
func (c *cluster) txn(ctx context.Context, conditions []clientv3.Cmp, then ...clientv3.Op) (succeeded, doubt bool, err error) {
	return call(ctx, c, func(ctx context.Context, client *clientv3.Client) (bool, error) {
		response, err := client.Txn(ctx).If(conditions...).Then(then...).Commit()
		return err == nil && response.Succeeded, err
	})
}

// pause waits, and reports whether ctx has outlasted that.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
	return ctx.Err() == nil
}

func exists(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), ">", 0) }
func absent(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), "=", 0) }

func when(conditions ...clientv3.Cmp) []clientv3.Cmp { return conditions }
