package packaging

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	suite   = "github.com/zonecut/zonecut"
	coreDNS = "github.com/coredns/coredns"
)

// modulesOf lists the modules that give a package its code.
func modulesOf(t *testing.T, pkg string) []string {
	t.Helper()
	cmd := exec.Command("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", pkg)
	cmd.Dir = testbed.Root(t)
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v", cmd, err)
	}
	return slices.Compact(slices.Sorted(strings.FieldsSeq(string(output))))
}

func TestDelegBringsNoModuleThatCoreDNSLacks(t *testing.T) {
	t.Parallel()
	testbed.Binaries(t) // so that a change to the sources runs the test again
	stock := modulesOf(t, coreDNS)
	added := slices.DeleteFunc(modulesOf(t, suite+"/plugin/deleg"), func(module string) bool { return slices.Contains(stock, module) })
	if !slices.Equal(added, []string{suite}) {
		t.Errorf("deleg adds %v to CoreDNS's modules, and should add only the suite's own", added)
	}
}
