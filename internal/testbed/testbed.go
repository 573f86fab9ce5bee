// Package testbed runs real programs for tests: zonecut's own binaries, and
// BIND, Knot, NSD and Unbound as peers.
//
// It talks to loopback addresses only, and configures its peers to do the same.
// Whatever it starts ends with the test. It waits on conditions, with deadlines
// that suit a loaded machine, and is safe in parallel tests. It imports nothing
// else of the project, so the tests of any package can use it.
package testbed

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Patience is how long anything may take before a test gives up on it.
const Patience = 60 * time.Second

// Need returns the path of a peer's program. If it is missing the test is
// skipped, or fails when ZONECUT_REQUIRE_PEERS is 1.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program, "/usr/local/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	missing(t, program)
	return ""
}

// NeedDnspython is Need for a Python that can import dnspython.
func NeedDnspython(t testing.TB) string {
	t.Helper()
	// Debian's package is visible to Debian's Python, which may not be first in PATH.
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if _, err := Run(t, python, "-c", "import dns.message"); err == nil {
			return python
		}
	}
	missing(t, "python3-dnspython")
	return ""
}

func missing(t testing.TB, peer string) {
	t.Helper()
	if os.Getenv("ZONECUT_REQUIRE_PEERS") == "1" {
		t.Fatalf("%s is not installed, and ZONECUT_REQUIRE_PEERS=1", peer)
	}
	t.Skipf("%s is not installed; make test installs it", peer)
}

// Eventually calls check until it returns nil. After Patience it fails the test
// with the last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after %s: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}

// Run runs a program to its end, and returns all that it printed and, if it
// failed, an *exec.ExitError or why it did not start.
func Run(t testing.TB, program string, args ...string) (string, error) {
	t.Helper()
	return runWithInput(t, "", program, args...)
}

func runWithInput(t testing.TB, input, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	cmd.Env = environment()
	cmd.WaitDelay = time.Second
	output, err := cmd.CombinedOutput()
	if ctx.Err() != nil {
		t.Fatalf("%s did not end within %s:\n%s", cmd, Patience, output)
	}
	return string(output), err
}

// environment spares binaries built with -race their second of sleep at exit.
func environment() []string {
	return append(os.Environ(), "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
}

// WriteFile writes dir/name, making folders as needed, and returns its path. A
// server that watches the file never sees it half written.
func WriteFile(t testing.TB, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	temporary := filepath.Join(filepath.Dir(path), ".writing-"+filepath.Base(path))
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(temporary, []byte(content), 0o644))
	must(t, os.Rename(temporary, path))
	return path
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
