package childsync

import (
	"slices"
	"time"
)

// Wait counts the looks that found the same thing. A look counts only if its
// pause has passed, so no number of notifications shortens the wait, and time in
// which nobody looked is no evidence.
type Wait struct {
	// For is the fingerprint of what is being waited on.
	For   string    `json:"for"`
	Since time.Time `json:"since"`
	// Passed counts the pauses that are over, and Next is the end of the present one.
	Passed int       `json:"passed"`
	Next   time.Time `json:"next"`
}

// Look returns the wait after a look that found subject, and whether it is over.
func (w Wait) Look(subject string, pauses []time.Duration, now time.Time) (Wait, bool) {
	switch {
	case w.For != subject:
		w = Wait{For: subject, Since: now}
	case w.Passed >= len(pauses):
		return w, true
	case now.Before(w.Next):
		return w, false
	default:
		w.Passed++
	}
	if w.Passed >= len(pauses) {
		return w, true
	}
	w.Next = now.Add(pauses[w.Passed])
	return w, false
}

// End returns when the wait is over, if every look is on time and finds the same.
func (w Wait) End(pauses []time.Duration) time.Time {
	end := w.Next
	for _, pause := range pauses[min(w.Passed+1, len(pauses)):] {
		end = end.Add(pause)
	}
	return end
}

// WatchPauses divides the waiting period of RFC 8078 section 3.3 among seven looks.
func WatchPauses(period time.Duration) []time.Duration {
	const pauses = 6
	return slices.Repeat([]time.Duration{(period + pauses - 1) / pauses}, pauses)
}
