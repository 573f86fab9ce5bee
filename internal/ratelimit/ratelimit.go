// Package ratelimit keeps a token bucket for each key, in bounded memory.
//
// When the table is full it forgets the key that was seen longest ago. So a
// flood of new keys never locks another key out, and a key that is over its
// limit gets a fresh burst only if maxKeys others come between two of its tries.
package ratelimit

import (
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Limiter is safe for concurrent use.
type Limiter[K comparable] struct {
	perSecond, burst float64

	mu      sync.Mutex
	buckets *simplelru.LRU[K, *bucket]
}

type bucket struct {
	tokens float64
	filled time.Time
}

// New returns a limiter that allows each key burst events at once and perSecond
// in the long run. Zero is a limit like any other, not the absence of one. It
// panics unless maxKeys is positive.
func New[K comparable](perSecond float64, burst, maxKeys int) *Limiter[K] {
	buckets, err := simplelru.NewLRU[K, *bucket](maxKeys, nil)
	if err != nil {
		panic("ratelimit: maxKeys: " + err.Error())
	}
	return &Limiter[K]{perSecond: perSecond, burst: float64(burst), buckets: buckets}
}

// Allow reports whether key may have an event at now, and if so counts it.
func (l *Limiter[K]) Allow(key K, now time.Time) bool { return l.AllowN(key, now, 1) }

// AllowN is Allow for several events, all or none.
func (l *Limiter[K]) AllowN(key K, now time.Time, events int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	b, known := l.buckets.Get(key)
	if !known {
		b = &bucket{tokens: l.burst, filled: now}
		l.buckets.Add(key, b)
	}
	// Concurrent callers bring their times out of order; no interval counts twice.
	if now.After(b.filled) {
		b.tokens = min(l.burst, b.tokens+now.Sub(b.filled).Seconds()*l.perSecond)
		b.filled = now
	}
	if b.tokens >= float64(events) {
		b.tokens -= float64(events)
		return true
	}
	return false
}

// SourceKey returns what counts as one sender: an IPv4 address, also in its
// IPv4-mapped form, or the /56 that one IPv6 site commonly has.
func SourceKey(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap()
	if addr.Is4() {
		return netip.PrefixFrom(addr, 32)
	}
	return netip.PrefixFrom(addr, 56).Masked()
}
