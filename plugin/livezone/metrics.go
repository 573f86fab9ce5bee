package livezone

import (
	"context"
	"sync"

	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/zone"
)

func newGauge(name, help string) *prometheus.GaugeVec {
	return promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: name, Help: help,
	}, []string{"zone"})
}

var (
	serialGauge = newGauge("serial", "The SOA serial in service.")
	namesGauge  = newGauge("names", "The number of names with records.")
	brokenGauge = newGauge("file_broken", "1 while the zone file has an edit that cannot be taken, else 0.")
)

// observer follows a zone, for metrics and for those that tell secondaries.
type observer struct {
	label string

	mu          sync.Mutex
	subscribers map[host.Signal]struct{}
}

// observed counts the observers of each zone name, which share its series: a
// reload that moves the state folder opens the new zone before it closes the old.
// host.Share's lock guards it.
var observed = map[string]int{}

func newObserver(origin dnsname.Name) *observer {
	observed[origin.String()]++
	return &observer{label: origin.String(), subscribers: map[host.Signal]struct{}{}}
}

func (o *observer) Serving(snapshot *zone.Snapshot) {
	serialGauge.WithLabelValues(o.label).Set(float64(snapshot.SOA().Serial))
	namesGauge.WithLabelValues(o.label).Set(float64(snapshot.Names().Len()))
	o.mu.Lock()
	defer o.mu.Unlock()
	for changed := range o.subscribers {
		changed.Raise()
	}
}

func (o *observer) FileRead(err error) {
	broken := 0.0
	if err != nil {
		broken = 1
	}
	brokenGauge.WithLabelValues(o.label).Set(broken)
}

// subscribe returns a signal that is raised at the start, and for each new
// version while the block is in service.
func (o *observer) subscribe(block *host.Block) host.Signal {
	changed := host.NewSignal()
	block.Go(func(ctx context.Context) {
		o.mu.Lock()
		o.subscribers[changed] = struct{}{}
		o.mu.Unlock()
		changed.Raise()
		<-ctx.Done()
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.subscribers, changed)
	})
	return changed
}

func (o *observer) forget() {
	if observed[o.label]--; observed[o.label] > 0 {
		return
	}
	delete(observed, o.label)
	o.Signing(nil)
	o.forgetTransfers()
	for _, gauge := range []*prometheus.GaugeVec{serialGauge, namesGauge, brokenGauge} {
		gauge.DeleteLabelValues(o.label)
	}
}
