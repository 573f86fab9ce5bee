package test

import (
	"errors"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestConformancePageNamesRealTests(t *testing.T) {
	t.Parallel()
	root, exists := os.DirFS(testbed.Root(t)), map[string]bool{}
	declaration := regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	err := fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(root, path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			exists[string(match[1])] = true
		}
		return err
	})
	page, pageErr := fs.ReadFile(root, "docs/conformance.md")
	if err = errors.Join(err, pageErr); err != nil {
		t.Fatal(err)
	}
	citation := regexp.MustCompile(`\bTest[A-Z]\w*`)
	for _, name := range citation.FindAllString(string(page), -1) {
		if !exists[name] {
			t.Errorf("there is no %s", name)
		}
	}
	rows := regexp.MustCompile(`(?m)^\| \d.*`).FindAllString(string(page), -1)
	if len(rows) == 0 {
		t.Error("the page has no requirements")
	}
	excuse := regexp.MustCompile(`\*\*(Binds|Not done|Does not apply)`)
	for _, row := range rows {
		if !citation.MatchString(row) && !excuse.MatchString(row) {
			t.Errorf("neither a test nor a reason: %s", row)
		}
	}
}
