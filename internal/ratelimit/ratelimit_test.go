package ratelimit

import (
	"net/netip"
	"testing"
	"time"
)

var start = time.Unix(1e9, 0)

func TestAllow(t *testing.T) {
	limiter := New[string](2, 3, 10)
	for _, step := range []struct {
		key  string
		at   time.Duration
		want int
	}{
		{"a", 0, 3},
		{"b", 0, 3},
		{"a", 250 * time.Millisecond, 0},
		{"a", 500 * time.Millisecond, 1},
		{"a", -time.Minute, 0},
		{"a", 1500 * time.Millisecond, 2},
		{"a", time.Hour, 3},
	} {
		allowed := 0
		for range 10 {
			if limiter.Allow(step.key, start.Add(step.at)) {
				allowed++
			}
		}
		if allowed != step.want {
			t.Errorf("%s at %s: %d allowed, want %d", step.key, step.at, allowed, step.want)
		}
	}
}

func TestManyKeys(t *testing.T) {
	const maxKeys, noisy = 8, -1
	limiter := New[int](1, 1, maxKeys)
	limiter.Allow(noisy, start)
	for key := range 1000 {
		if !limiter.Allow(key, start) {
			t.Fatalf("new key %d is locked out", key)
		}
		if limiter.Allow(noisy, start) {
			t.Fatalf("the noisy key was forgotten after %d others", key)
		}
	}
	if got := limiter.buckets.Len(); got != maxKeys {
		t.Errorf("%d keys are held", got)
	}
}

func TestSourceKey(t *testing.T) {
	for addr, want := range map[string]string{
		"192.0.2.1":          "192.0.2.1/32",
		"::ffff:192.0.2.1":   "192.0.2.1/32",
		"2001:db8:0:12ff::1": "2001:db8:0:1200::/56",
		"fe80::1%eth0":       "fe80::/56",
	} {
		if got := SourceKey(netip.MustParseAddr(addr)); got != netip.MustParsePrefix(want) {
			t.Errorf("SourceKey(%s) = %s, want %s", addr, got, want)
		}
	}
}
