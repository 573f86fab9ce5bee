package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Keygen has dnssec-keygen make a SIG(0) key for name in dir, and returns the
// path of its files without .key or .private. The algorithm is a mnemonic, such
// as ED25519.
func Keygen(t testing.TB, dir, name, algorithm string) string {
	t.Helper()
	program := Need(t, "dnssec-keygen")
	must(t, os.MkdirAll(dir, 0o755))
	output, err := Run(t, program, "-q", "-K", dir, "-T", "KEY", "-n", "HOST", "-a", algorithm, name)
	if err != nil {
		t.Fatalf("dnssec-keygen: %v\n%s", err, output)
	}
	words := strings.Fields(output) // warnings may come first
	return filepath.Join(dir, words[len(words)-1])
}

// Nsupdate has nsupdate send one UPDATE for zone to addr, signed with key (a
// path from Keygen) unless that is "". The script holds its prereq and update
// lines; flags are nsupdate's, such as -v for TCP. It returns what nsupdate
// printed, such as "update failed: REFUSED", and an error unless it succeeded.
func Nsupdate(t testing.TB, addr, key, zone, script string, flags ...string) (string, error) {
	t.Helper()
	server := mustLoopback(t, addr)
	// Ten seconds between UDP tries, so that load alone causes no second message.
	args := append([]string{"-u", "10"}, flags...)
	if key != "" {
		args = append(args, "-k", key+".private")
	}
	// With both server and zone given, nsupdate asks no resolver. An empty line
	// would send what came before it.
	input := fmt.Sprintf("server %s %d\nzone %s\n", server.Addr(), server.Port(), zone)
	for line := range strings.Lines(script) {
		if line = strings.TrimSpace(line); line != "" && line != "send" {
			input += line + "\n"
		}
	}
	return runWithInput(t, input+"send\n", Need(t, "nsupdate"), args...)
}
