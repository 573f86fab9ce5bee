package packaging

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// machine is a folder that dpkg takes for a system's root.
type machine struct {
	t    *testing.T
	root string
}

func newMachine(t *testing.T) machine {
	t.Helper()
	testbed.Need(t, "systemd-sysusers")
	// Unlike t.TempDir it is open to the service's user, and short enough for a socket.
	root, err := os.MkdirTemp("", "zonecut-root")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(root)) })
	must(t, os.Chmod(root, 0o755))
	testbed.WriteFile(t, root, "var/lib/dpkg/status", "")
	return machine{t, root}
}

func (m machine) dpkg(args ...string) {
	m.t.Helper()
	output, err := try("", []string{"PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin"}, append([]string{
		testbed.Need(m.t, "dpkg"), "--root", m.root, "--log", m.root + "/dpkg.log",
		"--force-script-chrootless", "--force-depends", "--force-not-root",
	}, args...)...)
	must(m.t, err)
	m.t.Log(output)
}

func (m machine) has(path string) bool {
	_, err := os.Stat(m.root + path)
	return err == nil
}

// installStockCoreDNS installs a package with the paths that one of CoreDNS has.
func (m machine) installStockCoreDNS() {
	m.t.Helper()
	dir := m.t.TempDir()
	testbed.WriteFile(m.t, dir, "coredns/DEBIAN/control", "Package: coredns\nVersion: 1\nArchitecture: all\nMaintainer: test\nDescription: stand-in\n")
	for _, path := range []string{"usr/bin/coredns", "etc/coredns/Corefile", "usr/lib/systemd/system/coredns.service"} {
		testbed.WriteFile(m.t, dir, "coredns/"+path, "stock")
	}
	run(m.t, dir, "dpkg-deb", "--root-owner-group", "--build", "coredns")
	m.dpkg("--install", filepath.Join(dir, "coredns.deb"))
}

const unitPath = "/usr/lib/systemd/system/zonecut.service"

func (m machine) unit(key string) string {
	m.t.Helper()
	found := regexp.MustCompile("(?m)^" + key + "=(.*)$").FindStringSubmatch(read(m.t, m.root, unitPath))
	if found == nil {
		m.t.Fatalf("the unit has no %s", key)
	}
	return found[1]
}

// rooted moves the package's paths into the machine.
func (m machine) rooted(text string) string {
	return regexp.MustCompile(`/(usr/bin|etc|var/lib)/zonecut`).ReplaceAllString(text, m.root+"$0")
}

// startService does what systemd would, short of the sandbox.
func (m machine) startService() *testbed.Server {
	m.t.Helper()
	account := regexp.MustCompile("(?m)^" + m.unit("User") + `:x:(\d+):(\d+):`).FindStringSubmatch(read(m.t, m.root, "etc/passwd"))
	if account == nil {
		m.t.Fatal("the package did not make the service's user")
	}
	state := m.root + "/var/lib/" + m.unit("StateDirectory")
	must(m.t, os.MkdirAll(state, 0o700))
	command := strings.Fields(m.rooted(m.unit("ExecStart")))
	if os.Getuid() == 0 {
		// The machine's numbers may be someone's on this one; nobody's are not.
		const nobody = "65534"
		run(m.t, "", "chown", nobody+":"+nobody, state)
		command = append([]string{
			testbed.Need(m.t, "setpriv"), "--reuid", nobody, "--regid", nobody, "--clear-groups", "--no-new-privs", "--pdeathsig", "KILL",
		}, command...)
	}
	return testbed.StartCommand(m.t, m.rooted(m.unit("WorkingDirectory")), command...)
}

func TestDebianPackage(t *testing.T) {
	t.Parallel()
	packages, _ := filepath.Glob(filepath.Join(makeDist(t).dir, "zonecut_0.1.0~test_*.deb"))
	if len(packages) != 1 {
		t.Fatalf("want one package, got %v", packages)
	}
	m := newMachine(t)
	m.installStockCoreDNS()
	m.dpkg("--install", packages[0])
	for _, path := range []string{"bash-completion/completions/zonecut", "zsh/vendor-completions/_zonecut", "fish/vendor_completions.d/zonecut.fish"} {
		if !strings.Contains(read(t, m.root, "usr/share", path), "__complete") {
			t.Errorf("%s does not ask zonecut for completions", path)
		}
	}
	if !m.has(strings.TrimPrefix(m.unit("Documentation"), "file:")) {
		t.Error("the unit's documentation is not in the package")
	}

	port, receiver := testbed.Port(t), testbed.Addr(testbed.Port(t))
	addr := testbed.Addr(port)
	corefile := strings.NewReplacer(":1053", fmt.Sprint(":", port), "127.0.0.1:5302", receiver).Replace(m.rooted(read(t, m.root, "etc/zonecut/Corefile")))
	testbed.WriteFile(t, m.root, "etc/zonecut/Corefile", corefile)
	m.startService().Stop() // as it comes, without a key

	key := childKey(t, m.root+"/etc/zonecut/keys/child.key")
	service := m.startService()
	wantReferralsByDE(t, addr)
	changeDelegation(t, addr, receiver, key)
	if status := run(t, "", strings.Fields(m.rooted("/usr/bin/zonecut status child.example. --state /var/lib/zonecut"))...); !strings.Contains(status, "ns2.child.example.") {
		t.Errorf("zonecut status does not show the change:\n%s", status)
	}
	service.Stop()

	m.dpkg("--install", packages[0]) // as an upgrade does
	if read(t, m.root, "etc/zonecut/Corefile") != corefile {
		t.Fatal("an upgrade replaced the edited Corefile")
	}
	service = m.startService()
	if !hasNewServer(t, addr) {
		t.Error("the change did not outlast an upgrade")
	}
	service.Stop()

	m.dpkg("--purge", "zonecut")
	for path, want := range map[string]bool{
		"/usr/bin/zonecut-coredns": false, "/etc/zonecut/Corefile": false, unitPath: false, "/var/lib/zonecut": true, "/usr/bin/coredns": true,
	} {
		if m.has(path) != want {
			t.Errorf("after a purge, want %s to exist: %t", path, want)
		}
	}
}

func TestUnitIsSoundAndHardened(t *testing.T) {
	t.Parallel()
	analyze, dir := testbed.Need(t, "systemd-analyze"), t.TempDir()
	// verify wants the programs to exist.
	text := regexp.MustCompile(`(?m)^(Exec\w+=)\S+`).ReplaceAllString(read(t, testbed.Root(t), "deploy/debian/zonecut.service"), "$1/bin/true")
	unit := testbed.WriteFile(t, dir, "zonecut.service", text)
	if output := run(t, dir, analyze, "verify", "--man=no", unit); strings.Contains(output, "zonecut.service") {
		t.Errorf("systemd has complaints:\n%s", output)
	}
	// The exposure, from 0 to 100, must not pass the threshold.
	t.Log(run(t, dir, analyze, "security", "--offline=yes", "--threshold=20", unit))
}
