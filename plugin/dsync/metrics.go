package dsync

import (
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/rr"
)

var (
	recordsGauge = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "records",
		Help: "The number of DSYNC records announced.",
	}, []string{"zone"})
	brokenGauge = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "table_broken",
		Help: "1 while the table file has an edit that cannot be taken, else 0.",
	}, []string{"zone"})
)

func (a *announcer) setMetrics(tableFault error) {
	count, broken := 0, 0.0
	for node := range a.records.Load().Names().All() {
		count += node.Set(rr.TypeDSYNC).Len()
	}
	if tableFault != nil {
		broken = 1
	}
	recordsGauge.WithLabelValues(a.written.Parent.String()).Set(float64(count))
	brokenGauge.WithLabelValues(a.written.Parent.String()).Set(broken)
}
