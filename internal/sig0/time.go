package sig0

import (
	"errors"
	"fmt"
	"time"

	"github.com/zonecut/zonecut/internal/display"
)

// The ways in which CheckTime fails.
var (
	ErrExpired     = errors.New("the signature has expired")
	ErrNotYetValid = errors.New("the signature is not valid yet")
	ErrWindow      = errors.New("the signature's validity period is not acceptable")
)

// CheckTime returns nil if the signature is valid at now, give or take skew,
// and for no longer than window. It fails at any time after Expires plus skew:
// that is how long a replay must be remembered.
func (s *Signed) CheckTime(now time.Time, window, skew time.Duration) error {
	begins, expires := s.Begins(now), s.Expires(now)
	switch period := expires.Sub(begins); {
	case period < 0:
		return fmt.Errorf("%w: it ends at %s, before it begins at %s", ErrWindow, display.Time(expires), display.Time(begins))
	case period > window:
		return fmt.Errorf("%w: it is %.0f s long and may be at most %.0f s; sign for a shorter time",
			ErrWindow, period.Seconds(), window.Seconds())
	case now.Before(begins.Add(-skew)):
		return fmt.Errorf("%w: it begins at %s and the time here is %s; check the sender's clock",
			ErrNotYetValid, display.Time(begins), display.Time(now))
	case now.After(expires.Add(skew)):
		return fmt.Errorf("%w: it ended at %s and the time here is %s; check the sender's clock and sign again",
			ErrExpired, display.Time(expires), display.Time(now))
	}
	return nil
}

// Begins returns Inception as the time nearest to now that it can mean.
func (s *Signed) Begins(now time.Time) time.Time { return nearest(s.Inception, now) }

// Expires returns Expiration as the time nearest to now that it can mean.
func (s *Signed) Expires(now time.Time) time.Time { return nearest(s.Expiration, now) }

// nearest applies the serial arithmetic of RFC 1982.
func nearest(serial uint32, now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(serial-uint32(now.Unix()))), 0)
}
