package receiver

import (
	"context"
	"sync"
)

// gate lets an account's messages through one at a time, and bounds those that
// wait, since each holds one of the listener's slots.
type gate struct {
	mu sync.Mutex
	// flights has the messages in work, and copies counts those that wait for one.
	flights map[[32]byte]chan struct{}
	copies  map[account]int
	lines   map[account]*line
}

type line struct {
	head    chan struct{}
	members int
}

func newGate() gate {
	return gate{flights: map[[32]byte]chan struct{}{}, copies: map[account]int{}, lines: map[account]*line{}}
}

// enter has a retransmission wait for the outcome of the original. Anyone can
// send copies, so they have places of their own.
func (g *gate) enter(ctx context.Context, sent identity, places int) (leave func(), ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.flights[sent.digest] != nil {
		if g.copies[sent.account] >= places || ctx.Err() != nil {
			return nil, false
		}
		landed := g.flights[sent.digest]
		g.copies[sent.account]++
		g.mu.Unlock()
		select {
		case <-landed:
		case <-ctx.Done():
		}
		g.mu.Lock()
		if g.copies[sent.account]--; g.copies[sent.account] == 0 {
			delete(g.copies, sent.account)
		}
	}
	landed := make(chan struct{})
	g.flights[sent.digest] = landed
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.flights, sent.digest)
		close(landed)
	}, true
}

// turn waits for the account's earlier messages.
func (g *gate) turn(ctx context.Context, a account, places int) (done func(), ok bool) {
	g.mu.Lock()
	if g.lines[a] == nil {
		g.lines[a] = &line{head: make(chan struct{}, 1)}
	}
	l := g.lines[a]
	if l.members > places {
		g.mu.Unlock()
		return nil, false
	}
	l.members++
	g.mu.Unlock()
	leave := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if l.members--; l.members == 0 {
			delete(g.lines, a)
		}
	}
	select {
	case l.head <- struct{}{}:
		return func() { <-l.head; leave() }, true
	case <-ctx.Done():
		leave()
		return nil, false
	}
}
