package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// Commands holds the paths of the project's programs.
type Commands struct{ CoreDNS, Zonecut string }

// Binaries returns the programs in the folder that ZONECUT_BIN names. Without
// it they are built into bin/test, once for all the packages of a test run.
func Binaries(t testing.TB) Commands {
	t.Helper()
	dir, err := binaryDir()
	must(t, err)
	return Commands{CoreDNS: filepath.Join(dir, "coredns"), Zonecut: filepath.Join(dir, "zonecut")}
}

// Root returns the top folder of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	must(t, errModuleRoot)
	return moduleRoot
}

// These are set before any test can change the working directory.
var moduleRoot, errModuleRoot = findModuleRoot()

func findModuleRoot() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("the test does not run inside a checkout: no go.mod above it")
}

var binaryDir = sync.OnceValues(func() (string, error) {
	if errModuleRoot != nil {
		return "", errModuleRoot
	}
	if err := dependOnSources(); err != nil {
		return "", err
	}
	if dir := os.Getenv("ZONECUT_BIN"); dir != "" {
		if !filepath.IsAbs(dir) {
			dir = filepath.Join(moduleRoot, dir)
		}
		return dir, nil
	}
	dir := filepath.Join(moduleRoot, "bin", "test")
	return dir, build(dir)
})

// dependOnSources looks at every source file. go test notes that, and so does
// not reuse a result from before the binaries' code changed.
func dependOnSources() error {
	return filepath.WalkDir(moduleRoot, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != moduleRoot && !holdsSources(path):
			return fs.SkipDir
		case strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go"), entry.Name() == "go.mod":
			_, err = os.Stat(path)
		}
		return err
	})
}

func holdsSources(dir string) bool {
	top, _, _ := strings.Cut(dir[len(moduleRoot)+1:], string(filepath.Separator))
	return slices.Contains([]string{"cmd", "directives", "internal", "plugin", "rr", "suite"}, top)
}

// build takes turns with other test processes, which then find all up to date.
func build(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	lock, err := os.Create(filepath.Join(dir, ".lock"))
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", lock.Name(), err)
	}
	cmd := exec.Command("go", "build", "-o", dir+string(filepath.Separator), "./cmd/...")
	cmd.Dir = moduleRoot
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}
