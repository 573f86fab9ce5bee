// Package agent runs the multi-signer processes of one provider. It gathers the
// facts that package multisigner decides on, and carries out the decisions.
//
// A zone's state is on disk before its report is sent, its combiner is told or
// its signer's gate opens. All three are repeated from that state after a crash.
package agent

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	table store.Table = "agent"

	// zonesAtOnce bounds the zones that are talking to name servers or the combiner.
	zonesAtOnce = 16
	// glanceEvery is how often the signer's zones are checked for a new version.
	glanceEvery = 100 * time.Millisecond
)

// Config is what an operator says about an agent.
type Config struct {
	Identity dnsname.Name
	// Hosts are the provider's name servers.
	Hosts []dnsname.Name
	// Combiner is nil for a provider that never signs.
	Combiner *xfr.Peer
	// NoCDNSKEY has the group publish CDS alone, for a signer that strips the CDNSKEY of its own keys.
	NoCDNSKEY bool
	// NSTTL is that of the group's NS RRset. Zero keeps the zone's present one.
	NSTTL       uint32
	Propagation time.Duration
	// Poll is the least time between two surveys of a zone, and Recheck the time
	// between those of an idle one.
	Poll, Recheck time.Duration
}

// Links is the way to the other agents.
type Links interface {
	Want(zone dnsname.Name, identities []dnsname.Name) error
	Send(to, zone dnsname.Name, payload []byte) error
	Agreed(zone dnsname.Name) (peering.Agreement, bool)
	PeersOf(zone dnsname.Name) []peering.Peer
}

// Logger is where events are written.
type Logger interface {
	Infof(format string, args ...any)
	Warningf(format string, args ...any)
}

// Agent speaks for one provider. It is filled in before Run, and not changed after.
type Agent struct {
	Config
	Links    Links
	Resolver *resolver.Resolver
	Store    store.Store
	Log      Logger
	// Contribute is told which records of a zone are the provider's own.
	Contribute func(origin dnsname.Name, sets ...zone.RRset)

	zones map[dnsname.Name]*Zone
	slots *semaphore.Weighted
	saver saver
}

// Add gives the agent a zone: its signer's own, or a copy of that.
func (a *Agent) Add(signed *live.Zone) *Zone {
	if a.zones == nil {
		a.zones, a.slots = map[dnsname.Name]*Zone{}, semaphore.NewWeighted(zonesAtOnce)
	}
	z := &Zone{agent: a, origin: signed.Origin(), signed: signed, poke: make(chan struct{}, 1), inbox: map[dnsname.Name][]byte{}}
	a.zones[z.origin] = z
	return z
}

// Zones lists them in canonical order.
func (a *Agent) Zones() (zones []*Zone) {
	for _, origin := range slices.Sorted(maps.Keys(a.zones)) {
		zones = append(zones, a.zones[origin])
	}
	return zones
}

// Check reports a zone whose stored state cannot be read.
func (a *Agent) Check() error {
	for _, z := range a.Zones() {
		if _, err := z.load(); err != nil {
			return fmt.Errorf("zone %s: %w", z.origin, err)
		}
	}
	return nil
}

// Receive takes a peer's authenticated report. It does not wait.
func (a *Agent) Receive(from, origin dnsname.Name, payload []byte) {
	if z := a.zones[origin]; z != nil {
		z.mu.Lock()
		z.inbox[from] = slices.Clone(payload)
		z.mu.Unlock()
		z.wake()
	}
}

// PeersChanged has each zone look at its model again.
func (a *Agent) PeersChanged() {
	for _, z := range a.zones {
		z.wake()
	}
}

// Run works until ctx ends. No other agent may use the same zones of the store meanwhile.
func (a *Agent) Run(ctx context.Context) {
	var all sync.WaitGroup
	defer all.Wait()
	zones := a.Zones()
	for _, z := range zones {
		all.Go(func() { z.run(ctx) })
	}
	seen := make([]version, len(zones))
	for ticks := time.Tick(glanceEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		for i, z := range zones {
			if present := z.version(); present != seen[i] {
				seen[i] = present
				z.wake()
			}
		}
	}
}

// saver lets the zones that save at the same time share a write to the disk.
type saver struct {
	writing sync.Mutex

	mu   sync.Mutex
	next *batch
}

type batch struct {
	rows    map[string][]byte
	written bool
	err     error
}

func (s *saver) save(state store.Store, key string, value []byte) error {
	s.mu.Lock()
	if s.next == nil {
		s.next = &batch{rows: map[string][]byte{}}
	}
	b := s.next
	b.rows[key] = value
	s.mu.Unlock()

	s.writing.Lock()
	defer s.writing.Unlock()
	if !b.written {
		s.mu.Lock()
		s.next = nil
		s.mu.Unlock()
		b.written, b.err = true, state.Update(func(tx store.Tx) error {
			for key, value := range b.rows {
				if err := tx.Put(table, key, value); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return b.err
}
