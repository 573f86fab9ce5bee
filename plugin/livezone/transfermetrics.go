package livezone

import (
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/xfr"
)

func newTransferCounter(name, help string, labels ...string) *prometheus.CounterVec {
	return promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: name, Help: help,
	}, append([]string{"zone"}, labels...))
}

var (
	transfersIn      = newTransferCounter("transfers_in_total", "Transfers from primaries.", "type", "result")
	transfersOut     = newTransferCounter("transfers_out_total", "Transfers to secondaries, by the form of the answer.", "type")
	notifiesReceived = newTransferCounter("notifies_received_total", "NOTIFY messages for a secondary.", "result")
	notifiesSent     = newTransferCounter("notifies_sent_total", "NOTIFY messages sent by the notify option.", "result")

	copyExpiry = newGauge("copy_expiry_timestamp_seconds", "When a secondary's copy goes out of service; 0 while it has none.")
	primaryUp  = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "primary_up", Help: "1 if the last refresh from a primary succeeded, else 0.",
	}, []string{"zone", "primary"})
)

var _ live.TransferObserver = (*observer)(nil)

func resultOf(ok bool) string {
	if ok {
		return "ok"
	}
	return "failed"
}

func (o *observer) Refreshed(primary xfr.Peer, err error) {
	up := 0.0
	if err == nil {
		up = 1
	}
	primaryUp.WithLabelValues(o.label, primary.String()).Set(up)
}

func (o *observer) Transferred(incremental bool, err error) {
	kind := live.Whole
	if incremental {
		kind = live.Incremental
	}
	transfersIn.WithLabelValues(o.label, string(kind), resultOf(err == nil)).Inc()
}

func (o *observer) Offered(kind live.TransferKind) {
	transfersOut.WithLabelValues(o.label, string(kind)).Inc()
}

func (o *observer) Following(secondary *live.Secondary) {
	primaryUp.DeletePartialMatch(prometheus.Labels{"zone": o.label})
	if secondary == nil {
		copyExpiry.DeleteLabelValues(o.label)
	} else {
		copyExpiry.WithLabelValues(o.label).Add(0)
	}
}

func (o *observer) Expires(when time.Time) {
	copyExpiry.WithLabelValues(o.label).Set(float64(when.Unix()))
}

func (o *observer) notifySent(err error) {
	notifiesSent.WithLabelValues(o.label, resultOf(err == nil)).Inc()
}

func (o *observer) forgetTransfers() {
	o.Following(nil)
	for _, counter := range []*prometheus.CounterVec{transfersIn, transfersOut, notifiesReceived, notifiesSent} {
		counter.DeletePartialMatch(prometheus.Labels{"zone": o.label})
	}
}
