package test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/testbed"
)

// scanBench is a signed parent whose children are on one Knot with two addresses.
type scanBench struct {
	*testing.B
	parent                      *testbed.CoreDNS
	dir, dns, notify            string
	metrics, pprof, nameservers string
}

const benchNS = "@ NS a.example.\n@ NS b.example.\n"

func benchChild(n int) string { return fmt.Sprintf("c%d.example.", n) }

// newScanBench serves signed children whose CDS and CDNSKEY are in effect, but for
// the first few, which ask for a second DS. Lame ones are delegated and not served.
func newScanBench(b *testing.B, signed, asking, lame int, sign string) *scanBench {
	s := &scanBench{B: b, dir: b.TempDir(), nameservers: strconv.Itoa(testbed.Port(b))}
	for _, addr := range []*string{&s.dns, &s.notify, &s.metrics, &s.pprof} {
		*addr = testbed.Addr(testbed.Port(b))
	}
	var parent, knot strings.Builder
	parent.WriteString(scanApex + "a A 127.0.1.1\nb A 127.0.1.2\n")
	knot.WriteString("server:\n  listen: 127.0.1.2@" + s.nameservers + "\nzone:\n")
	dir := b.TempDir()
	for n := range signed + lame {
		fmt.Fprintf(&parent, "c%d NS a\nc%[1]d NS b\n", n)
		if n >= signed {
			continue
		}
		text, keys := benchNS, make([]*dnskey.Private, 1, 2)
		if n < asking {
			keys = keys[:2]
		}
		for i := range keys {
			var err error
			if keys[i], err = dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK); err != nil {
				b.Fatal(err)
			}
			key := childKey{Private: keys[i], origin: dnsname.MustParse(benchChild(n))}
			text += key.line("CDS") + key.line("CDNSKEY")
		}
		child := memdns.Signed(b, benchChild(n), text, memdns.Signing{Key: keys[0]})
		parent.WriteString(child.DSLine())
		fmt.Fprintf(&knot, "  - domain: %s\n    file: %s\n", benchChild(n), testbed.WriteFile(b, dir, benchChild(n)+"zone", child.Text()))
	}
	testbed.StartKnot(b, dir, "127.0.1.1:"+s.nameservers, knot.String())
	for n := range signed {
		testbed.Eventually(b, func() error {
			reply, err := testbed.TryAsk("127.0.1.2:"+s.nameservers, benchChild(n), dns.TypeSOA)
			if err == nil && len(reply.Answer) == 0 {
				err = fmt.Errorf("%s is not loaded", benchChild(n))
			}
			return err
		})
	}
	testbed.WriteFile(b, s.dir, "db", parent.String())
	s.parent = testbed.StartCoreDNS(b, s.dir, s.corefile("never", sign))
	return s
}

// corefile lifts the limits that are there for strangers: all children share one server here.
func (s *scanBench) corefile(interval, sign string) string {
	return fmt.Sprintf("example.:%s {\nbind 127.0.0.1\nprometheus %s\npprof %s\nzonecut {\nreach 127.0.0.0/8 ::1/128\nnameserver_port %s\n}\n"+
		"childscan {\nlisten %s\ninterval %s\nserver_rate 100000 1s\nsource_rate 100000 1s\n}\nlivezone db {\n%s\n}\n}\n",
		strings.TrimPrefix(s.dns, "127.0.0.1:"), s.metrics, s.pprof, s.nameservers, s.notify, interval, sign)
}

// sweep turns the schedule on, and calls meanwhile until every child has been looked at.
func (s *scanBench) sweep(children int, sign string, meanwhile func()) {
	if err := s.parent.Reload(s.corefile("1d", sign)); err != nil {
		s.Fatal(err)
	}
	for deadline := time.Now().Add(10 * time.Minute); s.looks() < float64(2*children); time.Sleep(100 * time.Millisecond) {
		if meanwhile(); time.Now().After(deadline) {
			s.Fatal("the scan does not end")
		}
	}
}

func (s *scanBench) looks(labels ...string) float64 {
	return testbed.Metric(s, s.metrics, "coredns_childscan_scans_total", append(labels, `trigger="schedule"`)...)
}

func (s *scanBench) cpu() float64 { return testbed.Metric(s, s.metrics, "process_cpu_seconds_total") }

// liveHeap returns the megabytes that a garbage collection leaves: half of its next goal.
func (s *scanBench) liveHeap() float64 {
	_, profile := testbed.Get(s, s.pprof, "/debug/pprof/heap?gc=1&debug=1")
	match := regexp.MustCompile(`# NextGC = (\d+)`).FindStringSubmatch(profile)
	if match == nil {
		s.Fatal("no heap profile")
	}
	octets, _ := strconv.ParseFloat(match[1], 64)
	return octets / 2e6
}

// BenchmarkScan is to be run with -benchtime 1x.
func BenchmarkScan(b *testing.B) {
	const children, notifying = 10_000, 200
	s := newScanBench(b, children, notifying, 0, "sign")
	var took []time.Duration
	for n := range notifying {
		start := time.Now()
		if _, err := dns.Exchange(notifyOf(benchChild(n), dns.TypeCDS), s.notify); err != nil {
			b.Fatal(err)
		}
		// Two DS records and their signature.
		for len(testbed.Ask(b, s.dns, benchChild(n), dns.TypeDS, testbed.DO).Answer) != 3 {
			if time.Sleep(500 * time.Microsecond); time.Since(start) > testbed.Patience {
				b.Fatalf("%s did not get its DS", benchChild(n))
			}
		}
		took = append(took, time.Since(start))
	}
	slices.Sort(took)
	b.ReportMetric(took[notifying/2].Seconds()*1000, "notify-median-ms")
	b.ReportMetric(took[notifying*99/100].Seconds()*1000, "notify-p99-ms")

	start, cpu := time.Now(), s.cpu()
	s.sweep(children, "sign", func() {})
	b.ReportMetric(children/time.Since(start).Seconds(), "children/s")
	b.ReportMetric((s.cpu()-cpu)*1000/children, "cpu-ms/child")
	if unchanged := s.looks(`result="unchanged"`); unchanged != 2*children {
		b.Errorf("only %.0f looks validated", unchanged)
	}
}

// BenchmarkScanQueue shows what the scanner adds to the heap while children are
// due. It is to be run with -benchtime 1x.
func BenchmarkScanQueue(b *testing.B) {
	for _, children := range []int{10_000, 50_000} {
		b.Run(strconv.Itoa(children), func(b *testing.B) {
			s := newScanBench(b, 1, 0, children-1, "")
			idle, last := s.liveHeap(), time.Time{}
			var during []float64
			s.sweep(children, "", func() {
				if time.Since(last) > time.Second {
					during, last = append(during, s.liveHeap()), time.Now()
				}
			})
			slices.Sort(during)
			b.ReportMetric(idle, "idle-MB")
			b.ReportMetric(during[len(during)/2]-idle, "median-more-MB")
			b.ReportMetric(during[len(during)-1]-idle, "most-more-MB")
		})
	}
}
