package main

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestProgressLine(t *testing.T) {
	for _, c := range []struct {
		progress *progress
		width    int
		want     string
	}{
		{&progress{doing: "Waiting"}, 79, "Waiting  1m1s"},
		{&progress{doing: "Reading", done: 7000}, 79, "Reading  7 kB  1m1s"},
		{&progress{doing: "Reading", done: 25e5, total: 1e7}, 79, "Reading  [#####               ]  25%  2.5 MB  1m1s"},
		{&progress{doing: "Reading", done: 2e9, total: 1e9}, 40, "Reading 100%  2.00 GB  1m1s"},
		{&progress{doing: "a\x1b[2J\nb"}, 79, `a\027[2J\010b  1m1s`},
		{&progress{doing: "Waiting for the parent"}, 20, "Waiting for...  1m1s"},
		{&progress{doing: "Waiting"}, 2, ".."},
		{&progress{doing: "Waiting"}, -1, ""},
	} {
		if got := c.progress.line(61500*time.Millisecond, c.width); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestProgressShowsOnlyLongWork(t *testing.T) {
	for work, want := range map[time.Duration]string{
		400 * time.Millisecond:  "",
		1200 * time.Millisecond: clearLine + "Copying  3 kB  0s" + clearLine + "Copying  3 kB  1s" + clearLine,
	} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			p := drawProgress(&out, func() int { return 80 }, "Copying")
			_, _ = p.Write(make([]byte, 3000))
			time.Sleep(work)
			p.stop()
			p.stop()
			if out.String() != want {
				t.Errorf("after %s: %q, want %q", work, out.String(), want)
			}
		})
	}
}
