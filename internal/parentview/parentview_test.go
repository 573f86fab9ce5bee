package parentview

import (
	"testing"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
)

func TestCombine(t *testing.T) {
	child := dnsname.MustParse("c.example.")
	holds := func(text string) Answer {
		return Answer{Held: delegation.NamesOf(memdns.Plain(t, "example.", text).Snapshot).Delegation(child)}
	}
	a, b, hidden := holds("c NS a.test."), holds("c NS b.test."), Answer{Held: delegation.New(child), NSHidden: true}
	type result struct {
		lags, hidden, fails bool
		failed              int
	}
	for name, test := range map[string]struct {
		answers []Answer
		want    result
	}{
		"TTLs differ":     {[]Answer{a, holds("c 60 NS a.test.")}, result{}},
		"one lags":        {[]Answer{a, a, b}, result{lags: true}},
		"one has no cut":  {[]Answer{holds(""), a}, result{lags: true}},
		"one hides NS":    {[]Answer{hidden, a}, result{}},
		"all hide NS":     {[]Answer{hidden}, result{hidden: true}},
		"one is silent":   {[]Answer{{Err: reach.ErrSilent}, a}, result{failed: 1}},
		"no IPv6 here":    {[]Answer{{Err: reach.ErrUnroutable}, a}, result{}},
		"none can be had": {[]Answer{{Err: reach.ErrGuarded}}, result{fails: true}},
	} {
		view, err := Combine(test.answers)
		if got := (result{view.Lag != "", view.NSHidden, err != nil, len(view.Failed)}); got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}
