package test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

func TestBackupUnderLoadIsOneState(t *testing.T) {
	t.Parallel()
	p := newBusyParent(t).start()
	op, file := operatorOf(t, p.dir), filepath.Join(p.dir, "backup")
	stop := p.load(false)
	p.awaitChanges(40)
	op.says(`^Saved the state of \S+, \d+ rows.\n$`, "backup", file)
	p.awaitChanges(8)
	stop()
	p.Stop()
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("want a file that only its owner reads: %v, %v", info, err)
	}

	succeed(t, os.RemoveAll(op.state))
	op.says("Restored", "restore", "--move", file)
	p.Restart()
	// Whichever change the DS is of, the glue and the audit trail must be of it too.
	restored := 0
	for _, child := range p.children {
		child.acknowledged = int(testbed.Ask(t, p.dns, child.name.String(), dns.TypeDS).Answer[0].(*dns.DS).KeyTag)
		child.sent, child.last = child.acknowledged, nil
		restored += child.acknowledged
	}
	p.serial.Store(0)
	if p.review(); restored < 40 {
		t.Errorf("the backup has %d changes, and 40 were acknowledged before it", restored)
	}
}

func TestStalledBackupsHoldUpNoChange(t *testing.T) {
	t.Parallel()
	p := newBusyParent(t)
	op := operatorOf(t, p.dir)
	succeed(t, store.Import(op.state, func(put store.Put) error { // more than a socket holds
		ballast := make([]byte, 2<<20)
		_, _ = rand.Read(ballast)
		return put("ballast", "key", ballast)
	}))
	p.start()
	var stalled []io.ReadCloser
	for range 2 {
		stream, err := admin.UnixClient(op.state).Open(t.Context(), admin.TakeBackup, nil, nil)
		succeed(t, err)
		defer stream.Close()
		stalled = append(stalled, stream)
	}
	stop := p.load(false)
	p.awaitChanges(100)
	stop()
	op.fails("2 backups are under way", "backup", filepath.Join(p.dir, "third"))
	_, err := backup.Verify(stalled[0])
	succeed(t, err)
	p.Kill()
	if _, err := backup.Verify(stalled[1]); err == nil {
		t.Error("a backup passes whose server died")
	}
	if left, _ := filepath.Glob(filepath.Join(op.state, ".backup*")); len(left) > 0 {
		t.Errorf("the crash left %v", left)
	}
}

func TestBackupAndRestoreRefuse(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	op, file, empty := operatorOf(t, p.dir), filepath.Join(p.dir, "backup"), operator{t, t.TempDir()}
	op.fails("has no store", "backup", file)
	p.settings = "no_admin_socket"
	p.start()
	op.fails("no admin socket there: give --url", "backup", file)
	p.Stop()
	op.says("Saved", "backup", file)
	op.says("Saved", "backup", file)
	whole, err := os.ReadFile(file)
	succeed(t, err)
	empty.fails("has no store", "backup", file)
	if after, _ := os.ReadFile(file); !bytes.Equal(after, whole) {
		t.Error("a backup that failed replaced the one before")
	}
	op.fails("is no backup", "backup", filepath.Join(op.state, store.FileName))
	op.fails("never overwritten", "restore", file)
	empty.fails("need --etcd", "restore", file, "--etcd-prefix", "/fleet")
	empty.says("It is whole", "restore", "--check", file)
	for complaint, content := range map[string]string{
		"ends too early":                  string(whole[:len(whole)-5]),
		"cut off or damaged":              string(whole) + "more",
		"not a zonecut backup":            parentsZone,
		"format 2.*: run a newer zonecut": strings.Replace(string(whole), "backup 1\n", "backup 2\n", 1),
	} {
		empty.fails(complaint, "restore", testbed.WriteFile(t, p.dir, "bad", content))
	}
	if left, _ := os.ReadDir(empty.state); len(left) > 0 {
		t.Errorf("the failures left %v", left)
	}

	zonecut := testbed.Binaries(t).Zonecut
	piped, err := exec.CommandContext(t.Context(), zonecut, "backup", "-", "--state", op.state).Output()
	succeed(t, err)
	restore := exec.CommandContext(t.Context(), zonecut, "restore", "-", "--state", empty.state)
	restore.Stdin = bytes.NewReader(piped)
	succeed(t, restore.Run())
	empty.says("Saved", "backup", file)
}

// The secondary holds a serial that the restored primary would come to again, with other content.
func TestRestoreOfAnOlderState(t *testing.T) {
	t.Parallel()
	p, child, secondary := newKeptParent(t), looseKey(t, "child.example."), testbed.Addr(testbed.Port(t))
	p.zone, p.ddnsrecv = "sign\nnotify "+secondary, "skew 1s"
	op, file := p.start().operator(), filepath.Join(p.dir, "backup")
	_, port, _ := net.SplitHostPort(p.dns)
	testbed.StartKnot(t, t.TempDir(), secondary, fmt.Sprintf("remote:\n  - id: p\n    address: 127.0.0.1@%s\n"+
		"acl:\n  - id: a\n    address: 127.0.0.1\n    action: [notify, transfer]\nzone:\n  - domain: example.\n    master: p\n    acl: a\n", port))
	inStep := func() {
		t.Helper()
		testbed.Eventually(t, func() error {
			var zones [2][]string
			for i, addr := range []string{p.dns, secondary} {
				records, err := transferOf(addr, "", axfrRequest())
				if err != nil {
					return err
				}
				zones[i] = slices.Sorted(slices.Values(recordLines(records)))
			}
			if !slices.Equal(zones[0], zones[1]) {
				return fmt.Errorf("the primary has\n%s\nand the secondary\n%s", strings.Join(zones[0], "\n"), strings.Join(zones[1], "\n"))
			}
			return nil
		})
	}
	op.says("trusted", "keys", "add", child.path+".key")
	remembered := child.sign(t, setDS(2)...)
	p.sendUpdate(remembered, dns.RcodeSuccess, "")
	op.says("Saved", "backup", file)
	forgotten := child.sign(t, "add child.example. 300 NS ns.regretted.test.")
	p.sendUpdate(forgotten, dns.RcodeSuccess, "")
	p.sendUpdate(child.sign(t, setDS(3)...), dns.RcodeSuccess, "")
	inStep()

	p.Kill()
	succeed(t, os.RemoveAll(op.state))
	op.says(`Each zone will skip 1\d{5} serials`, "restore", file)
	p.start().WaitLog("example.: it was restored from a backup")
	inStep()
	p.verifyZone()
	p.sendUpdate(forgotten, dns.RcodeRefused, "restored from a backup")
	p.sendUpdate(remembered, dns.RcodeSuccess, "")
	p.wantDSTag(2)

	serial := p.servedSerial()
	p.Restart()
	if again := p.servedSerial(); again != serial {
		t.Errorf("a restart took the serial from %d to %d", serial, again)
	}
	testbed.Eventually(t, func() error {
		if reply := sendRaw(t, "tcp", p.updates, child.signFor(t, updateOf(t, setDS(4)...), 0, time.Minute)); reply.Rcode != dns.RcodeSuccess {
			return fmt.Errorf("a new UPDATE gets %q", reply.reason().ExtraText)
		}
		return nil
	})
	p.wantDSTag(4)
	inStep()
}
