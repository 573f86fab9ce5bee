package etcdstore

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/store/storetest"
	"github.com/zonecut/zonecut/internal/testbed"
)

// Two replicas take turns, and every third start is without a copy, so what is
// read back has come through the log or a snapshot.
func TestContract(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	tuning := patient
	tuning.shortLog, tuning.tail = 20<<10, 10
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		configs, starts := []Config{configFor(t, "a", endpoints...), configFor(t, "b", endpoints...)}, 0
		return func() (store.Store, error) {
			config := configs[starts%2]
			config.Prefix = t.Name()
			path := filepath.Join(config.Dir, CopyName)
			if starts++; starts%3 == 0 {
				must(t, os.Remove(path))
			}
			s := start(t, config, tuning)
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
				t.Errorf("want a file that only its owner reads: %v, %v", info, err)
			}
			lead(t, s, nil)
			return s, nil
		}
	})
}
