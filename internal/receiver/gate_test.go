package receiver

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestWaitingIsBoundedForEachAccount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const places = 2
		g, child := newGate(), account{child: "child"}
		leave, _ := g.enter(t.Context(), identity{account: child}, places)
		done, _ := g.turn(t.Context(), child, places)
		var passed, refused atomic.Int32
		count := func(end func(), ok bool) {
			if !ok {
				refused.Add(1)
				return
			}
			passed.Add(1)
			end()
		}
		for range 10 {
			go func() { count(g.enter(t.Context(), identity{account: child}, places)) }()
			go func() { count(g.turn(t.Context(), child, places)) }()
		}
		count(g.turn(t.Context(), account{child: "child", registrar: true}, places))
		synctest.Wait()
		if passed.Load() != 1 || refused.Load() != 20-2*places {
			t.Errorf("%d passed and %d were refused", passed.Load(), refused.Load())
		}
		leave()
		done()
		synctest.Wait()
		if passed.Load() != 1+2*places || len(g.lines)+len(g.flights)+len(g.copies) > 0 {
			t.Errorf("%d passed, leaving %v, %v and %v", passed.Load(), g.lines, g.flights, g.copies)
		}
	})
}
