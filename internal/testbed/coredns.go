package testbed

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"
)

// CoreDNS is a running cmd/coredns.
type CoreDNS struct{ *Server }

// StartCoreDNS writes dir/Corefile, runs CoreDNS in dir, and waits until it
// serves. Each server block needs a loopback bind and a Port.
func StartCoreDNS(t testing.TB, dir, corefile string) *CoreDNS {
	t.Helper()
	s := newCoreDNS(t, dir, corefile)
	s.start()
	return &CoreDNS{s}
}

// FailToStart returns what CoreDNS prints when it refuses corefile. If it
// starts, the test fails.
func FailToStart(t testing.TB, dir, corefile string) string {
	t.Helper()
	s := newCoreDNS(t, dir, corefile)
	if s.launch() {
		t.Fatalf("CoreDNS started, and should have refused:\n%s", corefile)
	}
	if s.current().err == nil {
		t.Fatal("CoreDNS did not start, yet its exit status is 0")
	}
	return s.Log()
}

func newCoreDNS(t testing.TB, dir, corefile string) *Server {
	t.Helper()
	return newServer(t, dir, WriteFile(t, dir, "Corefile", corefile), versionLine, Binaries(t).CoreDNS, "-conf", "Corefile")
}

// Reload replaces the Corefile, sends SIGUSR1 and waits for the outcome. The
// error is what CoreDNS logs of why it kept the old configuration.
func (c *CoreDNS) Reload(corefile string) error {
	c.t.Helper()
	if !c.current().running() {
		c.t.Fatal("CoreDNS is not running")
	}
	WriteFile(c.t, c.dir, "Corefile", corefile)
	offset := len(c.Log())
	// CoreDNS traps signals in a goroutine, which on a busy machine may start
	// after the servers. Until then SIGUSR1 is lost.
	var sent time.Time
	Eventually(c.t, func() error {
		if strings.Contains(c.Log()[offset:], "SIGUSR1: Reloading") {
			return nil
		}
		if time.Since(sent) > Patience/6 {
			sent = time.Now()
			must(c.t, syscall.Kill(c.PID(), syscall.SIGUSR1))
		}
		return errors.New("CoreDNS does not take SIGUSR1")
	})
	const done = "[INFO] Reloading complete"
	line := c.waitLogFrom(offset, `\[INFO\] Reloading complete|\[ERROR\] SIGUSR1: |\[PANIC\] Restart`)
	if strings.HasSuffix(line, done) {
		return nil
	}
	// A cause may run over several lines.
	_, rest, _ := strings.Cut(c.Log()[offset:], line)
	return errors.New(strings.TrimSpace(line + rest))
}
