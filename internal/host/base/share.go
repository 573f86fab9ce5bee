package base

import (
	"io"
	"sync"
)

// shared holds the resources of the process that a reload hands on.
var shared = struct {
	sync.Mutex
	byKey map[any]*sharedResource
}{byKey: map[any]*sharedResource{}}

type sharedResource struct {
	value   io.Closer
	holders int
}

// Share returns the process's resource for key, and opens it if nobody holds
// it. It is closed when the last configuration that asked for it has ended,
// before those that were shared earlier. Each use has a key type of its own, and
// open must not call Share.
func Share[K comparable, V io.Closer](b *Block, key K, open func() (V, error)) (V, error) {
	shared.Lock()
	defer shared.Unlock()
	resource, found := shared.byKey[key]
	if !found {
		value, err := open()
		if err != nil {
			return value, err
		}
		resource = &sharedResource{value: value}
		shared.byKey[key] = resource
	}
	resource.holders++
	b.instance.releases = append(b.instance.releases, func() error {
		shared.Lock()
		defer shared.Unlock()
		if resource.holders--; resource.holders > 0 {
			return nil
		}
		delete(shared.byKey, key)
		return resource.value.Close()
	})
	value, _ := resource.value.(V)
	return value, nil
}
