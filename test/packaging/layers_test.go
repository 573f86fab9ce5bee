package packaging

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// layer is a package's place in the order that imports follow.
type layer int

const (
	foundation layer = iota
	logic
	hosting
	plugins
	programs
)

func layerOf(pkg string) layer {
	name, internal := strings.CutPrefix(pkg, "internal/")
	switch {
	case slices.Contains([]string{"rr", "dnsname", "wire", "zoneview", "zone", "store", "atomicfile"}, name):
		return foundation
	case strings.HasPrefix(name, "host"):
		return hosting
	case internal:
		return logic
	case strings.HasPrefix(pkg, "plugin/"):
		return plugins
	}
	return programs
}

func TestImportsRunOneWay(t *testing.T) {
	t.Parallel()
	testbed.Binaries(t) // so that a change to the sources runs the test again
	cmd := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./internal/...", "./plugin/...", "./rr")
	cmd.Dir = testbed.Root(t)
	output, err := cmd.Output()
	if err != nil || len(output) == 0 {
		t.Fatalf("%s: %v", cmd, err)
	}
	for line := range strings.Lines(string(output)) {
		imports := strings.Fields(line)
		pkg := strings.TrimPrefix(imports[0], suite+"/")
		for _, imported := range imports[1:] {
			own, ours := strings.CutPrefix(imported, suite+"/")
			switch {
			case ours && (layerOf(own) > layerOf(pkg) || layerOf(own) == plugins):
				t.Errorf("%s imports %s", pkg, own)
			case layerOf(pkg) < hosting && (strings.HasPrefix(imported, "github.com/coredns/caddy") || strings.HasPrefix(imported, coreDNS+"/core")):
				t.Errorf("%s imports %s, which only plugins and their host may know", pkg, imported)
			}
		}
	}
}
