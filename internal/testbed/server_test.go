package testbed

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

// recorder is a test whose errors are noted instead of failing it.
type recorder struct {
	testing.TB
	errors, logs string
}

func (r *recorder) Errorf(format string, args ...any) { r.errors += fmt.Sprintf(format, args...) }
func (r *recorder) Logf(format string, args ...any)   { r.logs += fmt.Sprintf(format, args...) }
func (r *recorder) Failed() bool                      { return r.errors != "" }

func TestCrashesFailTheTest(t *testing.T) {
	for line, fails := range map[string]bool{
		"[INFO] all is well":                     false,
		"WARNING: DATA RACE":                     true,
		"panic: a bug":                           true,
		"[ERROR] Recovered from panic in server": true,
	} {
		var r recorder
		t.Run(line, func(t *testing.T) {
			r.TB = t
			startPeer(&r, t.TempDir(), "", "ready", "sh", "-c", `echo "$0"; echo ready; exec sleep 600`, line).Restart()
		})
		if strings.Contains(r.errors, line) != fails || strings.Contains(r.logs, line) != fails {
			t.Errorf("%q: errors %q, logs %q", line, r.errors, r.logs)
		}
	}
}

func TestUnaskedExitFailsTheTest(t *testing.T) {
	r := &recorder{TB: t}
	server := startPeer(r, t.TempDir(), "", "ready", "sh", "-c", "echo ready; exit 3")
	<-server.current().exited
	server.Stop()
	if !strings.Contains(r.errors, "exited by itself: exit status 3") {
		t.Errorf("errors: %q", r.errors)
	}
}

func TestPortsAreDistinctAndFree(t *testing.T) {
	seen := map[int]bool{}
	for range 400 { // chance alone would repeat one
		port := Port(t)
		if seen[port] {
			t.Fatalf("port %d came twice", port)
		}
		seen[port] = true
		conn, err := net.ListenPacket("udp", Addr(port))
		must(t, err)
		must(t, conn.Close())
	}
}

func TestNeedDnspython(t *testing.T) {
	if output, err := Run(t, NeedDnspython(t), "-c", "import dns.name; print(dns.name.root)"); err != nil || output != ".\n" {
		t.Errorf("%v: %q", err, output)
	}
}
