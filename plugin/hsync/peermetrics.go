package hsync

import (
	"github.com/coredns/coredns/plugin"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/peering"
)

var (
	peerMessages = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "peer_requests_total",
		Help: "Requests between this agent and others, by what became of them.",
	}, []string{"identity", "direction", "transport", "operation", "result"})
	peerOctets = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "peer_bytes_total",
		Help: "Octets in those requests and their replies, without TCP, TLS and HTTP headers.",
	}, []string{"identity", "direction", "transport"})
)

func countRequest(identity dnsname.Name, event peering.Event) {
	direction := "in"
	if event.Sent {
		direction = "out"
	}
	peerMessages.WithLabelValues(identity.String(), direction, string(event.Transport), event.Operation, event.Result).Inc()
	peerOctets.WithLabelValues(identity.String(), direction, string(event.Transport)).Add(float64(event.Octets))
}
