package receiver

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

func TestTurnsBoundTheWorkAtOnce(t *testing.T) {
	for count, want := range map[int]int64{0: 1, 3: 3} {
		pipe := newTurns(count)
		var working atomic.Int64
		var all sync.WaitGroup
		for range 200 {
			all.Go(func() {
				defer pipe.wait()()
				defer working.Add(-1)
				if now := working.Add(1); now > want {
					t.Errorf("%d work at once, want at most %d", now, want)
				}
				runtime.Gosched()
			})
		}
		all.Wait()
		if left, err := pipe.take.Read(make([]byte, maxTurns)); int64(left) != want {
			t.Errorf("%d turns are left (%v), want %d", left, err, want)
		}
	}
	turns{}.wait()() // without a pipe, nobody waits
}
