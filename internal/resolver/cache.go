package resolver

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// entryOverhead estimates the memory that a cache entry or a record takes beside its data.
const entryOverhead = 256

// cache holds values until they expire, and drops the least recently used to stay within a size.
type cache[K comparable, V any] struct {
	now   func() time.Time
	limit int

	mu      sync.Mutex
	size    int
	entries *simplelru.LRU[K, entry[V]]
}

type entry[V any] struct {
	value   V
	size    int
	expires time.Time
}

func newCache[K comparable, V any](limit int, now func() time.Time) *cache[K, V] {
	c := &cache[K, V]{now: now, limit: limit}
	// NewLRU fails only for a count below one.
	c.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ K, gone entry[V]) { c.size -= gone.size })
	return c
}

func (c *cache[K, V]) get(key K) (value V, ok bool) {
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	found, ok := c.entries.Get(key)
	if ok && !now.Before(found.expires) {
		c.entries.Remove(key)
		return value, false
	}
	return found.value, ok
}

func (c *cache[K, V]) put(key K, value V, size int, expires time.Time) {
	size += entryOverhead
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(key)
	c.entries.Add(key, entry[V]{value, size, expires})
	for c.size += size; c.size > c.limit && c.entries.Len() > 0; {
		c.entries.RemoveOldest()
	}
}

func (c *cache[K, V]) remove(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.Remove(key)
}
