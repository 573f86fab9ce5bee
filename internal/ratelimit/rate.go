package ratelimit

import (
	"fmt"
	"time"
)

// Rate allows Count events at once, and Count more in each Per.
type Rate struct {
	Count int
	Per   time.Duration
}

func (r Rate) String() string { return fmt.Sprintf("%d in %s", r.Count, r.Per) }

// Of is New for a Rate.
func Of[K comparable](rate Rate, maxKeys int) *Limiter[K] {
	return New[K](float64(rate.Count)/rate.Per.Seconds(), rate.Count, maxKeys)
}
