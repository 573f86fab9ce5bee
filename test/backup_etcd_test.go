package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestMoveToEtcdAndBack(t *testing.T) {
	t.Parallel()
	p := newKeptParent(t).start()
	op, file := p.operator(), filepath.Join(p.dir, "backup")
	captured := p.fill(looseKey(t, "child.example."))
	want, zone := p.stock(), p.verifyZone()
	same := func() {
		t.Helper()
		p.wantStock(want)
		p.sendUpdate(captured, dns.RcodeSuccess, "")
		if got := p.verifyZone(); got != zone {
			t.Fatalf("the zone is\n%s\nand was\n%s", got, zone)
		}
	}
	p.Stop()
	op.says("Saved", "backup", file)
	succeed(t, os.RemoveAll(op.state))

	writeLoopbackCertificate(t, p.dir, "etcd")
	certificate, key := filepath.Join(p.dir, "etcd.crt"), filepath.Join(p.dir, "etcd.key")
	etcd := testbed.StartEtcd(t, 1, "--cert-file", certificate, "--key-file", key, "--client-cert-auth", "--trusted-ca-file", certificate)
	endpoint := "https://" + etcd.Endpoints()[0]
	for _, args := range [][]string{{"user", "add", "root:open sesame"}, {"user", "grant-role", "root", "root"}, {"auth", "enable"}} {
		mustRun(t, "etcdctl", append([]string{"--endpoints", endpoint, "--cacert", certificate, "--cert", certificate, "--key", key, "--command-timeout", "50s"}, args...)...)
	}
	password := testbed.WriteFile(t, p.dir, "password", "open sesame\n")
	restore := func(pattern, file, password string) {
		t.Helper()
		out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "restore", "--move", file, "--etcd", endpoint, "--etcd-prefix", "/moved",
			"--etcd-ca-file", certificate, "--etcd-cert-file", certificate, "--etcd-key-file", key, "--etcd-user", "root", "--etcd-password-file", password)
		if (err == nil) != (pattern == "Restored") || !regexp.MustCompile(pattern).MatchString(out) {
			t.Fatalf("want %s: %v\n%s", pattern, err, out)
		}
	}
	whole, err := os.ReadFile(file)
	succeed(t, err)
	restore("authentication failed", file, testbed.WriteFile(t, p.dir, "wrong", "open barley"))
	restore("ends too early", testbed.WriteFile(t, p.dir, "cut", string(whole[:len(whole)-1])), password)
	restore("Restored", file, password)
	restore("holds a store already", file, password)
	p.store = fmt.Sprintf("etcd %s {\nprefix /moved\ntls etcd.crt etcd.key etcd.crt\ncredentials root password\n}\n", endpoint)
	p.start()
	same()

	// Back, from a replica that runs, from one without its etcd, and from a stopped one.
	op.says(`^Saved[^\n]*\n$`, "backup", file+"-running")
	etcd.Members[0].Kill()
	testbed.Eventually(t, func() error {
		if out := op.says("Saved", "backup", file+"-alone"); !regexp.MustCompile("may lack .* out of touch").MatchString(out) {
			return fmt.Errorf("no warning in %q", out)
		}
		return nil
	})
	p.Kill()
	op.says("may lack .* stopped replica", "backup", file+"-stopped")
	p.store = ""
	for _, from := range []string{"-running", "-alone", "-stopped"} {
		p.Stop()
		succeed(t, os.RemoveAll(op.state))
		op.says("Restored", "restore", "--move", file+from)
		p.start()
		same()
	}
	p.approveHeld(want)
}
