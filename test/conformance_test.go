package test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// conformanceFile returns the path of a zone, a set of Knot's answers or a tool.
func conformanceFile(t testing.TB, name string) string {
	t.Helper()
	return filepath.Join(testbed.Root(t), "test", "conformance", name)
}

// checkAnswers compares the server on port with a set of Knot's answers.
func checkAnswers(t *testing.T, port int, recorded string, flags ...string) {
	t.Helper()
	args := append([]string{conformanceFile(t, "answers"), "check", conformanceFile(t, recorded), strconv.Itoa(port)}, flags...)
	out, err := testbed.Run(t, testbed.NeedDnspython(t), args...)
	if err != nil || !strings.Contains(out, "264 of 264 answers agree") {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestAnswersAgreeWithKnot(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ backend, zone, recorded string }{
		{"livezone", "cuts.zone", "cuts.unsigned.jsonl"},
		{"livezone", "cuts.nsec.zone", "cuts.nsec.jsonl"},
		{"livezone", "cuts.nsec3.zone", "cuts.nsec3.jsonl"},
		{"file", "cuts.absolute.zone", "cuts.unsigned.jsonl"},
		{"file", "cuts.nsec.zone", "cuts.nsec.jsonl"},
	} {
		t.Run(c.backend+"/"+c.zone, func(t *testing.T) {
			t.Parallel()
			plain, cached, draft := testbed.Port(t), testbed.Port(t), testbed.Port(t)
			var corefile string
			for port, lines := range map[int]string{plain: "deleg", cached: "deleg\ncache\nminimal", draft: "deleg {\ndraft09\n}"} {
				corefile += fmt.Sprintf("example.:%d {\nbind 127.0.0.1\n%s\n%s %s\n}\n", port, lines, c.backend, conformanceFile(t, c.zone))
			}
			testbed.StartCoreDNS(t, t.TempDir(), corefile)
			checkAnswers(t, plain, c.recorded)
			checkAnswers(t, draft, c.recorded, "--as-recorded")
			checkAnswers(t, cached, c.recorded)
			checkAnswers(t, cached, c.recorded) // now from a warm cache
		})
	}
}
