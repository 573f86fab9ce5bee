package childscan

import (
	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/scanner"
)

var (
	lookCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "scans_total",
		Help: "Looks at a child for one type, by what caused them and how they ended.",
	}, []string{"zone", "type", "trigger", "result"})
	notifyCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "notifications_total",
		Help: "NOTIFY(CDS) and NOTIFY(CSYNC) messages, by what became of them.",
	}, []string{"zone", "type", "result"})
	reportCount = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "reports_total",
		Help: "Error reports to children's operators.",
	}, []string{"zone", "result"})
	waitingCount = promauto.NewGaugeVec(prometheus.GaugeOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "notified_children",
		Help: "Notified children that wait to be looked at.",
	}, []string{"zone"})
)

func (s *service) received(source string, message *dns.Msg, reception scanner.Reception) {
	kind, _ := scanner.KindOf(message)
	notifyCount.WithLabelValues(s.zone, string(kind), string(reception)).Inc()
	if reception != scanner.Accepted && reception != scanner.Coalesced {
		child, _ := dnsname.Parse(message.Question[0].Name) // it came off the wire, so it is a name
		s.strangers.Warningf("NOTIFY(%s) from %s for %s: %s", kind, source, child, reception)
	}
}

// Looked implements scanner.Observer.
func (s *service) Looked(child dnsname.Name, look scanner.Look, news bool) {
	lookCount.WithLabelValues(s.zone, string(look.Kind), string(look.Trigger), string(look.Result)).Inc()
	const format = "%s of %s (%s) %s: %s"
	switch {
	case look.Result == scanner.Applied || look.Result == scanner.Queued || news && (look.Result == scanner.Held || look.Result == scanner.DryRun):
		log.Infof(format, look.Kind, child, look.Trigger, look.Result, look.Reason)
	case look.Result == scanner.Unchanged || !news && look.Trigger == scanner.BySchedule:
		log.Debugf(format, look.Kind, child, look.Trigger, look.Result, look.Reason)
	default:
		s.children.Warningf(format, look.Kind, child, look.Trigger, look.Result, look.Reason)
	}
}

// Reported implements scanner.Observer.
func (s *service) Reported(name dnsname.Name, err error) {
	result := "sent"
	if err != nil {
		result = "failed"
		s.strangers.Warningf("The error report %s did not get through: %v", name, err)
	}
	reportCount.WithLabelValues(s.zone, result).Inc()
}

// Failed implements scanner.Observer.
func (s *service) Failed(err error) { s.children.Warningf("Zone %s: %v", s.zone, err) }
