package receiver

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

func TestTurnsBoundTheWorkAtOnce(t *testing.T) {
	for count, want := range map[int]int64{0: 1, 3: 3} {
		turns := newTurns(count)
		work := func() {
			var working atomic.Int64
			var all sync.WaitGroup
			for range 200 {
				all.Go(func() {
					defer turns.wait()()
					defer working.Add(-1)
					if now := working.Add(1); now > want {
						t.Errorf("%d work at once, want at most %d", now, want)
					}
					runtime.Gosched()
				})
			}
			all.Wait()
			var held []func()
			for range want { // hangs if a turn was lost
				held = append(held, turns.wait())
			}
			if left := cap(turns.taken) - len(turns.taken); left != 0 {
				t.Errorf("%d turns are left after %d were taken", left, want)
			}
			for _, done := range held {
				done()
			}
		}
		work()
		if err := turns.back.Close(); err != nil {
			t.Fatal(err)
		}
		work() // without the pipe, the turns still come back
	}
	(*Turns)(nil).wait()() // with no pipe to begin with, nobody waits
}
