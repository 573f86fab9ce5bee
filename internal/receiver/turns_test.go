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
		}
		work()
		if err := turns.back.Close(); err != nil {
			t.Fatal(err)
		}
		work() // without the pipe, the turns still come back
	}
}
