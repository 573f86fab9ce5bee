package live

import (
	"os"
	"runtime/debug"
	"sync"

	"github.com/zonecut/zonecut/internal/zone"
)

const thriftyGCPercent = 50

var thrift struct {
	sync.Mutex
	runs, usual int
}

// thriftily has the garbage collector run more often while a large zone may be
// signed whole. A signature leaves forty times its size in garbage, so the heap
// would else reach twice that of the finished zone. GOGC overrides this.
func (d *draft) thriftily(commit func(*draft) error) error {
	if d.config.Sign == nil || d.txn.Names().Len() <= zone.MaxTracked || os.Getenv("GOGC") != "" {
		return commit(d)
	}
	thrift.Lock()
	if thrift.runs++; thrift.runs == 1 {
		thrift.usual = debug.SetGCPercent(thriftyGCPercent)
	}
	thrift.Unlock()
	defer func() {
		thrift.Lock()
		defer thrift.Unlock()
		if thrift.runs--; thrift.runs == 0 {
			debug.SetGCPercent(thrift.usual)
		}
	}()
	return commit(d)
}
