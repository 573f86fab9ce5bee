package xfr

import (
	"time"

	"github.com/zonecut/zonecut/internal/zone"
)

// Bounds on what an SOA can ask for.
const (
	minInterval = time.Second
	maxInterval = 28 * 24 * time.Hour
	minExpire   = 3 * time.Second
	// maxBackoff is the longest wait while there is nothing to serve.
	maxBackoff = time.Minute
	// quickRetries come before the SOA's RETRY, so that a lost packet or a
	// restart of the primary does not cost a change hours.
	quickRetries = 3
)

// Held describes a secondary's copy.
type Held struct {
	// SOA is as the primary sent it. It is nil unless the copy is a version of
	// the primary's zone, to which its changes apply.
	SOA *Record
	// Expires is when the copy goes out of service; zero if there is none.
	Expires time.Time
}

func (h Held) live(now time.Time) bool { return h.SOA != nil && now.Before(h.Expires) }

// step is what a primary's serial calls for.
type step uint8

const (
	stepConfirm step = iota
	stepIncremental
	stepWhole
	stepIgnore
)

// decide compares a primary's serial with the copy. An earlier serial is most
// likely a primary that lags, so it counts only once the copy has expired, or
// when the caller knows of a rollback.
func decide(held Held, serial uint32, rollback bool, now time.Time) step {
	switch {
	case held.SOA == nil:
		return stepWhole
	case serial == held.SOA.serial():
		return stepConfirm
	case zone.SerialAfter(serial, held.SOA.serial()):
		return stepIncremental
	case rollback || !held.live(now):
		return stepWhole
	}
	return stepIgnore
}

func seconds(count uint32) time.Duration { return time.Duration(count) * time.Second }

// Lifetime returns how long a copy with this SOA is good for. A primary that is
// itself a secondary may have less time left, and says so in option (RFC 7314).
func Lifetime(soa zone.SOA, option *uint32) time.Duration {
	lifetime := max(seconds(soa.Expire), minExpire)
	if option != nil && *option < soa.Expire {
		return seconds(*option)
	}
	return lifetime
}

// nextLook returns how long to leave a primary alone, after so many failures in a row.
func nextLook(held Held, failures int, now time.Time) time.Duration {
	wait := min(minInterval<<min(max(failures-1, 0), 8), maxBackoff)
	if held.SOA == nil {
		return wait
	}
	soa, left := zone.ReadSOA(held.SOA.Set()), held.Expires.Sub(now)
	switch {
	case left <= 0:
		wait = min(wait, seconds(soa.Retry))
	case failures > quickRetries:
		wait = min(seconds(soa.Retry), left)
	case failures > 0:
		wait = min(wait, seconds(soa.Retry), left)
	default: // a refresh that comes after the expiry would be too late
		wait = min(seconds(soa.Refresh), left/2)
	}
	return min(max(wait, minInterval), maxInterval)
}
