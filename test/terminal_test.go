package test

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

func (s *troubled) testCompletion(t *testing.T) {
	state := operatorOf(t, s.dir).state
	for line, want := range map[string]string{
		"zone export r":                "registry.test. rolling.test.",
		"signer status ":               "example. rolling.test.",
		"signer ds-seen rolling.test ": `(\d+ [KZ]SK ?){3}`,
		"parent push ":                 "shop.test.",
		"audit --zone ":                "example. registry.test.",
		// The hostile name is not among them.
		"status ":                    "both.example. child.example. sibling.example. both.registry.test. child.registry.test. sibling.registry.test.",
		"scan child.r":               "child.registry.test.",
		"changes approve ":           `\w{16} child.example.`,
		"changes reject ":            `\w{16} child.example. \w{32} child.registry.test.`,
		"keys revoke child.example ": `\w{32} trusted all`,
		"keys trust child.example ":  "",
	} {
		args := append([]string{"ZONECUT_STATE=" + state, testbed.Binaries(t).Zonecut, "__complete"}, strings.Split(line, " ")...)
		out, err := testbed.Run(t, "env", args...)
		words, _, _ := strings.Cut(out, ":4\n")
		if err != nil || !regexp.MustCompile("^"+want+"$").MatchString(strings.Join(strings.Fields(words), " ")) {
			t.Errorf("%q gives %q (%v), want %s", line, out, err, want)
		}
	}
}

func TestProgressOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", testbed.Addr(testbed.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = silent.Close() })
	line := fmt.Sprintf("TERM=xterm '%s' query @%s example. AXFR --timeout 2s >/dev/null", testbed.Binaries(t).Zonecut, silent.Addr())
	onTerminal, _ := testbed.Run(t, testbed.Need(t, "script"), "--quiet", "--command", line, "/dev/null")
	if !regexp.MustCompile("\r\x1b\\[KTransferring example.  \\d+s\r\x1b\\[Kzonecut: ").MatchString(onTerminal) {
		t.Errorf("a terminal gets %q", onTerminal)
	}
	if piped, _ := testbed.Run(t, "sh", "-c", line); !strings.HasPrefix(piped, "zonecut: ") {
		t.Errorf("a pipe gets %q", piped)
	}
}
