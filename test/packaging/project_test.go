package packaging

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// project is a user's Go module outside the checkout. It is built offline, from
// what the module cache has.
type project struct {
	t   *testing.T
	dir string
	env []string
}

func moduleCache(t *testing.T) string {
	t.Helper()
	return strings.TrimSpace(run(t, "", "go", "env", "GOMODCACHE"))
}

func newProject(t *testing.T) *project {
	t.Helper()
	return &project{t: t, dir: t.TempDir(), env: []string{
		"GOPROXY=file://" + moduleCache(t) + "/cache/download", "GOSUMDB=off", "GONOPROXY=none", "GOTOOLCHAIN=local", "GOWORK=off", "CGO_ENABLED=0",
	}}
}

func (p *project) run(command ...string) string {
	p.t.Helper()
	output, err := try(p.dir, p.env, command...)
	must(p.t, err)
	return output
}

// build returns the folder of the binaries. The flags are those of
// scripts/dist-build, so that all builds share what they can.
func (p *project) build(packages string) string {
	p.t.Helper()
	out := p.t.TempDir()
	p.run("go", "get", packages)
	p.run("go", "build", "-trimpath", "-buildvcs=false", "-tags", "grpcnotrace", "-ldflags", "-s -w", "-o", out+"/", packages)
	return out
}

func (p *project) requireFromArchive() {
	p.t.Helper()
	p.run("go", "mod", "edit", "-require", suite+"@v"+version, "-replace", suite+"="+makeDist(p.t).source)
}

func (p *project) requireFromGit() {
	p.t.Helper()
	repository := p.t.TempDir()
	p.env = append(p.env, "GONOPROXY=github.com/zonecut", "GOMODCACHE="+privateModuleCache(p.t),
		"GODEBUG=goindex=0", // or each new folder's modules would be indexed again
		"GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL="+filepath.Join(p.t.TempDir(), "config"))
	for _, setting := range [][2]string{
		{"url.file://" + repository + ".insteadOf", "https://" + suite},
		{"protocol.allow", "never"}, {"protocol.file.allow", "always"},
		{"user.name", "test"}, {"user.email", "test@example.org"},
	} {
		p.run("git", "config", "--global", setting[0], setting[1])
	}
	must(p.t, os.CopyFS(repository, os.DirFS(makeDist(p.t).source)))
	for _, step := range []string{"init -q", "add .", "commit -qm release", "tag v" + version} {
		p.run(append([]string{"git", "-C", repository}, strings.Fields(step)...)...)
	}
	p.run("go", "get", suite+"@v"+version)
}

// privateModuleCache links to all of the real one but the suite, so that the
// test's version of that does not stay on the machine.
func privateModuleCache(t *testing.T) string {
	t.Helper()
	shared, private := moduleCache(t), t.TempDir()
	own := []string{".", "github.com", "cache", "cache/download", "cache/download/github.com"}
	for _, folder := range own {
		must(t, os.MkdirAll(filepath.Join(private, folder), 0o755))
		entries, err := os.ReadDir(filepath.Join(shared, folder))
		must(t, err)
		for _, entry := range entries {
			if path := filepath.Join(folder, entry.Name()); !slices.Contains(own, path) && path != "cache/vcs" && entry.Name() != "zonecut" {
				must(t, os.Symlink(filepath.Join(shared, path), filepath.Join(private, path)))
			}
		}
	}
	t.Cleanup(func() { // Go makes its folders read-only
		must(t, filepath.WalkDir(private, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				err = os.Chmod(path, 0o755)
			}
			return err
		}))
	})
	return private
}

// currentCoreDNS returns the version that the suite depends on.
func currentCoreDNS(t *testing.T) string {
	t.Helper()
	return strings.TrimSpace(run(t, testbed.Root(t), "go", "list", "-m", "-f", "{{.Version}}", coreDNS))
}

// olderCoreDNS returns the version that scripts/fetch-older-coredns fetches.
func olderCoreDNS(t *testing.T) string {
	t.Helper()
	older := strings.TrimSpace(read(t, "older-coredns"))
	if _, err := os.Stat(filepath.Join(moduleCache(t), coreDNS+"@"+older)); err != nil && os.Getenv("ZONECUT_REQUIRE_PEERS") != "1" {
		t.Skipf("CoreDNS %s is not in the module cache; make test fetches it", older)
	}
	return older
}

// checkOutCoreDNS returns a project that is a version of CoreDNS, and the lines of its plugin.cfg.
func checkOutCoreDNS(t *testing.T, version string) (*project, []string) {
	t.Helper()
	p := newProject(t)
	must(t, os.CopyFS(p.dir, os.DirFS(filepath.Join(moduleCache(t), coreDNS+"@"+version))))
	return p, strings.Split(read(t, p.dir, "plugin.cfg"), "\n")
}

// buildWith runs CoreDNS's generator on the lines of a plugin.cfg, and returns the binary.
func (p *project) buildWith(lines []string) string {
	p.t.Helper()
	testbed.WriteFile(p.t, p.dir, "plugin.cfg", strings.Join(lines, "\n"))
	p.run("go", "run", "-trimpath", "directives_generate.go")
	return filepath.Join(p.build("."), "coredns")
}

// manual returns the text of docs/install.md's first fence in a language.
func manual(t *testing.T, language string) string {
	t.Helper()
	found := regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(read(t, testbed.Root(t), "docs", "install.md"))
	if found == nil {
		t.Fatalf("the manual has no %s", language)
	}
	return found[1]
}

// withManualsLines adds to a plugin.cfg what the manual says.
func withManualsLines(t *testing.T, lines []string) []string {
	t.Helper()
	at := -1
	for line := range strings.FieldsSeq(manual(t, "diff")) {
		if added, found := strings.CutPrefix(line, "+"); found {
			at++
			lines = slices.Insert(lines, at, added)
		} else if at = slices.Index(lines, line); at < 0 {
			t.Fatalf("plugin.cfg has no line %s", line)
		}
	}
	return lines
}

// only returns the lines of a plugin.cfg for some directives, in the order of these.
func only(t *testing.T, lines []string, directives string) (kept []string) {
	t.Helper()
	for directive := range strings.FieldsSeq(directives) {
		at := slices.IndexFunc(lines, func(line string) bool { return strings.HasPrefix(line, directive+":") })
		if at < 0 {
			t.Fatalf("plugin.cfg has no line for %s", directive)
		}
		kept = append(kept, lines[at])
	}
	return kept
}

// slim drops the stock plugins that the tests do not use, and that are slow to link.
func slim(lines []string) []string {
	used := strings.Fields("root bind errors tsig acl cache transfer file")
	return slices.DeleteFunc(lines, func(line string) bool {
		directive, _, _ := strings.Cut(line, ":")
		return !slices.Contains(used, directive) && !strings.Contains(line, suite)
	})
}
