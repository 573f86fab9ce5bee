package receiver

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/store"
)

func TestStoresOfEarlierVersionsKnowTheirMessages(t *testing.T) {
	paths, _ := filepath.Glob("../../test/testdata/stored/*/facts.json")
	if len(paths) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, path := range paths {
		var facts struct {
			Captured []byte
			Audit    []struct{ Time time.Time }
		}
		dir := t.TempDir()
		text, err := os.ReadFile(path)
		err = errors.Join(err, json.Unmarshal(text, &facts), os.CopyFS(dir, os.DirFS(filepath.Join(filepath.Dir(path), "state"))))
		signed, malformed := sig0.Parse(facts.Captured)
		state, unopened := store.Open(dir)
		if err := errors.Join(err, malformed, unopened); err != nil {
			t.Fatal(err)
		}
		earlier, found, err := NewMemory(state, dnsname.MustParse("example.")).recall(identify(signed, facts.Audit[0].Time), 0)
		if err = errors.Join(err, state.Close()); err != nil || !found || earlier.Refusal != nil {
			t.Errorf("%s: found %v, with %+v (%v)", path, found, earlier, err)
		}
	}
}
