package multisigner

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/rollover"
)

func TestCourseOnlyMovesOn(t *testing.T) {
	for process, c := range map[Process]struct {
		begin func(w *world, a, b *provider)
		want  string
	}{
		AddSigner: {func(w *world, _, _ *provider) { w.designate(w.providers[2], true) }, "regroup, add keys, add DS, add NS, end"},
		// Nothing holds up "drop NS" here, so it is behind at the first look; "release" ends the process.
		RemoveSigner: {func(w *world, _, b *provider) { w.designate(b, false) }, "drop DS, drop keys, release"},
		RollZSK:      {func(w *world, _, b *provider) { w.roll(b, rollover.ZSK) }, "add keys, drop keys, end"},
		RollKSK:      {func(w *world, _, b *provider) { w.roll(b, rollover.KSK) }, "add DS, drop DS, end"},
		RollAlgorithm: {func(_ *world, a, b *provider) {
			a.policy.Algorithm, b.policy.Algorithm = newAlgorithm, newAlgorithm
		}, "add keys, add DS, drop DS, drop keys, end"},
	} {
		t.Run(string(process), func(t *testing.T) {
			w, a, b := pair(t, true)
			c.begin(w, a, b)
			var seen []string
			w.run(1)
			w.must(w.until(1000, func() string {
				if s := a.outcome.Status; s.Process == process {
					seen = append(seen, fmt.Sprint(slices.Concat(s.Course.Ahead, []Step{"end"})[0]))
					if all := slices.Concat(s.Course.Behind, s.Course.Ahead); !slices.Equal(all, courses[process]) {
						t.Fatalf("the course is %v", all)
					}
				}
				return w.unfinished()
			}))
			if got := strings.Join(slices.Compact(seen), ", "); got != c.want {
				t.Errorf("it stood at %s, want %s", got, c.want)
			}
		})
	}
}
