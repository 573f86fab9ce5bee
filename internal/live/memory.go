package live

import (
	"os"
	"runtime/debug"
	"sync"
)

const (
	// largeZoneBytes is the size, as a file or a checkpoint, of a zone that
	// makes up most of the heap.
	largeZoneBytes = 16 << 20
	largeGCPercent = 30
)

// expectZone is called before a zone of this size is read. By default Go lets
// garbage grow as large as all live data, which would double a large zone's
// cost. The operator's GOGC or GOMEMLIMIT has the last word.
func expectZone(bytes int64) {
	if bytes >= largeZoneBytes {
		collectSooner()
	}
}

var collectSooner = sync.OnceFunc(func() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(largeGCPercent)
	}
})
