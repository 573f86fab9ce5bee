package agent

import (
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/wire"
)

// datedGate closes by itself when the survey behind it grows old.
type datedGate struct {
	multisigner.Gate
	until time.Time
}

func (w *worker) open(gate multisigner.Gate) {
	before := w.Gate().present()
	w.gate.Store(&datedGate{gate, w.survey.At.Add(w.fresh())})
	if !gate.Equal(before) {
		w.signed.RecheckKeys()
	}
}

// Withheld reports whether the signer's zone must not reach the provider's name
// servers yet. It reads the store, so it holds from the start, and without the agent.
func (z *Zone) Withheld() bool {
	_, _ = z.load() // while the store is away, what was last read or stored holds
	return z.withheld.Load()
}

// Gate is a zone's rollover gate. It is closed while the agent does not run.
type Gate struct{ zone *Zone }

var _ rollover.GroupGate = Gate{}

// Gate returns the gate for the zone's signer.
func (z *Zone) Gate() Gate { return Gate{z} }

func (g Gate) present() multisigner.Gate {
	if gate := g.zone.gate.Load(); gate != nil && time.Now().Before(gate.until) {
		return gate.Gate
	}
	return multisigner.Gate{}
}

// Publishing implements rollover.SignersGate.
func (g Gate) Publishing(key rollover.Public) (rollover.Seen, bool) {
	return g.present().Publishing(key)
}

// ParentDS implements rollover.ParentGate.
func (g Gate) ParentDS() ([]wire.Rdata, rollover.Seen, bool) { return g.present().ParentDS() }

// AllSign implements rollover.GroupGate.
func (g Gate) AllSign(algorithm dnskey.Algorithm) bool { return g.present().AllSign(algorithm) }

// NonePublishes implements rollover.GroupGate.
func (g Gate) NonePublishes(algorithm dnskey.Algorithm) bool {
	return g.present().NonePublishes(algorithm)
}
