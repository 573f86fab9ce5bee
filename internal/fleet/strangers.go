package fleet

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/zonecut/zonecut/internal/ratelimit"
)

// Each request that is passed on is written to the store, where it takes room
// until that is compacted. These bound the requests that anyone can send.
const (
	strangerBytes   = 128 << 10 // a second
	sourceBytes     = 64 << 10
	strangerBurst   = 4 * time.Second
	strangersAtOnce = 16
	// leastCharge stands for the keys and the reply.
	leastCharge     = 1 << 10
	strangerSources = 4096
)

// ErrBusy is the error for a stranger's request that is over those limits.
var ErrBusy = fmt.Errorf("this replica is at its limit for passing such requests on: %d KiB a second, %d from one source, and %d requests at once",
	strangerBytes>>10, sourceBytes>>10, strangersAtOnce)

// Stranger is the sender of a request that has not been authenticated.
type Stranger struct {
	Source netip.Addr
	// Stream is set for TCP and TLS, where Source is not forged.
	Stream bool
}

// lane keeps a flood of one kind of request, or of forged datagrams, from
// shutting out the rest. All zones share it, or their number would multiply the limit.
type lane struct {
	kind   string
	stream bool
}

type allowance struct {
	total   *ratelimit.Limiter[struct{}]
	sources *ratelimit.Limiter[netip.Prefix]
	slots   *semaphore.Weighted
}

type strangers struct {
	mu    sync.Mutex
	lanes map[lane]*allowance
}

func (s *strangers) allowance(topic string, from Stranger) *allowance {
	kind, _, _ := strings.Cut(topic, " ")
	key, seconds := lane{kind, from.Stream}, int(strangerBurst/time.Second)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lanes[key] == nil {
		s.lanes[key] = &allowance{
			total:   ratelimit.New[struct{}](strangerBytes, seconds*strangerBytes, 1),
			sources: ratelimit.New[netip.Prefix](sourceBytes, seconds*sourceBytes, strangerSources),
			slots:   semaphore.NewWeighted(strangersAtOnce),
		}
	}
	return s.lanes[key]
}

// AskForStranger is Ask for a request that anyone may have sent.
func (t *Topic[Request, Reply]) AskForStranger(ctx context.Context, from Stranger, request Request) (reply Reply, err error) {
	if within, leave, leading := t.Enter(ctx); leading {
		defer leave()
		return t.answer(within, request), nil
	}
	message, err := t.pack(request)
	if err != nil {
		return reply, err
	}
	a, charge, now := t.replica.strangers.allowance(t.name, from), max(len(message), leastCharge), time.Now()
	if !a.sources.AllowN(ratelimit.SourceKey(from.Source), now, charge) || !a.total.AllowN(struct{}{}, now, charge) || !a.slots.TryAcquire(1) {
		return reply, ErrBusy
	}
	defer a.slots.Release(1)
	return t.pass(ctx, message)
}
