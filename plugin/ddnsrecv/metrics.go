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
	inquiryCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "key_inquiries_total",
		Help: "KeyState inquiries, by the state in the answer.",
	}, []string{"zone", "state"})
	bootstrapCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "bootstraps_total",
		Help: "Offered keys whose validation has ended, by the state that it left them in.",
	}, []string{"zone", "state", "method"})
	lookCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "key_looks_total",
		Help: "Looks at the keys that a child publishes.",
	}, []string{"zone"})
	awaitingChildren = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "children_awaiting_operator",
		Help: "Children that have offered a key which is left to the operator.",
	}, []string{"zone"})
	trustedKeys = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "key_files",
		Help: "Keys read from the keys folder.",
	}, []string{"zone"})
)
