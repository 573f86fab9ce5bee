package testbed

import (
	"bytes"
	"context"
	"net/url"
	"os"
	"os/exec"
	"testing"
)

// Browse has headless Chromium load a page on loopback, and returns the DOM and
// what the page wrote to the console, such as breaches of its policy. Flags are
// Chromium's, such as --screenshot=FILE.
func Browse(t testing.TB, page string, flags ...string) (dom string, console []string) {
	t.Helper()
	link, err := url.Parse(page)
	must(t, err)
	args := append([]string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE " + mustLoopback(t, link.Host).Addr().String(),
		"--enable-logging=stderr", "--hide-scrollbars", "--dump-dom",
	}, flags...)
	if os.Geteuid() == 0 { // it does not start as root otherwise
		args = append(args, "--no-sandbox")
	}
	program := Need(t, "chromium")
	// Its helpers may still write there as it exits, which t.TempDir would take for a failure.
	profile, err := os.MkdirTemp("", "chromium")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(profile) })
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, append(args, "--user-data-dir="+profile, page)...)
	var log bytes.Buffer
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+profile, "XDG_CACHE_HOME="+profile)
	cmd.Stderr, cmd.WaitDelay = &log, Patience/6
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("chromium: %v\n%s", err, abridge(log.Bytes()))
	}
	for line := range bytes.Lines(log.Bytes()) {
		if bytes.Contains(line, []byte(":CONSOLE")) {
			console = append(console, string(line))
		}
	}
	return string(out), console
}
