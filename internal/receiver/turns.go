package receiver

import (
	"os"
	"runtime"
	"sync"
)

// Turns keeps work on signatures from holding up queries. While every core has
// goroutines to run, Go looks for new packets only each 10 ms. So that work gets
// all cores but one, and a turn comes back through a pipe: unlike a channel, that
// wakes the next in line through the network poller, which sees the queries too.
// With nil, nobody waits.
type Turns struct {
	taken chan struct{}
	back  *os.File
}

// SharedTurns are the process's.
var SharedTurns = sync.OnceValue(func() *Turns { return newTurns(runtime.GOMAXPROCS(0) - 1) })

// newTurns returns nil if there is no pipe to be had, which costs only latency.
func newTurns(count int) *Turns {
	returned, back, err := os.Pipe()
	if err != nil {
		return nil
	}
	t := &Turns{taken: make(chan struct{}, max(count, 1)), back: back}
	go func() {
		for turns := make([]byte, cap(t.taken)); ; {
			count, err := returned.Read(turns)
			if err != nil {
				return
			}
			for range count {
				<-t.taken
			}
		}
	}()
	return t
}

// wait returns once it is the caller's turn. The caller must not block until it calls done.
func (t *Turns) wait() (done func()) {
	if t == nil {
		return func() {}
	}
	t.taken <- struct{}{}
	return func() {
		if _, err := t.back.Write([]byte{0}); err != nil {
			<-t.taken
		}
	}
}
