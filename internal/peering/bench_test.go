package peering

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// BenchmarkThousandZones has three agents tell each other 1 KB about each of 1,000
// zones, and then idle for ten heartbeats. Its figures are sums over all three.
func BenchmarkThousandZones(b *testing.B) {
	const heartbeat, beats = time.Second, 10
	for via, option := range map[Transport]func(*Config){DNS: withoutAPI, API: func(*Config) {}} {
		b.Run(string(via), func(b *testing.B) {
			for b.Loop() {
				w, slow := newWorld(b), func(c *Config) { c.Heartbeat = heartbeat }
				agents := []*agent{w.agent("a", option, slow), w.agent("b", option, slow), w.agent("c", option, slow)}
				pairs := func(do func(from, to *agent)) {
					for i, from := range agents {
						do(from, agents[(i+1)%3])
						do(from, agents[(i+2)%3])
					}
				}
				report := func(phase string, per float64) {
					requests, octets := 0, 0
					for _, a := range agents {
						a.seen.Lock()
						for _, event := range a.events {
							requests, octets = requests+1, octets+event.Octets
						}
						a.events = nil
						a.seen.Unlock()
					}
					b.ReportMetric(float64(requests)/per, phase+"-requests")
					b.ReportMetric(float64(octets)/per, phase+"-octets")
					b.ReportMetric(float64(w.dials.Swap(0))/per, phase+"-connections")
				}
				began := time.Now()
				for i := range 1000 {
					zone := dnsname.MustParse(fmt.Sprintf("z%d.example.", i))
					share(zone, agents...)
					pairs(func(from, to *agent) { from.send(to, zone, `"`+strings.Repeat("k", 1000)+`"`) })
				}
				pairs(func(from, to *agent) { from.awaitPeer(to, operational) })
				b.ReportMetric(time.Since(began).Seconds(), "start-s")
				time.Sleep(3 * heartbeat)
				report("start", 1)
				time.Sleep(beats * heartbeat)
				report("beat", beats)
				for _, a := range agents {
					a.stop()
				}
			}
		})
	}
}
