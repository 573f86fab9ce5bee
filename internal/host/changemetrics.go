package host

import (
	"context"
	"sync"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prometheus.BuildFQName(plugin.Namespace, "zonecut", name), help, append([]string{"zone"}, labels...), nil)
}

var (
	heldDesc       = describe("held_changes", "Changes that wait for approval.")
	queuedDesc     = describe("queued_changes", "Changes on their way to the webhook or the other primary.", "state")
	oldestDesc     = describe("queue_age_seconds", "How long the oldest change has waited for the webhook to take it.")
	attemptsDesc   = describe("webhook_attempts_total", "Requests to the webhook.", "result")
	unreadableDesc = describe("zone_unreadable", "1 while the zone of the webhook or the other primary cannot be read, else 0.")

	ledgers = &ledgerMetrics{users: map[*parent.Ledger]int{}}
)

func init() { prometheus.MustRegister(ledgers) }

// ledgerMetrics reads the ledgers when it is scraped, so that no count can drift.
type ledgerMetrics struct {
	mu    sync.Mutex
	users map[*parent.Ledger]int
}

// report includes a ledger until ctx ends.
func (m *ledgerMetrics) report(ctx context.Context, ledger *parent.Ledger) {
	count := func(by int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.users[ledger] += by; m.users[ledger] == 0 {
			delete(m.users, ledger)
		}
	}
	count(+1)
	<-ctx.Done()
	count(-1)
}

func (*ledgerMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{heldDesc, queuedDesc, oldestDesc, attemptsDesc, unreadableDesc} {
		out <- desc
	}
}

func (m *ledgerMetrics) Collect(out chan<- prometheus.Metric) {
	type series struct {
		desc  *prometheus.Desc
		zone  dnsname.Name
		label string
	}
	// Two versions of a zone have a ledger each, and one set of series.
	values := map[series]float64{}
	m.mu.Lock()
	defer m.mu.Unlock()
	for ledger := range m.users {
		stats, err := ledger.Stats()
		zone := ledger.Origin()
		if err == nil {
			values[series{heldDesc, zone, ""}] += float64(stats.Held)
		}
		for _, state := range []parent.State{parent.Waiting, parent.Taken, parent.Sent} {
			values[series{queuedDesc, zone, string(state)}] += float64(stats.Queued[state])
		}
		values[series{attemptsDesc, zone, "taken"}] += float64(stats.Delivered)
		values[series{attemptsDesc, zone, "failed"}] += float64(stats.Undelivered)
		oldest, unreadable := series{oldestDesc, zone, ""}, series{unreadableDesc, zone, ""}
		values[oldest] = max(values[oldest], stats.Oldest.Seconds())
		if values[unreadable] += 0; stats.Unreadable {
			values[unreadable] = 1
		}
	}
	for s, value := range values {
		kind, labels := prometheus.GaugeValue, []string{s.zone.String()}
		if s.desc == attemptsDesc {
			kind = prometheus.CounterValue
		}
		if s.label != "" {
			labels = append(labels, s.label)
		}
		out <- prometheus.MustNewConstMetric(s.desc, kind, value, labels...)
	}
}
