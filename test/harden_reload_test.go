package test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

// holdings is what a process could leak.
type holdings struct{ goroutines, files, stores int }

func (p *parentServer) openFiles() int {
	p.t.Helper()
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.PID()))
	if err != nil {
		p.t.Skipf("open files cannot be counted here: %v", err)
	}
	return len(files)
}

func (p *parentServer) holdings() holdings {
	p.t.Helper()
	files := p.openFiles()
	mapped, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", p.PID()))
	if err != nil {
		p.t.Fatal(err)
	}
	return holdings{int(testbed.Metric(p.t, p.metrics, "go_goroutines")), files, strings.Count(string(mapped), store.FileName)}
}

// The stock pprof plugin is left out: it keeps a listener from each failed reload.
func TestHardenReloadsUnderLoad(t *testing.T) {
	t.Parallel()
	p, lab := newBusyParent(t).start(), newChildLab(t)
	holder, err := net.Listen("tcp", testbed.Addr(testbed.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()

	// A second parent comes and goes, with a store, a scanner and ports of its own.
	_, port, _ := net.SplitHostPort(p.dns)
	_, taken, _ := net.SplitHostPort(holder.Addr().String())
	receiver, api := testbed.Addr(testbed.Port(t)), testbed.Addr(testbed.Port(t))
	testbed.WriteFile(t, p.dir, "other.db", scanApex+"child NS knot\n")
	testbed.WriteFile(t, p.dir, "token", strings.Repeat("t", 32))
	second := fmt.Sprintf("\nother.:%s {\nbind 127.0.0.1\nzonecut {\nstate second\nreach 127.0.0.0/8 ::1/128\n%sadmin %s token\n}\ndeleg\n"+
		"ddnsrecv {\nlisten %s\n}\nchildscan {\nlisten %[4]s\n}\nlivezone other.db {\nsign\n}\n}\n", port, lab.options(), api, receiver)
	reloads := []struct{ more, failure string }{
		{second, ""},
		{second + "\n", ""},
		{"", ""},
		{strings.Replace(second, "deleg", "deleg {\nnonsense\n}", 1), "nonsense"},
		{strings.Replace(second, "other.db", "absent.db", 1), "absent.db"},
		{strings.ReplaceAll(second, receiver, holder.Addr().String()), "in use"},
		{strings.Replace(second, api, holder.Addr().String(), 1), "in use"},
		// This one fails last, once every plugin has started.
		{second + "late.:" + taken + " {\nbind 127.0.0.1\nwhoami\n}\n", "in use"},
	}
	p.review()
	before, random := p.holdings(), rand.New(rand.NewPCG(2, 9))

	stop, count, failed := p.load(false), hardened(2*len(reloads), 100), 0
	for i := range count {
		reload := reloads[i%len(reloads)]
		if i >= len(reloads) {
			reload = reloads[random.IntN(len(reloads))]
		}
		err := p.Reload(p.corefile() + reload.more)
		if (err == nil) != (reload.failure == "") || err != nil && !strings.Contains(err.Error(), reload.failure) {
			t.Fatalf("reload %d gave %v, want %q", i, err, reload.failure)
		} else if err != nil {
			failed++
		}
		p.awaitChanges(len(p.children))
	}
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	stop()
	p.review()

	var after holdings
	testbed.Eventually(t, func() error {
		if after = p.holdings(); after.goroutines > before.goroutines || after.files > before.files || after.stores != before.stores {
			return fmt.Errorf("the server held %+v, and now holds %+v", before, after)
		}
		return nil
	})
	// Without a socket to ask, this needs the lock on the second store.
	operator{t, filepath.Join(p.dir, "second")}.says("Saved", "backup", filepath.Join(p.dir, "second.backup"))
	p.Restart()
	p.review()
	t.Logf("%d reloads, of which %d failed; %d acknowledged changes; held %+v, then %+v", count, failed, p.acknowledged.Load(), before, after)
}
