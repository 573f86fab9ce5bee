package etcdstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

// MaxAsks is how many requests a replica has on their way to the leader. More wait their turn.
const MaxAsks = 256

// slot carries one request at a time. By its sequence the leader knows a repeat, however late.
type slot struct{ number, sequence uint64 }

type asker struct {
	slots    chan slot
	granting chan struct{} // held while lease is used or replaced
	lease    *lease

	mu      sync.Mutex
	waiting map[string]chan []byte // by the key of the reply
}

func (a *asker) init() {
	a.slots, a.granting, a.waiting = make(chan slot, MaxAsks), make(chan struct{}, 1), map[string]chan []byte{}
	for number := range uint64(MaxAsks) {
		a.slots <- slot{number: number}
	}
}

func (r remote) asksOf(leader candidate) string { return r.prefix + askKeys + leader.term() + "/" }

func noLeader(cause error) error { return fmt.Errorf("%w: %s", store.ErrNoLeader, cause.Error()) }

func uncertain(cause error) error { return fmt.Errorf("%w: %w", store.ErrUncertain, cause) }

// errResend is the error for a request that etcd did not take, and that may be sent again.
var errResend = errors.New("the leader has changed")

// Ask has the leader answer a request, at most once. It waits for a leader, but
// not for an etcd that is known to be away.
func (s *Store) Ask(ctx context.Context, request []byte) ([]byte, error) {
	if len(request) > store.MaxMessage {
		return nil, fmt.Errorf("a request to the leader may have %d bytes, and this has %d", store.MaxMessage, len(request))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	for stale := (candidate{}); ; {
		var leader candidate
		var trouble error
		err := s.await(ctx, func() bool {
			leader, trouble = s.seen.leader(), s.trouble
			return trouble != nil || leader.key != "" && leader != stale
		})
		if err = cmp.Or(err, trouble, ctx.Err()); err != nil {
			return nil, noLeader(err)
		}
		reply, err := s.exchange(ctx, leader, request)
		switch {
		case errors.Is(err, store.ErrUncertain):
			return nil, err
		case errors.Is(err, errResend):
			stale = leader
			s.poke()
		case errors.Is(err, errLapsed): // the next exchange gets a new lease
		case err != nil:
			return nil, err
		default:
			return s.accept(ctx, reply)
		}
	}
}

func (s *Store) askersLease(ctx context.Context) (*lease, error) {
	a := &s.asker
	select {
	case a.granting <- struct{}{}:
		defer func() { <-a.granting }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if a.lease == nil || a.lease.ctx.Err() != nil {
		if err := s.obstacle(); errors.Is(err, errAway) {
			return nil, err
		}
		s.set(func() { delete(s.leases, a.lease) })
		l, err := s.grant(ctx)
		if err != nil {
			return nil, err
		}
		a.lease = l
	}
	return a.lease, nil
}

// exchange sends a request to one term, and returns the reply with its header.
func (s *Store) exchange(ctx context.Context, leader candidate, request []byte) ([]byte, error) {
	a := &s.asker
	l, err := s.askersLease(ctx)
	if err != nil {
		return nil, noLeader(err)
	}
	var own slot
	select {
	case own = <-a.slots:
	case <-ctx.Done():
		return nil, noLeader(fmt.Errorf("%d requests are on their way already", MaxAsks))
	}
	own.sequence++
	name := fmt.Sprintf("%s/%x/%x", s.writer, own.number, own.sequence)
	askKey, replyKey, replies := s.asksOf(leader)+name, s.prefix+replyKeys+name, make(chan []byte, 1)
	a.mu.Lock()
	a.waiting[replyKey] = replies
	a.mu.Unlock()
	defer s.background(func() {
		// What this misses is deleted by the leader or by listen.
		_, _, _ = s.txn(s.ctx, nil, clientv3.OpDelete(askKey), clientv3.OpDelete(replyKey))
		a.mu.Lock()
		delete(a.waiting, replyKey)
		a.mu.Unlock()
		a.slots <- own
	})

	var left time.Duration
	if deadline, ok := ctx.Deadline(); ok {
		left = max(time.Until(deadline), 1)
	}
	value := append(binary.BigEndian.AppendUint64(nil, uint64(left)), request...)
	sent, doubt, err := s.txn(ctx, when(leader.fence()), clientv3.OpPut(askKey, string(value), clientv3.WithLease(l.id)))
	lapsed := errors.Is(err, rpctypes.ErrLeaseNotFound)
	if lapsed {
		l.end(errLapsed)
	}
	switch {
	case sent:
	case doubt:
		return nil, uncertain(cmp.Or(err, errResend))
	case errors.Is(err, errFull):
		// etcd carries out the request that fills it, and reports an error all the same.
		if !s.lacks(ctx, askKey) || !s.lacks(ctx, replyKey) {
			return nil, uncertain(err)
		}
		return nil, noLeader(err)
	case lapsed:
		return nil, errLapsed
	case err != nil:
		return nil, noLeader(err)
	default:
		return nil, errResend
	}
	return s.awaitReply(ctx, leader, l, replyKey, replies)
}

func (s *Store) lacks(ctx context.Context, key string) bool {
	response, err := s.get(ctx, key, clientv3.WithCountOnly())
	return err == nil && response.Count == 0
}

func (s *Store) awaitReply(ctx context.Context, leader candidate, l *lease, key string, replies <-chan []byte) ([]byte, error) {
	for {
		s.mu.Lock()
		over, trouble, changed := !s.seen.asked.IsZero() && s.seen.leader() != leader, s.trouble, s.changed
		s.mu.Unlock()
		if over {
			// The reply may have come before the end, and be on its way still.
			if response, err := s.get(ctx, key); err == nil && len(response.Kvs) > 0 {
				return response.Kvs[0].Value, nil
			}
			return nil, uncertain(errors.New("the leader's term ended before it replied"))
		}
		if trouble != nil && !errors.Is(trouble, errAway) {
			return nil, uncertain(trouble)
		}
		select {
		case reply := <-replies:
			return reply, nil
		case <-changed:
		case <-l.ctx.Done():
			return nil, uncertain(context.Cause(l.ctx))
		case <-ctx.Done():
			return nil, uncertain(ctx.Err())
		}
	}
}

// accept returns a reply's message once this replica has what the leader had.
func (s *Store) accept(ctx context.Context, reply []byte) ([]byte, error) {
	if len(reply) >= replyHeader && reply[replyHeader-1] == busy {
		return nil, noLeader(errors.New("it is at work on as many requests as it takes"))
	}
	if len(reply) < replyHeader || reply[replyHeader-1] != answered {
		return nil, uncertain(fmt.Errorf("the leader's reply has more than %d bytes", store.MaxMessage))
	}
	var trouble error
	if err := s.await(ctx, func() bool {
		if s.at.Mark.Position >= binary.BigEndian.Uint64(reply) {
			trouble = nil
			return true
		}
		trouble = s.trouble
		return trouble != nil
	}); err != nil || trouble != nil {
		return nil, uncertain(cmp.Or(err, trouble))
	}
	select {
	case <-s.watches.settled():
		return reply[replyHeader:], nil
	case <-ctx.Done():
		return nil, uncertain(ctx.Err())
	}
}

// listen hands replies to those who wait for them.
func (s *Store) listen() {
	a := &s.asker
	s.receive(s.ctx, s.prefix+replyKeys+s.writer+"/", func(string) bool { return true }, func(m message) {
		a.mu.Lock()
		replies, awaited := a.waiting[m.key]
		a.mu.Unlock()
		select {
		case replies <- m.value:
		default:
		}
		if !awaited {
			_, _, _ = s.txn(s.ctx, nil, clientv3.OpDelete(m.key)) // or else it goes with the lease
		}
	}, func(string) {})
}
