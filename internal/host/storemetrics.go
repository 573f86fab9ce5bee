package host

import (
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zonecut/zonecut/internal/store"
)

func init() {
	for operation, count := range map[string]func() uint64{"read": store.FailedReads, "write": store.FailedWrites} {
		prometheus.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
			Namespace: plugin.Namespace, Subsystem: "zonecut", Name: "store_failures_total",
			Help:        "Transactions that failed in a state folder: for damage, a full disk or another fault of the disk.",
			ConstLabels: prometheus.Labels{"operation": operation},
		}, func() float64 { return float64(count()) }))
	}
}
