package receiver

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/ratelimit"
)

func TestRefusalsNameTheirLimit(t *testing.T) {
	hourly := func(count int) ratelimit.Rate { return ratelimit.Rate{Count: count, Per: time.Hour} }
	r := &Receiver{Config: Config{Rates: Rates{Source: hourly(1), Child: hourly(1), Total: hourly(2)}}}
	for _, c := range []struct{ source, want string }{
		{"127.0.0.1", ""},
		{"127.0.0.1", "1 in 1h0m0s (the parent's option source_rate)"},
		{"127.0.0.2", ""},
		{"127.0.0.3", "2 in 1h0m0s (the parent's option total_rate)"},
	} {
		refusal := r.admit(Message{Source: netip.MustParseAddr(c.source)}, time.Unix(1, 0))
		if (refusal == nil) != (c.want == "") || refusal != nil && !strings.Contains(refusal.Reason, c.want) {
			t.Errorf("%s: got %v, want %q", c.source, refusal, c.want)
		}
	}
}
