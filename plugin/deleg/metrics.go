package deleg

import (
	"context"
	"sync"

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

type responseKind uint8

const (
	authoritative responseKind = iota
	delegReferral
	nsReferral
	newDelegationOnly
)

var kindLabels = [...]string{"authoritative", "deleg_referral", "ns_referral", "new_delegation_only"}

func kindOf(result *answer.Result) responseKind {
	switch {
	case result.Referral == answer.DELEGReferral:
		return delegReferral
	case result.Referral == answer.NSReferral:
		return nsReferral
	case result.NewDelegationOnly:
		return newDelegationOnly
	}
	return authoritative
}

// counters keeps the series of responseCount at hand, since finding one by its labels is slow.
type counters struct {
	mu    sync.RWMutex
	known map[series]prometheus.Counter
}

type series struct {
	server string
	origin dnsname.Name
	kind   responseKind
}

func (c *counters) count(ctx context.Context, origin dnsname.Name, result *answer.Result) {
	key := series{metrics.WithServer(ctx), origin, kindOf(result)}
	c.mu.RLock()
	counter := c.known[key]
	c.mu.RUnlock()
	if counter == nil {
		counter = c.add(key)
	}
	counter.Inc()
}

func (c *counters) add(key series) prometheus.Counter {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil {
		c.known = map[series]prometheus.Counter{}
	}
	c.known[key] = responseCount.WithLabelValues(key.server, key.origin.String(), kindLabels[key.kind])
	return c.known[key]
}
