package deleg

import (
	"context"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/metrics"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnsname"
)

var (
	responseCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "responses_total",
		Help: "Responses that deleg made, by kind.",
	}, []string{"server", "zone", "kind"})
	findingsGauge = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "zone_findings",
		Help: "Warnings and errors about DELEG in the present version of a stock backend's zone.",
	}, []string{"zone"})
)

func count(ctx context.Context, origin dnsname.Name, result *answer.Result) {
	kind := "authoritative"
	switch {
	case result.Referral == answer.DELEGReferral:
		kind = "deleg_referral"
	case result.Referral == answer.NSReferral:
		kind = "ns_referral"
	case result.NewDelegationOnly:
		kind = "new_delegation_only"
	}
	responseCount.WithLabelValues(metrics.WithServer(ctx), origin.String(), kind).Inc()
}
