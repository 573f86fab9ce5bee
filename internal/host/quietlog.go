package host

import (
	"sync/atomic"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/ratelimit"
)

// QuietLog is for lines that anyone on the network can cause. It keeps a flood
// of them from filling the disk, and says how many it left out.
type QuietLog struct {
	log     clog.P
	now     func() time.Time
	limiter *ratelimit.Limiter[struct{}]
	skipped atomic.Int64
}

// NewQuietLog allows 100 lines in 10 seconds.
func NewQuietLog(log clog.P, now func() time.Time) *QuietLog {
	return &QuietLog{log: log, now: now, limiter: ratelimit.Of[struct{}](ratelimit.Rate{Count: 100, Per: 10 * time.Second}, 1)}
}

// Warningf logs a warning, if there is room.
func (q *QuietLog) Warningf(format string, args ...any) {
	if !q.limiter.Allow(struct{}{}, q.now()) {
		q.skipped.Add(1)
		return
	}
	if skipped := q.skipped.Swap(0); skipped > 0 {
		q.log.Warningf("%d more lines like the next were left out", skipped)
	}
	q.log.Warningf(format, args...)
}
