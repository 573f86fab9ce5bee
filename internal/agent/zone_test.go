package agent

import (
	"testing"

	"github.com/zonecut/zonecut/internal/multisigner"
)

func TestCombinerIsClearedAfterARegroup(t *testing.T) {
	at := func(epoch uint64, lost bool) multisigner.State {
		return multisigner.State{Report: multisigner.Report{Plan: multisigner.Plan{Epoch: epoch}, Lost: lost}}
	}
	for name, c := range map[string]struct {
		was, is           multisigner.State
		hasCombiner, want bool
	}{
		"an empty store":   {at(0, false), at(1, false), true, true},
		"an old store":     {at(3, true), at(9, false), true, true},
		"no combiner":      {at(0, true), at(1, false), false, false},
		"still lost":       {at(3, true), at(3, true), true, false},
		"an ordinary step": {at(3, false), at(4, false), true, false},
	} {
		next := row{State: c.was}.after(multisigner.Outcome{State: c.is, Records: &multisigner.Records{}}, c.hasCombiner)
		if next.Told != c.want || next.ToldNS {
			t.Errorf("%s: told %t, of NS %t", name, next.Told, next.ToldNS)
		}
	}
}
