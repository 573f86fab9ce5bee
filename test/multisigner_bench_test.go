package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/testbed"
)

// BenchmarkMultiSigner has two providers join a third in many zones at once, and
// then watches all three idle, with the default heartbeat. Its figures are sums
// over the three, each with its combiner and signer.
func BenchmarkMultiSigner(b *testing.B) {
	for _, count := range []int{100, 1000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				benchGroup(b, count)
			}
		})
	}
}

func benchGroup(b *testing.B, count int) {
	const idle = time.Minute
	one, two, three := &provider{name: "a", api: true}, &provider{name: "b", api: true}, &provider{name: "c", api: true}
	g := newGroup(b, one, two, three)
	g.zones, g.timing, g.refresh = nil, "propagation 1s\npoll 2s", 3600
	for i := range count {
		g.zones = append(g.zones, fmt.Sprintf("z%d.example.", i))
	}
	sum := func(name string, labels ...string) (total float64) {
		for _, p := range g.providers {
			total += testbed.Metric(b, p.metrics, name, labels...)
		}
		return total
	}
	var last [3]float64
	report := func(phase string) {
		now := [3]float64{
			sum("coredns_hsync_peer_requests_total", `direction="out"`), sum("coredns_hsync_peer_bytes_total", `direction="out"`),
			sum("process_cpu_seconds_total"),
		}
		for i, unit := range []string{"requests", "octets", "cpu-s"} {
			b.ReportMetric(now[i]-last[i], phase+"-"+unit)
		}
		last = now
	}
	began := time.Now()
	g.start(one.hsync("ON"), two.hsync("ON"), three.hsync("ON"))
	for {
		time.Sleep(5 * time.Second)
		busy := 0
		for _, p := range g.providers {
			all, err := p.statuses()
			if err != nil {
				b.Fatal(err)
			}
			for _, s := range all {
				if s.Process != multisigner.Idle {
					busy++
				}
			}
		}
		if busy == 0 && g.settled(g.providers...) == nil {
			break
		}
		if time.Since(began) > 30*time.Minute {
			b.Fatalf("%d are still busy: %v", busy, one.is(multisigner.Idle))
		}
	}
	b.ReportMetric(time.Since(began).Seconds(), "join-s")
	time.Sleep(5 * time.Second) // for the last reports
	report("join")
	time.Sleep(idle)
	report("idle")
	b.ReportMetric(sum("process_resident_memory_bytes")/1e6, "resident-MB")
	b.ReportMetric(sum("process_open_fds"), "open-files")
}
