package host

import (
	"sync"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zonecut/zonecut/internal/fleet"
)

func describeFleet(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(prometheus.BuildFQName(plugin.Namespace, "zonecut", "fleet_"+name), help, []string{"prefix"}, nil)
}

var (
	leaderDesc   = describeFleet("leader", "1 while this replica leads, else 0.")
	troubleDesc  = describeFleet("out_of_touch", "1 while this replica cannot follow etcd, else 0.")
	positionDesc = describeFleet("position", "The number of the fleet's transactions that this replica has.")

	replicas = &replicaMetrics{prefixes: map[*fleet.Replica]string{}}
)

func init() { prometheus.MustRegister(replicas) }

type replicaMetrics struct {
	mu       sync.Mutex
	prefixes map[*fleet.Replica]string
}

func (m *replicaMetrics) report(replica *fleet.Replica, prefix string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.prefixes[replica] = prefix
}

func (m *replicaMetrics) forget(replica *fleet.Replica) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.prefixes, replica)
}

func (*replicaMetrics) Describe(out chan<- *prometheus.Desc) {
	out <- leaderDesc
	out <- troubleDesc
	out <- positionDesc
}

func (m *replicaMetrics) Collect(out chan<- prometheus.Metric) {
	m.mu.Lock()
	defer m.mu.Unlock()
	number, reported := map[bool]float64{true: 1}, map[string]bool{}
	for replica, prefix := range m.prefixes {
		if reported[prefix] { // as during a reload that moves the state folder
			continue
		}
		reported[prefix] = true
		standing := replica.Standing()
		out <- prometheus.MustNewConstMetric(leaderDesc, prometheus.GaugeValue, number[replica.Leads()], prefix)
		out <- prometheus.MustNewConstMetric(troubleDesc, prometheus.GaugeValue, number[standing.Trouble != ""], prefix)
		out <- prometheus.MustNewConstMetric(positionDesc, prometheus.GaugeValue, float64(standing.Position), prefix)
	}
}
