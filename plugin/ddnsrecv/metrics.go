package ddnsrecv

import (
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

var (
	updateCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "updates_total",
		Help: "UPDATE messages, by what became of them.",
	}, []string{"zone", "result"})
	trustedKeys = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "key_files",
		Help: "Keys read from the keys folder.",
	}, []string{"zone"})
)
