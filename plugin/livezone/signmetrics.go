package livezone

import (
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/live"
)

var (
	expiryGauge = newGauge("signatures_expire_timestamp_seconds", "A time before which no signature expires.")

	rolloverGauge = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "rollover_stage_timestamp_seconds",
		Help: "When a rollover under way entered its stage.",
	}, []string{"zone", "kind", "stage", "held_by"})
)

var _ live.SigningObserver = (*observer)(nil)

// Signing implements live.SigningObserver.
func (o *observer) Signing(status *live.SigningStatus) {
	rolloverGauge.DeletePartialMatch(prometheus.Labels{"zone": o.label})
	if status == nil {
		status = new(live.SigningStatus)
	}
	if status.Expires.IsZero() { // as at a follower, where its last term's would grow old
		expiryGauge.DeleteLabelValues(o.label)
	} else {
		expiryGauge.WithLabelValues(o.label).Set(float64(status.Expires.Unix()))
	}
	for _, wait := range status.Waits {
		rolloverGauge.WithLabelValues(o.label, string(wait.Kind), string(wait.Stage), string(wait.Hold)).Set(float64(wait.Since.Unix()))
	}
}
