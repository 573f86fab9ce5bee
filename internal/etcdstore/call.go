package etcdstore

import (
	"context"
	"errors"
	"fmt"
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
	// maxHedging is how many requests may do that at once. Without a bound, an
	// etcd that is slow from load would get more load.
	maxHedging = 8
	// retryPause is the wait after a failure, before the next try.
	retryPause = 50 * time.Millisecond
)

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
	results, next := make(chan result), time.NewTimer(hedgeAfter)
	defer next.Stop()
	first, _ := c.current()
	// Of the tries, pending have not returned, and open may have reached etcd.
	cause, tries, pending, open := "no answer", 0, 0, 0
	send := func() {
		index := (first + tries) % len(c.members)
		tries, pending, open = tries+1, pending+1, open+1
		// A request that is slow in itself, such as a large one, is repeated ever less often.
		next.Reset(hedgeAfter << min(pending/4, 4))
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
	}
	var turn chan struct{} // c.hedging, while this waits for a place in it
	hedging := false
	defer func() {
		if hedging {
			<-c.hedging
		}
	}()
	for send(); ; {
		select {
		case <-next.C:
			if !hedging && pending > 0 {
				select {
				case c.hedging <- struct{}{}:
					hedging = true
				default:
					turn = c.hedging
					continue
				}
			}
			turn = nil
			send()
		case turn <- struct{}{}:
			// Those before it have found a member that answers.
			first, _ = c.current()
			hedging, turn, tries = true, nil, 0
			send()
		case r := <-results:
			pending--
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
