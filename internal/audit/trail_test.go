package audit

import (
	"fmt"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

func TestQueriesAndBounds(t *testing.T) {
	state, err := store.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = state.Close() }()
	defer func(keep uint64) { attempts.keep = keep }(attempts.keep)
	attempts.keep = 3

	origin, a, b := dnsname.MustParse("example."), dnsname.MustParse("a.example."), dnsname.MustParse("b.a.example.")
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	// Seconds 1 to 4 are changes, and 5 to 10 refusals; a has the odd ones.
	for second := range int64(10) {
		entry := Entry{Time: at(second + 1), Child: []dnsname.Name{a, b}[second%2], Verdict: Refused}
		if second < 4 {
			entry.Verdict = Applied
		}
		if err := state.Update(Append(origin, entry)); err != nil {
			t.Fatal(err)
		}
	}
	for want, query := range map[string]Query{
		"[10 9 8 4 3 2 1]": {Zone: origin, Limit: 99},
		"[10 9]":           {Zone: origin, Limit: 2},
		"[9 3 1]":          {Zone: origin, Child: a, Limit: 99},
		"[4 3 2 1]":        {Zone: origin, ChangesOnly: true, Limit: 99},
		"[8 4 3]":          {Zone: origin, Since: at(3), Before: at(9), Limit: 99},
		"[2]":              {Zone: origin, Child: b, Before: at(4), Limit: 99},
		"[]":               {Zone: a, Limit: 99},
	} {
		entries, err := Read(state, query)
		seconds := []int64{}
		for _, entry := range entries {
			seconds = append(seconds, entry.Time.Unix())
		}
		if got := fmt.Sprint(seconds); got != want || err != nil {
			t.Errorf("%+v: got %s (%v), want %s", query, got, err, want)
		}
	}
}
