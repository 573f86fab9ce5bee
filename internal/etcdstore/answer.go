package etcdstore

import (
	"context"
	"encoding/binary"
	"strconv"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

// MaxAnswers is how many requests the leader works on. It turns down any more.
const MaxAnswers = 1024

// answerer is what a term knows of its requests.
type answerer struct {
	mu      sync.Mutex
	latest  map[string]uint64             // the last sequence in each slot of each asker
	running map[string]context.CancelFunc // by the key of the request
}

// Answer serves Ask until the term ends and all requests have been answered.
// A request's context ends with the term, at the asker's deadline, or when the asker gives up.
func (s *Store) Answer(term context.Context, answer func(ctx context.Context, request []byte) (reply []byte)) {
	s.mu.Lock()
	t := s.term
	s.mu.Unlock()
	if t == nil {
		return
	}
	term, cancel := context.WithCancel(term)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	a, prefix := &t.answerer, s.asksOf(t.candidate)
	var work sync.WaitGroup
	defer work.Wait()
	s.receive(term, prefix, func(key string) bool { return a.cancelOf(key) == nil }, func(m message) {
		if term.Err() != nil || a.cancelOf(m.key) != nil {
			return
		}
		if len(m.value) < requestHeader || !a.isNew(m.key) {
			_, _, _ = s.txn(term, nil, clientv3.OpDelete(m.key)) // or else it goes with the term
			return
		}
		replyKey := s.prefix + replyKeys + strings.TrimPrefix(m.key, prefix)
		ctx, admitted := a.admit(term, m, s.tuning.answers)
		if !admitted {
			s.reply(term, m, replyKey, busy, nil)
			return
		}
		work.Go(func() {
			defer a.release(m.key)
			if reply := answer(ctx, m.value[requestHeader:]); len(reply) > store.MaxMessage {
				s.reply(term, m, replyKey, oversized, nil)
			} else {
				s.reply(term, m, replyKey, answered, reply)
			}
		})
	}, func(key string) {
		if cancel := a.cancelOf(key); cancel != nil {
			cancel()
		}
	})
}

// reply replaces a request with its reply, if the asker still waits.
func (s *Store) reply(term context.Context, request message, key string, outcome byte, reply []byte) {
	_, at := s.local()
	value := append(append(binary.BigEndian.AppendUint64(nil, at.Mark.Position), outcome), reply...)
	for term.Err() == nil || !s.away() {
		_, _, err := s.txn(s.ctx, when(exists(request.key)), clientv3.OpDelete(request.key), clientv3.OpPut(key, string(value), clientv3.WithLease(request.lease)))
		if err == nil || !pause(term, hedgeAfter) {
			return
		}
	}
}

func (a *answerer) isNew(key string) bool {
	slot, last := cutLast(key)
	sequence, err := strconv.ParseUint(last, 16, 64)
	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil || sequence <= a.latest[slot] {
		return false
	}
	a.latest[slot] = sequence
	return true
}

func (a *answerer) admit(term context.Context, m message, limit int) (ctx context.Context, admitted bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.running) >= limit {
		return nil, false
	}
	if left := time.Duration(binary.BigEndian.Uint64(m.value)); left > 0 {
		ctx, a.running[m.key] = context.WithTimeout(term, left)
	} else {
		ctx, a.running[m.key] = context.WithCancel(term)
	}
	return ctx, true
}

func (a *answerer) cancelOf(key string) context.CancelFunc {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.running[key]
}

func (a *answerer) release(key string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.running[key]()
	delete(a.running, key)
}

// cutLast splits a key at its last slash.
func cutLast(key string) (before, after string) {
	i := strings.LastIndexByte(key, '/')
	return key[:max(i, 0)], key[i+1:]
}
