package etcdstore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

var errLapsed = errors.New("its lease in etcd has run out")

// lease is renewed until its context ends, which it does before etcd can let it lapse.
type lease struct {
	id  clientv3.LeaseID
	ctx context.Context
	end context.CancelCauseFunc
}

func (s *Store) grant(ctx context.Context) (*lease, error) {
	asked := time.Now()
	granted, _, err := call(ctx, s.cluster, func(ctx context.Context, client *clientv3.Client) (*clientv3.LeaseGrantResponse, error) {
		return client.Grant(ctx, int64((s.config.Lease+time.Second-1)/time.Second))
	})
	if err != nil {
		return nil, err
	}
	l := &lease{id: granted.ID}
	l.ctx, l.end = context.WithCancelCause(s.ctx)
	s.set(func() { s.leases[l] = struct{}{} })
	s.background(func() { s.renew(l, asked, time.Duration(granted.TTL)*time.Second) })
	return l, nil
}

func (s *Store) renew(l *lease, asked time.Time, length time.Duration) {
	lapse := time.AfterFunc(time.Until(asked.Add(length)), func() { l.end(errLapsed) })
	defer lapse.Stop()
	for wait := length / 5; pause(l.ctx, wait); {
		asked, _, err := call(l.ctx, s.cluster, func(ctx context.Context, client *clientv3.Client) (time.Time, error) {
			asked := time.Now()
			_, err := client.KeepAliveOnce(ctx, l.id)
			return asked, err
		})
		switch {
		case err == nil:
			lapse.Reset(time.Until(asked.Add(length)))
			wait = length / 5
		case errors.Is(err, rpctypes.ErrLeaseNotFound):
			l.end(errLapsed)
		default:
			wait = retryPause
		}
	}
}

// revoke deletes the lease's keys. If it fails, they go when the lease runs out.
func (s *Store) revoke(ctx context.Context, l *lease) error {
	l.end(nil)
	_, _, err := call(ctx, s.cluster, func(ctx context.Context, client *clientv3.Client) (*clientv3.LeaseRevokeResponse, error) {
		return client.Revoke(ctx, l.id)
	})
	if errors.Is(err, errAway) || ctx.Err() != nil {
		return err
	}
	s.set(func() { delete(s.leases, l) })
	return nil
}

// revokeEnded revokes the leases that are no longer renewed. etcd starts their
// time afresh when it comes back, and the fleet would wait for that.
func (s *Store) revokeEnded(ctx context.Context) {
	s.mu.Lock()
	leases := slices.Collect(maps.Keys(s.leases))
	s.mu.Unlock()
	var all sync.WaitGroup
	for _, l := range leases {
		if l.ctx.Err() != nil {
			all.Go(func() { _ = s.revoke(ctx, l) }) // a later call tries again
		}
	}
	all.Wait()
}

// revokeAll is for Close, and does not wait for an etcd that is known to be away.
func (s *Store) revokeAll() {
	if !s.away() {
		s.revokeEnded(context.Background())
	}
}

func (s *Store) away() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.Is(s.trouble, errAway)
}
