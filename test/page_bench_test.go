package test

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

// BenchmarkStatusPage loads each page from a parent with as many verdicts as a tenth of its delegations.
func BenchmarkStatusPage(b *testing.B) {
	const child = "cfcd208495.tld." // the first that tld-zone writes
	for _, delegations := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(delegations), func(b *testing.B) {
			dir, admin, metrics := b.TempDir(), testbed.Addr(testbed.Port(b)), testbed.Addr(testbed.Port(b))
			zone, err := exec.Command(testbed.Need(b, "python3"), filepath.Join("conformance", "tld-zone"), "zone", fmt.Sprint(delegations)).Output()
			if err != nil {
				b.Fatal(err)
			}
			testbed.WriteFile(b, dir, "db", recipeSOA+"@ NS ns.invalid.\n")
			testbed.WriteFile(b, dir, "token", pageToken)
			fillTrail(b, filepath.Join(dir, "zonecut-state"), dnsname.MustParse(child), delegations/10)
			testbed.StartCoreDNS(b, dir, loopbackBlock("tld.", testbed.Port(b), fmt.Sprintf(
				"prometheus %s\nzonecut {\nchecks local\nreach 127.0.0.0/8 ::1/128\nadmin %s token\n}\nddnsrecv {\nlisten %s\n}\nlivezone db {\nnotify none\n}",
				metrics, admin, testbed.Addr(testbed.Port(b)))))
			// It comes as an edit, since on a busy machine the load outlasts the wait for a start.
			testbed.WriteFile(b, dir, "db", string(zone))
			for end := time.Now().Add(15 * time.Minute); testbed.Metric(b, metrics, "coredns_livezone_names") < float64(delegations); time.Sleep(time.Second) {
				if time.Now().After(end) {
					b.Fatal("the zone is not loaded")
				}
			}
			for _, page := range []struct{ name, path, has string }{
				{"overview", "/", "refused"}, {"zone", "/zone?name=tld", "refused"}, {"child", "/child?name=" + child, "IN DS"},
				{"search", "/search?q=c", "There may be more"}, {"verdicts", "/verdicts", "Older verdicts"},
			} {
				b.Run(page.name, func(b *testing.B) {
					var times []time.Duration
					cpu := testbed.Metric(b, metrics, "process_cpu_seconds_total")
					for b.Loop() {
						start := time.Now()
						_, body := asBrowser(b, http.MethodGet, admin, page.path, pageToken)
						if times = append(times, time.Since(start)); !strings.Contains(body, page.has) {
							b.Fatal(lacking(body, page.has))
						}
					}
					b.ReportMetric((testbed.Metric(b, metrics, "process_cpu_seconds_total")-cpu)*1000/float64(len(times)), "cpu-ms")
					slices.Sort(times)
					b.ReportMetric(times[len(times)/2].Seconds()*1000, "median-ms")
				})
			}
		})
	}
}

func fillTrail(b *testing.B, dir string, child dnsname.Name, count int) {
	state, err := store.Open(dir)
	for done := 0; err == nil && done < count; done += 100 {
		err = state.Update(func(tx store.Tx) (err error) {
			for i := 0; err == nil && i < 100; i++ {
				entry := audit.Entry{Time: time.Now(), Child: child, Verdict: audit.Refused, Reason: "it would have no name server"}
				err = audit.Append(child.Parent(), entry)(tx)
			}
			return err
		})
	}
	if err == nil {
		err = state.Close()
	}
	if err != nil {
		b.Fatal(err)
	}
}
