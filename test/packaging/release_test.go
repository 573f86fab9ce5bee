package packaging

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// version is fixed, so that Go's build cache serves from one run to the next.
const version = "0.1.0-test"

// scratch holds what the tests share.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "zonecut-packaging"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

// try runs a command in dir, with more environment. Unlike testbed.Run it has no
// deadline, since a first build takes minutes.
func try(dir string, env []string, command ...string) (string, error) {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return string(output), err
}

func run(t *testing.T, dir string, command ...string) string {
	t.Helper()
	output, err := try(dir, nil, command...)
	must(t, err)
	return output
}

// release is what `make dist` gave, with the archives unpacked.
type release struct{ dir, source, binaries string }

var (
	releasing  sync.Once
	errRelease error
)

func makeDist(t *testing.T) release {
	t.Helper()
	for _, program := range []string{"make", "git", "dpkg-deb"} {
		testbed.Need(t, program)
	}
	root, name := testbed.Root(t), filepath.Join(scratch, "zonecut-"+version)
	r := release{dir: filepath.Join(scratch, "dist"), source: name, binaries: name + "-linux-" + runtime.GOARCH}
	releasing.Do(func() {
		_, errRelease = try(root, []string{"GOPROXY=off"}, "make", "dist", "VERSION="+version, "DIST="+r.dir)
		for _, folder := range []string{r.source, r.binaries} {
			if errRelease == nil {
				_, errRelease = try(scratch, nil, "tar", "-xf", filepath.Join(r.dir, filepath.Base(folder)+".tar.gz"))
			}
		}
	})
	must(t, errRelease)
	// go test notes these, and so runs again when one has changed.
	for file := range strings.FieldsSeq(read(t, r.source, "MANIFEST")) {
		_, _ = os.Stat(filepath.Join(root, file))
	}
	return r
}

func TestReleaseHasStaticBinariesWithTheirVersion(t *testing.T) {
	t.Parallel()
	r := makeDist(t)
	if sums := run(t, r.dir, "sha256sum", "--check", "--strict", "SHA256SUMS"); strings.Count(sums, ": OK") != 3 {
		t.Errorf("want the checksums of three files, got:\n%s", sums)
	}
	for _, command := range [][]string{{"./zonecut", "version"}, {"./zonecut", "--version"}, {"./coredns", "-version"}} {
		if got := run(t, r.binaries, command...); !strings.HasSuffix(got, "zonecut "+version+"\n") {
			t.Errorf("%v printed %q", command, got)
		}
		binary, err := elf.Open(filepath.Join(r.binaries, command[0]))
		must(t, err)
		for _, segment := range binary.Progs {
			if segment.Type == elf.PT_INTERP || segment.Type == elf.PT_DYNAMIC {
				t.Errorf("%s is not static", command[0])
			}
		}
		must(t, binary.Close())
	}
}

func TestDistRefusesAVersionThatIsNone(t *testing.T) {
	t.Parallel()
	for _, bad := range []string{"next", "1.0 beta", "1/2"} {
		output, err := try(testbed.Root(t), []string{"VERSION=" + bad, "DIST=" + t.TempDir()}, "scripts/dist")
		if err == nil || !strings.Contains(output, "must start with a digit") {
			t.Errorf("VERSION=%s: %v\n%s", bad, err, output)
		}
	}
}
