// Package fleet lets several replicas act as one server.
//
// One replica leads: it alone decides, writes and works in the background. The
// others follow the store, and pass on to it what they cannot answer from there.
// Nothing of a term, be it a worker, a request or state in memory, outlives the
// term, so a replica that leads again starts from what the others have written.
//
// A nil *Replica is a server on its own, which always leads.
package fleet

import (
	"context"
	"slices"
	"sync"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/store"
)

// Holder keeps part of the store in memory. It starts as a follower.
type Holder interface {
	// Lead reads what other leaders have written, before any work of the term.
	Lead() error
	// Follow comes after all work of the term, and after a Lead that failed.
	Follow()
}

// setback keeps a replica that cannot lead from taking turn after turn.
const setback = time.Second

// Replica is this process's part in a fleet.
type Replica struct {
	store store.Shared
	log   clog.P

	life     context.Context
	end      context.CancelFunc
	start    sync.Once
	campaign sync.WaitGroup

	// changing is held while holders change their role, and guards leading.
	changing sync.Mutex
	leading  bool

	mu      sync.Mutex
	holders []Holder
	// term is nil until the holders have taken over, and begun is closed then.
	term    *term
	begun   chan struct{}
	answers map[string]*answerer

	strangers strangers
}

type term struct {
	ctx   context.Context
	users sync.WaitGroup
}

// New returns a replica that follows until it is started.
func New(shared store.Shared, log clog.P) *Replica {
	r := &Replica{store: shared, log: log, begun: make(chan struct{}), answers: map[string]*answerer{}}
	r.strangers.lanes = map[lane]*allowance{}
	r.life, r.end = context.WithCancel(context.Background())
	return r
}

// Start has the replica stand for election, unless it does already.
func (r *Replica) Start() {
	r.start.Do(func() { r.campaign.Go(func() { r.store.Campaign(r.life, r.lead) }) })
}

// Close resigns.
func (r *Replica) Close() error {
	r.end()
	r.campaign.Wait()
	return nil
}

// Standing returns what the replica knows of its fleet.
func (r *Replica) Standing() store.Standing { return r.store.Standing() }

// Leads reports whether the replica has taken over, and is not known to be deposed.
func (r *Replica) Leads() bool {
	_, leave, leading := r.Enter(context.Background())
	if leading {
		leave()
	}
	return leading
}

// Join has a holder take the replica's role, from now until leave is called. That
// does not wait for a Lead under way, which closing the holder is to cut short.
func (r *Replica) Join(holder Holder) (leave func(), err error) {
	if r == nil {
		return func() {}, nil
	}
	r.changing.Lock()
	defer r.changing.Unlock()
	if !r.leading {
		holder.Follow()
	} else if err := holder.Lead(); err != nil {
		holder.Follow()
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.holders = append(r.holders, holder)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.holders = slices.DeleteFunc(r.holders, func(other Holder) bool { return other == holder })
	}, nil
}

func (r *Replica) joined() []Holder {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.holders)
}

func (r *Replica) lead(ctx context.Context) {
	defer r.follow()
	began := time.Now()
	if err := r.takeOver(); err != nil {
		r.log.Errorf("This replica was elected, but cannot lead: %v", err)
		select {
		case <-ctx.Done():
		case <-time.After(setback):
		}
		return
	}
	if ctx.Err() != nil {
		return
	}
	t := &term{ctx: ctx}
	r.mu.Lock()
	r.term = t
	close(r.begun)
	r.mu.Unlock()
	r.log.Infof("This replica leads the fleet; taking over took %s", time.Since(began).Round(time.Millisecond))

	r.store.Answer(ctx, r.dispatch)
	<-ctx.Done()
	r.mu.Lock()
	r.term, r.begun = nil, make(chan struct{})
	r.mu.Unlock()
	if t.users.Wait(); r.life.Err() == nil {
		r.log.Warning("This replica no longer leads the fleet")
	}
}

func (r *Replica) takeOver() error {
	r.changing.Lock()
	defer r.changing.Unlock()
	r.leading = true
	for _, holder := range r.joined() {
		if err := holder.Lead(); err != nil && slices.Contains(r.joined(), holder) {
			return err
		}
	}
	return nil
}

func (r *Replica) follow() {
	r.changing.Lock()
	defer r.changing.Unlock()
	r.leading = false
	for _, holder := range slices.Backward(r.joined()) {
		holder.Follow()
	}
}

// Enter reports whether the replica leads. If it does, the context ends with the
// term too, and the next term does not begin before leave is called.
func (r *Replica) Enter(ctx context.Context) (within context.Context, leave func(), leading bool) {
	if r == nil {
		return ctx, func() {}, true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.term
	if t == nil || t.ctx.Err() != nil {
		return ctx, nil, false
	}
	t.users.Add(1)
	within, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(t.ctx, cancel)
	return within, func() { stop(); cancel(); t.users.Done() }, true
}

// WhileLeading runs work once in each term, until ctx ends.
func (r *Replica) WhileLeading(ctx context.Context, work func(context.Context)) {
	if r == nil {
		work(ctx)
		return
	}
	for ctx.Err() == nil {
		r.mu.Lock()
		begun := r.begun
		r.mu.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-begun:
		}
		if within, leave, leading := r.Enter(ctx); leading {
			work(within)
			<-within.Done()
			leave()
		} else { // the term has ended, and is about to be put away
			time.Sleep(10 * time.Millisecond)
		}
	}
}
