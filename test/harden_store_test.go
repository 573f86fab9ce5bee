package test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustRun(t *testing.T, program string, args ...string) {
	t.Helper()
	if out, err := testbed.Run(t, testbed.Need(t, program), args...); err != nil {
		t.Fatalf("%s: %v\n%s", program, err, out)
	}
}

func TestNewerStoreIsRefused(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	op := operatorOf(t, p.dir)
	state, err := store.Open(op.state)
	succeed(t, err)
	succeed(t, state.Update(func(tx store.Tx) error { return tx.Put(store.MetaTable, "format", fmt.Append(nil, store.Format+1)) }))
	succeed(t, state.Close())
	want := fmt.Sprintf("it has format %d, and this build reads up to %d: run a newer zonecut", store.Format+1, store.Format)
	if log := testbed.FailToStart(t, p.dir, p.corefile()); !strings.Contains(log, want) {
		t.Errorf("want %q in\n%s", want, log)
	}
	op.fails(want, "backup", filepath.Join(p.dir, "backup"))
}

// A server refuses a damaged store and leaves it alone, unless only free space was hit.
func TestHardenDamagedStore(t *testing.T) {
	t.Parallel()
	p := newBusyParent(t).start()
	stop := p.load(false)
	p.awaitChanges(60)
	stop()
	p.Stop()
	op := operatorOf(t, p.dir)
	path := filepath.Join(op.state, store.FileName)
	sound, err := os.ReadFile(path)
	succeed(t, err)
	rounds, refused, size := hardened(6, 300), 0, os.Getpagesize()
	used := (len(bytes.TrimRight(sound, "\x00")) + size - 1) / size
	for seed := range uint64(rounds) {
		random, file := rand.New(rand.NewPCG(seed, 8)), bytes.Clone(sound)
		for range 1 + random.IntN(3) {
			switch page := file[random.IntN(used)*size:][:size]; seed % 4 {
			case 0:
				clear(page)
			case 1:
				page[random.IntN(64)] ^= 1 << random.IntN(8)
			case 2:
				page[random.IntN(size)] ^= 1 << random.IntN(8)
			case 3:
				copy(page[8:], sound[random.IntN(used)*size+8:])
			}
		}
		succeed(t, os.WriteFile(path, file, 0o600))
		out, err := op.try("backup", filepath.Join(p.dir, "backup"))
		if err == nil {
			p.Restart()
			p.review()
			p.Stop()
			continue
		}
		refused++
		for _, said := range []string{out, testbed.FailToStart(t, p.dir, p.corefile())} {
			if !strings.Contains(said, store.FileName+": the store is damaged") {
				t.Fatalf("seed %d: %s", seed, said)
			}
		}
		if after, _ := os.ReadFile(path); !bytes.Equal(after, file) {
			t.Fatalf("seed %d: the damaged file was written to", seed)
		}
	}
	if t.Logf("%d of %d were refused", refused, rounds); refused == 0 {
		t.Error("no damage was found")
	}
}

// outOfRoom makes changes until the store is full, and checks the server in that state.
func (p *busyParent) outOfRoom() {
	p.t.Helper()
	for failures, tries := 0, 0; failures < 5; tries++ {
		child := p.children[tries%len(p.children)]
		err := p.change(child)
		if errors.Is(err, errNoReply) || tries > 5000 {
			p.t.Fatalf("after %d changes: %v", tries, err)
		}
		if err != nil && strings.Contains(err.Error(), "SERVFAIL") {
			failures++
		}
	}
	p.review()
	if testbed.Metric(p.t, p.metrics, "coredns_zonecut_store_failures_total", `operation="write"`) < 5 {
		p.t.Error("the failures were not counted")
	}
}

// withRoomAgain waits until every child gets a change through, and checks that all last.
func (p *busyParent) withRoomAgain() {
	p.t.Helper()
	for _, child := range p.children {
		// A signature from the same second as one that failed is turned away.
		testbed.Eventually(p.t, func() error { return p.change(child) })
	}
	p.Kill()
	p.Restart()
	p.review()
}

func TestHardenFileSizeLimit(t *testing.T) {
	t.Parallel()
	p := newBusyParent(t).start()
	limit := func(size string) { mustRun(t, "prlimit", "--pid", fmt.Sprint(p.PID()), "--fsize="+size+":") }
	limit("400000")
	p.outOfRoom()
	p.WaitLog("file too large")
	limit("unlimited")
	p.withRoomAgain()
}

func TestHardenFullDisk(t *testing.T) {
	if hardened(0, 1) == 0 {
		t.Skip("it mounts a file system, so only `make harden` runs it")
	}
	t.Parallel()
	p := newBusyParent(t)
	op := operatorOf(t, p.dir)
	succeed(t, os.Mkdir(op.state, 0o700))
	if out, err := testbed.Run(t, "mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", op.state); err != nil {
		t.Skipf("mounting is not allowed: %s", out)
	}
	t.Cleanup(func() { mustRun(t, "umount", op.state) })
	p.start()
	ballast := filepath.Join(op.state, "ballast")
	if os.WriteFile(ballast, make([]byte, 4<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	p.outOfRoom()
	p.WaitLog("no space left on device")
	op.says("Saved", "backup", filepath.Join(p.dir, "backup"))
	op.fails("no space left", "backup", filepath.Join(op.state, "backup"))
	operator{t, filepath.Join(op.state, "copy")}.fails("no space left", "restore", filepath.Join(p.dir, "backup"))

	p.Kill()
	p.Restart()
	if reply := testbed.Ask(t, p.dns, "example.", dns.TypeSOA); len(reply.Answer) != 1 {
		t.Errorf("after a start on a full disk: %v", reply)
	}
	succeed(t, os.Remove(ballast))
	p.withRoomAgain()
}
