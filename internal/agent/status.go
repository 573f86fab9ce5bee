package agent

import (
	"maps"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/peering"
)

// NoZone is the process of a zone that the signer has not delivered, or has let expire.
const NoZone multisigner.Process = "no signed zone"

// Status shows one zone of an agent.
type Status struct {
	Zone     dnsname.Name `json:"zone"`
	Identity dnsname.Name `json:"identity"`
	multisigner.Status
	peering.Agreement
	// Parent says what came of the last NOTIFY for the present step.
	Parent    string     `json:"parent,omitempty"`
	Providers []Provider `json:"providers"`
}

// Provider is one HSYNC record, and what is known of its agent.
type Provider struct {
	Identity dnsname.Name `json:"identity"`
	On       bool         `json:"on"`
	Signs    bool         `json:"signs"`
	// Epoch is that of its last report.
	Epoch uint64 `json:"epoch"`
	// Link is nil for the agent itself.
	Link *peering.Peer `json:"link,omitempty"`
}

// shown is the part of a Status that the worker knows.
type shown struct {
	status    multisigner.Status
	parent    string
	providers []Provider
}

// Status never waits for the network.
func (z *Zone) Status() Status {
	s := Status{Zone: z.origin, Identity: z.agent.Identity, Status: multisigner.Status{Process: NoZone}, Providers: []Provider{}}
	if last := z.shown.Load(); last != nil {
		s.Status, s.Parent, s.Providers = last.status, last.parent, append(s.Providers, last.providers...)
	}
	s.Agreement, _ = z.agent.Links.Agreed(z.origin)
	for _, peer := range z.agent.Links.PeersOf(z.origin) {
		if at := slices.IndexFunc(s.Providers, func(p Provider) bool { return p.Identity == peer.Identity }); at >= 0 {
			s.Providers[at].Link = &peer
		}
	}
	return s
}

// status adds the troubles of the agent's own work to the outcome's.
func (w *worker) status() shown {
	s := shown{status: w.outcome.Status, parent: w.parent.outcome}
	if s.status.Process == multisigner.Ignored {
		return s
	}
	s.status.Alarms = slices.Concat(s.status.Alarms, slices.Sorted(maps.Values(w.refused)))
	if fault := w.combiner.fault; fault != nil {
		s.status.Alarms = append(s.status.Alarms, "the combiner cannot be told: "+fault.Error())
	}
	for _, p := range w.reading.roster.Providers {
		report := w.State.Heard[p.Identity]
		if p.Identity == w.agent.Identity {
			report = w.State.Report
		}
		s.providers = append(s.providers, Provider{Identity: p.Identity, On: p.On, Signs: p.Signs, Epoch: report.Plan.Epoch})
	}
	return s
}

// halt closes the gate of a zone that the agent cannot work on.
func (z *Zone) halt(process multisigner.Process, alarms ...string) {
	status := multisigner.Status{Process: process, Since: time.Now(), Alarms: alarms}
	if last := z.shown.Load(); last != nil && last.status.Process == process {
		status.Since = last.status.Since
	}
	z.gate.Store(nil)
	z.show(shown{status: status})
}

// show publishes a status, and logs what is new in it.
func (z *Zone) show(next shown) {
	last := z.shown.Swap(&next)
	if last == nil {
		last = &shown{status: multisigner.Status{Process: NoZone}}
	}
	was, now, log := last.status, next.status, z.agent.Log
	switch {
	case now.Epoch != was.Epoch && now.Plan != "":
		log.Infof("Zone %s: epoch %d has %s (%s)", z.origin, now.Epoch, now.Plan, now.Process)
	case now.Process != was.Process && (now.Process != multisigner.Ignored || was.Process != NoZone):
		log.Infof("Zone %s: %s", z.origin, now.Process)
	}
	for _, advice := range now.Advice {
		if !slices.Contains(was.Advice, advice) && now.Process != multisigner.Idle {
			log.Infof("Zone %s: %s", z.origin, advice)
		}
	}
	for _, alarm := range now.Alarms {
		if !slices.Contains(was.Alarms, alarm) {
			log.Warningf("Zone %s: %s", z.origin, alarm)
		}
	}
}
