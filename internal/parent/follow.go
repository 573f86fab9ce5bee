package parent

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/store"
)

// patience bounds a verdict's dealings with a zone that is kept elsewhere, so
// that an UPDATE is answered before its sender gives up.
const patience = 3 * time.Second

// respite follows a failed round, so that no flood of callers is passed on to a primary in trouble.
const respite = 100 * time.Millisecond

// source is where a zone that is kept elsewhere is read from.
type source interface {
	// follow has the ledger take the versions that it lacks. No two calls overlap.
	follow(context.Context, *Ledger) error
}

// follower reads the source in rounds, which those who wait together share.
type follower struct {
	life       context.Context
	end        context.CancelFunc
	rounds     sync.WaitGroup
	reading    sync.Mutex
	unreadable atomic.Bool

	// asking guards the fields below.
	asking sync.Mutex
	// source is that of the configuration in effect. During a reload the old one
	// reads from it too, or each would undo what the other saw.
	source   source
	upcoming *round
}

type round struct {
	done chan struct{}
	err  error
}

func (l *Ledger) use(s source) {
	l.asking.Lock()
	defer l.asking.Unlock()
	l.source = s
}

// refresh returns once the mirror is at least as new as the zone was at the
// call. The round goes on if ctx ends: a first transfer may take minutes.
func (l *Ledger) refresh(ctx context.Context, fallback source) error {
	l.asking.Lock()
	if err := l.life.Err(); err != nil {
		l.asking.Unlock()
		return err
	}
	if l.source == nil {
		l.source = fallback
	}
	if l.upcoming == nil {
		l.upcoming = &round{done: make(chan struct{})}
		l.rounds.Go(l.read)
	}
	r := l.upcoming
	l.asking.Unlock()
	var err error
	select {
	case <-r.done:
		err = r.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("cannot read the zone %s: %w", l.origin, err)
	}
	return nil
}

func (l *Ledger) read() {
	l.reading.Lock()
	defer l.reading.Unlock()
	l.asking.Lock()
	r, from := l.upcoming, l.source
	l.upcoming = nil
	l.asking.Unlock()

	began := l.now()
	if r.err = from.follow(l.life, l); r.err == nil {
		r.err = l.expire(began)
	}
	switch failed := r.err != nil; {
	case l.unreadable.Swap(failed) == failed || errors.Is(r.err, context.Canceled):
	case failed:
		l.log.Warningf("Zone %s takes no changes until it can be read: %v", l.origin, r.err)
	default:
		l.log.Infof("Zone %s can be read, and takes changes", l.origin)
	}
	if close(r.done); r.err != nil {
		time.Sleep(respite)
	}
}

// current returns the zone as it is now, with the changes that are on their way.
func (l *Ledger) current(ctx context.Context, from source) (delegation.Names, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := l.refresh(ctx, from); err != nil {
		return delegation.Names{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.published == nil { // the term has ended meanwhile
		return delegation.Names{}, store.ErrNotLeader
	}
	return l.view().Names, nil
}
