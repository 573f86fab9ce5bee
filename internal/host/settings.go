package host

import (
	"path/filepath"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/store"
)

// Checks says how far a parent looks before it accepts a change.
type Checks string

// The values of the `checks` option.
const (
	ChecksLive  Checks = "live"
	ChecksLocal Checks = "local"
)

// Settings are what the plugins of a block share: the `zonecut` directive.
type Settings struct {
	State  string
	Checks Checks
	Policy delegation.Policy
	// Now is the clock that is passed to protocol logic.
	Now func() time.Time
}

func defaultSettings(b *Block) *Settings {
	return &Settings{State: b.Path("zonecut-state"), Checks: ChecksLive, Policy: delegation.DefaultPolicy(), Now: time.Now}
}

type storeKey struct{ dir string }

// Store opens the block's store. It is for the Open stage and later.
func (b *Block) Store() (store.Store, error) {
	return Share(b, storeKey{realPath(b.Settings.State)}, func() (store.Store, error) { return store.Open(b.Settings.State) })
}

// realPath gives a folder one name, whether it exists yet or not.
func realPath(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}
