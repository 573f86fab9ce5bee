package testbed

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Get fetches http://addr/path, and returns the status and the body.
func Get(t testing.TB, addr, path string) (status int, body string) {
	t.Helper()
	client := http.Client{
		Timeout:       Patience,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Get("http://" + mustLoopback(t, addr).String() + "/" + strings.TrimPrefix(path, "/"))
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

// Metric scrapes addr, and returns the sum of the series of that name which
// have all the labels, each written as `zone="example."`. It is 0 if there are
// none, as for a counter that has not counted yet.
func Metric(t testing.TB, addr, name string, labels ...string) float64 {
	t.Helper()
	status, body := Get(t, addr, "/metrics")
	if status != http.StatusOK {
		t.Fatalf("scraping %s: status %d: %s", addr, status, body)
	}
	var sum float64
	for line := range strings.Lines(body) {
		rest, ok := strings.CutPrefix(line, name)
		if !ok || !strings.HasPrefix(rest, "{") && !strings.HasPrefix(rest, " ") {
			continue
		}
		lacks := func(label string) bool {
			return !strings.Contains(rest, "{"+label) && !strings.Contains(rest, ","+label)
		}
		if slices.ContainsFunc(labels, lacks) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(rest[strings.LastIndexByte(rest, ' '):]), 64)
		must(t, err)
		sum += value
	}
	return sum
}
