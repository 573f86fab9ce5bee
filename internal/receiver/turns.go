package receiver

import (
	"os"
	"runtime"
	"sync"
)

// turns keeps work on signatures from holding up queries. While every core has
// goroutines to run, Go looks for new packets only each 10 ms. So that work gets
// all cores but one, and its turns are bytes in a pipe: unlike a channel, a pipe
// wakes the next in line through the network poller, which sees the queries too.
type turns struct{ take, give *os.File }

// maxTurns fits in the smallest pipe.
const maxTurns = 512

// signatureTurns are the process's.
var signatureTurns = sync.OnceValue(func() turns { return newTurns(runtime.GOMAXPROCS(0) - 1) })

// newTurns gives no limit if there is no pipe to be had, which costs only latency.
func newTurns(count int) turns {
	take, give, _ := os.Pipe()
	if _, err := give.Write(make([]byte, min(max(count, 1), maxTurns))); err != nil {
		return turns{}
	}
	return turns{take, give}
}

// wait returns once it is the caller's turn. The caller must not block until it calls done.
func (t turns) wait() (done func()) {
	var turn [1]byte
	if _, err := t.take.Read(turn[:]); err != nil {
		return func() {}
	}
	return func() { _, _ = t.give.Write(turn[:]) } // there is room for it
}
