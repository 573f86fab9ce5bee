package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// hedgeAfter is how long a member may be silent before the next is asked too.
	hedgeAfter = 400 * time.Millisecond
	// retryPause is the wait after a failure, before the next try.
	retryPause = 50 * time.Millisecond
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

	mu        sync.Mutex
	preferred int
	moved     chan struct{} // closed when preferred changes
}

func connect(config Config, patience time.Duration) (*cluster, error) {
	c := &cluster{patience: patience, moved: make(chan struct{})}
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

// call sends a request to one member after another, without giving up on the
// earlier ones, until one answers or patience runs out. So etcd may get a
// request several times, and even after call has returned. Doubt tells whether
// it may have got one for which call has no answer.
func call[T any](ctx context.Context, c *cluster, request func(context.Context, *clientv3.Client) (T, error)) (answer T, doubt bool, err error) {
	type result struct {
		member int
		answer T
		err    error
	}
	limited, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), c.patience)
	defer cancel()
	results, next := make(chan result), time.NewTimer(0)
	defer next.Stop()
	first, _ := c.current()
	cause, open := "no answer", 0
	for tries := 0; ; {
		select {
		case <-next.C:
			index := (first + tries) % len(c.members)
			tries++
			open++
			next.Reset(hedgeAfter)
			go func() {
				var sent atomic.Bool
				answer, err := request(context.WithValue(limited, sentKey{}, &sent), c.members[index].client)
				if err != nil && transient(err) && (!sent.Load() || errors.Is(err, rpctypes.ErrNoLeader)) {
					err = undeliveredError{err}
				}
				select {
				case results <- result{index, answer, err}:
				case <-limited.Done():
				}
			}()
		case r := <-results:
			switch {
			case r.err == nil:
				c.prefer(first, r.member)
				return r.answer, open > 1, nil
			case errors.Is(r.err, rpctypes.ErrNoSpace):
				return answer, open > 1, errFull
			case !transient(r.err):
				return answer, open > 1, fmt.Errorf("%w: %w", errRefused, r.err)
			case errors.As(r.err, new(undeliveredError)):
				open--
			}
			if limited.Err() == nil {
				cause = describe(r.err)
			}
			next.Reset(retryPause * time.Duration(min(tries/len(c.members), 4)))
		case <-limited.Done():
			if ctx.Err() != nil {
				return answer, open > 0, context.Cause(ctx)
			}
			return answer, open > 0, outageError{cause}
		}
	}
}

// outageError is errAway with the last thing that went wrong.
type outageError struct{ cause string }

func (o outageError) Error() string { return errAway.Error() + ": " + o.cause }
func (o outageError) Unwrap() error { return errAway }

// undeliveredError is the failure of a request that etcd cannot have acted on.
type undeliveredError struct{ error }

func (u undeliveredError) Unwrap() error { return u.error }

func transient(err error) bool {
	code := status.Code(err)
	if known, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = known.Code()
	}
	switch code {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Unknown, codes.Internal:
		return true
	default:
		return errors.Is(err, rpctypes.ErrTooManyRequests)
	}
}

func describe(err error) string {
	if wrapped, ok := errors.AsType[undeliveredError](err); ok {
		err = wrapped.error
	}
	return status.Convert(err).Message()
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
