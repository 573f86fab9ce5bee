package parentsync

import (
	"strings"
	"sync"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/tell"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(prometheus.BuildFQName(plugin.Namespace, pluginName, name), help, labels, nil)
}

var (
	ageDesc   = describe("out_of_sync_seconds", "How long the parent has not been seen to serve what the zone wants; 0 if it does.", "zone")
	phaseDesc = describe("phase", "1, with the phase that the zone is in.", "zone", "phase")
	keyDesc   = describe("key_trusted", "1 if the parent trusts the zone's SIG(0) key, and else 0.", "zone")

	passCount = promauto.NewCounter(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "passes_total", Help: "Comparisons of a zone with its parent.",
	})
	reportCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "reports_total", Help: "Error reports received.",
	}, []string{"zone"})

	children = new(collector)
)

func init() { prometheus.MustRegister(children) }

// collector reads the children at each scrape, so that an age is never stale.
type collector struct{ byName sync.Map }

func (c *collector) watch(child *childside.Child)  { c.byName.Store(child.Name, child) }
func (c *collector) forget(child *childside.Child) { c.byName.CompareAndDelete(child.Name, child) }

// Describe implements prometheus.Collector.
func (*collector) Describe(out chan<- *prometheus.Desc) {
	out <- ageDesc
	out <- phaseDesc
	out <- keyDesc
}

// Collect implements prometheus.Collector.
func (c *collector) Collect(out chan<- prometheus.Metric) {
	for _, value := range c.byName.Range {
		child, _ := value.(*childside.Child)
		status := child.Status()
		gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, append([]string{child.Name.String()}, labels...)...)
		}
		gauge(phaseDesc, 1, string(status.Phase))
		if since := status.OutOfSyncSince; !since.IsZero() {
			gauge(ageDesc, child.Now().Sub(since).Seconds())
		} else if !status.Checked.IsZero() {
			gauge(ageDesc, 0)
		}
		if status.Key != nil {
			gauge(keyDesc, map[tell.Standing]float64{tell.Trusted: 1}[status.Key.Standing])
		}
	}
}

// observe logs what is new in the outcome of a pass.
func observe(last, next childside.Status) {
	passCount.Inc()
	for _, done := range next.Done {
		log.Infof("Zone %s: %s", next.Zone, done)
	}
	for _, keys := range [][2]*childside.KeyStatus{{last.Key, next.Key}, {last.NextKey, next.NextKey}} {
		if was, key := keys[0], keys[1]; key != nil && key.Advice != "" && (was == nil || was.Advice != key.Advice) {
			log.Infof("Zone %s: key %d is not trusted yet: %s", next.Zone, key.Tag, key.Advice)
		}
	}
	// Causes from the network, such as port numbers, may differ each time.
	failing := next.Phase == childside.Unknown || next.Phase == childside.Failing
	if next.Phase == last.Phase && (failing || next.Reason == last.Reason) {
		return
	}
	say, changes := log.Infof, ""
	switch {
	case next.Phase == childside.Moved:
		say = log.Errorf
	case next.Phase == childside.Blocked:
		if say = log.Warningf; len(next.Changes) > 0 {
			changes = " (" + strings.Join(next.Changes, ", ") + ")"
		}
	case failing:
		say = log.Warningf
	}
	say("Zone %s: %s: %s%s", next.Zone, next.Phase, next.Reason, changes)
}
