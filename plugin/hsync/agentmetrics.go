package hsync

import (
	"slices"
	"sync"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/peering"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prometheus.BuildFQName(plugin.Namespace, pluginName, name), help, append([]string{"identity"}, labels...), nil)
}

var (
	processInfo = describe("process_info", "1 for the process that a zone is in, and its next step.", "zone", "process", "step")
	stalled     = describe("process_stalled_seconds", "How long a process has taken no step, not counting its waits for caches.", "zone")
	epochGauge  = describe("epoch", "The number of steps that the zone's group has taken.", "zone")
	alarmsGauge = describe("alarms", "The number of alarms that `zonecut hsync status` shows.", "zone")
	peerUp      = describe("peer_operational", "1 while a peer is OPERATIONAL, else 0.", "peer")
)

// agents reads the metrics off the agents that run, when they are scraped.
type agents struct {
	mu  sync.Mutex
	all []*agent.Agent
}

var running = new(agents)

func init() { prometheus.MustRegister(running) }

func (r *agents) add(a *agent.Agent) (remove func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.all = append(r.all, a)
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.all = slices.DeleteFunc(r.all, func(other *agent.Agent) bool { return other == a })
	}
}

// Describe implements prometheus.Collector.
func (*agents) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{processInfo, stalled, epochGauge, alarmsGauge, peerUp} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (r *agents) Collect(out chan<- prometheus.Metric) {
	r.mu.Lock()
	all := slices.Clone(r.all)
	r.mu.Unlock()
	seen := map[dnsname.Name]bool{}
	for _, a := range slices.Backward(all) { // during a reload the later one counts
		if !seen[a.Identity] {
			seen[a.Identity] = true
			collect(a, out)
		}
	}
}

func collect(a *agent.Agent, out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, append([]string{a.Identity.String()}, labels...)...)
	}
	peers := map[dnsname.Name]float64{}
	for _, z := range a.Zones() {
		status := z.Status()
		if status.Process == multisigner.Ignored && len(status.Alarms) == 0 {
			continue
		}
		zone, late := status.Zone.String(), time.Duration(0)
		if due := status.Due(); !due.IsZero() {
			late = max(time.Since(due), 0)
		}
		gauge(processInfo, 1, zone, string(status.Process), string(status.Step))
		gauge(stalled, late.Seconds(), zone)
		gauge(epochGauge, float64(status.Epoch), zone)
		gauge(alarmsGauge, float64(len(status.Alarms)), zone)
		for _, provider := range status.Providers {
			if link := provider.Link; link != nil && link.State == peering.Operational {
				peers[link.Identity] = 1
			} else if link != nil {
				peers[link.Identity] = 0
			}
		}
	}
	for peer, up := range peers {
		gauge(peerUp, up, peer.String())
	}
}
