package store_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/store/storetest"
)

func TestContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		dir := filepath.Join(t.TempDir(), "state")
		t.Cleanup(func() {
			if info, err := os.Stat(filepath.Join(dir, store.FileName)); err != nil || info.Mode().Perm() != 0o600 {
				t.Errorf("want a file that only its owner reads: %v, %v", info, err)
			}
		})
		return func() (store.Store, error) { return store.Open(dir) }
	})
}
