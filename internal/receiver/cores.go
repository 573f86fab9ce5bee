package receiver

import "runtime"

// spareCores lets signatures take all cores but one. Go looks for new packets
// only every 10 ms while all of them have work, so queries would wait that long.
var spareCores = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)-1))

// takeCore waits for the turn of work that does not block.
func takeCore() (release func()) {
	spareCores <- struct{}{}
	return func() { <-spareCores }
}
