package host

import (
	"math"
	"math/big"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/webhook"
)

// FuzzValues gives one word to each parser of a Corefile's values.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"14d", "1h30m", "2147483647", "106751d", "127.0.0.1:53", "[::ffff:127.0.0.1]:5302", ":53", "127.0.0.0/8", "https://[::1]:8443/a?b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		duration, err := ParseDuration(text)
		if again, _ := ParseDuration(duration.String()); duration < 0 || again != duration {
			t.Fatalf("%q reads as %s, and that as %s", text, duration, again)
		}
		for suffix, unit := range map[string]time.Duration{"": time.Second, "d": 24 * time.Hour} {
			if count, ok := new(big.Int).SetString(strings.TrimSuffix(text, suffix), 10); ok && err == nil && strings.HasSuffix(text, suffix) &&
				count.Mul(count, big.NewInt(int64(unit))).Cmp(big.NewInt(int64(duration))) != 0 {
				t.Fatalf("%q reads as %s", text, duration)
			}
		}
		if ttl, err := ParseTTL(text); err == nil && (ttl > math.MaxInt32 || time.Duration(ttl)*time.Second != duration) {
			t.Fatalf("%q reads as the TTL %d", text, ttl)
		}
		if number, err := ParseNumber(text, 1, 1000); err == nil && (number < 1 || number > 1000 || strings.TrimLeft(text, "+0") != strconv.Itoa(number)) {
			t.Fatalf("%q reads as %d", text, number)
		}
		for _, parse := range []func(string) (netip.AddrPort, error){ParseServer, ParseListen} {
			if addr, err := parse(text); err == nil {
				if again, err := parse(addr.String()); err != nil || again != addr || addr.Port() == 0 {
					t.Fatalf("%q reads as %s, and that as %s, %v", text, addr, again, err)
				}
			}
		}
		if guard, err := reach.ParseGuard([]string{text}); err == nil {
			if again, err := reach.ParseGuard([]string{guard.String()}); err != nil || again.String() != guard.String() {
				t.Fatalf("%q reads as %s, and that as %s, %v", text, guard, again, err)
			}
		}
		if hook, err := webhook.ParseURL(text); err == nil && (hook.User != nil || hook.Hostname() == "" || !strings.HasPrefix(strings.ToLower(text), "http")) {
			t.Fatalf("%q passes as a webhook", text)
		}
	})
}
