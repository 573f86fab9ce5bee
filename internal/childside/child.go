// Package childside keeps a child's delegation at its parent as the child's zone
// has it. One pass looks at the zone and at the parent's servers, takes the next
// step that is safe, and says how things stand; the plugin and the commands run
// the same passes.
//
// Nothing is told before the servers of the resulting delegation show it, nothing
// counts as done before the parent's servers serve it, and a parent that someone
// else has moved is left alone. What is asked for is on disk before it is sent.
package childside

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// Config is the operator's settings.
type Config struct {
	drift.Policy
	// Ways are those that may be used, the best first.
	Ways []Way
	// SignedOnly passes over what an unsigned parent announces.
	SignedOnly bool
	// Key is the operator's own SIG(0) key. Without it one is made, of Algorithm.
	Key       *dnskey.Private
	Algorithm dnskey.Algorithm
	// ReceiverKeys take the place of those that the parent publishes.
	ReceiverKeys []dnskey.Public
	// Agent is where errors are to be reported, unless it is the root.
	Agent dnsname.Name
	// Interval is the time between passes while all is well, and Retry the first pause after a failure.
	Interval, Retry time.Duration
	// Patience is how long a server that does not answer holds a change up.
	Patience time.Duration
	// DryRun sends only queries, and writes nothing.
	DryRun bool
}

// DefaultConfig returns the settings of a bare directive.
func DefaultConfig() Config {
	return Config{
		Policy: drift.Policy{DS: drift.DSAuto}, Ways: slices.Clone(Ways), Algorithm: dnskey.Ed25519,
		Interval: time.Hour, Retry: 5 * time.Second, Patience: 30 * time.Minute,
	}
}

// Source is the child's zone. All but View may be nil.
type Source struct {
	// View returns the present version, or nil while there is none to serve.
	View func() zone.View
	// Same tells whether two views are of one version, where == does not. Such
	// a zone is dearer to look at, and is looked at less often.
	Same func(a, b zone.View) bool
	// Signer returns the keys that are due for a DS, or nil unless the zone is signed here.
	Signer func() *[]dnskey.Public
	// Publish replaces the records that are added to the zone.
	Publish func(*zone.Snapshot) error
	// GateMoved is called when ParentDS has news.
	GateMoved func()
}

func (s Source) signer() *[]dnskey.Public {
	if s.Signer == nil {
		return nil
	}
	return s.Signer()
}

// Child is one zone. Its exported fields are set before it is used; it is then
// safe for concurrent use.
type Child struct {
	Config
	Name     dnsname.Name
	Source   Source
	Resolver *resolver.Resolver
	// Store may be nil in a dry run.
	Store store.Store
	Now   func() time.Time
	// Turn admits one pass. Children of one name and store share it.
	Turn *sync.Mutex
	// Observe, unless it is nil, is told the outcome of each pass, and the one before.
	Observe func(last, next Status)

	// published identifies what the zone was last given. Turn guards it.
	published string

	mu      sync.Mutex
	status  Status
	memo    memo
	gate    gate
	reports []Report
}

// memo is what a pass leaves for deciding when the next is due.
type memo struct {
	hadCDS bool
	// seen identifies what the zone showed, and stirred is when anything last moved.
	seen    string
	stirred time.Time
	settled bool
}

// Order is what an operator can ask of a pass.
type Order string

// The orders.
const (
	NoOrder Order = ""
	// Check forgets the pauses between tries.
	Check Order = "check"
	// Push overrules an alarm: the parent is to get what the zone has now.
	Push Order = "push"
	// Accept ends an alarm, and leaves the parent as it is.
	Accept Order = "accept"
	// RollKey replaces the SIG(0) key.
	RollKey Order = "roll-key"
)

// Orders lists those that an operator can give.
var Orders = []Order{Check, Push, Accept, RollKey}

// Pass looks once, and does what is due. The error is for an order that cannot
// be carried out; whatever else goes wrong is in the Status.
func (c *Child) Pass(ctx context.Context, order Order) (Status, error) {
	c.Turn.Lock()
	defer c.Turn.Unlock()
	c.mu.Lock()
	p := &pass{Child: c, ctx: ctx, order: order, last: c.status, memo: c.memo, gate: c.gate}
	c.mu.Unlock()

	p.run()
	if err := ctx.Err(); err != nil { // so it says nothing about the parent
		return c.Status(), err
	}

	c.mu.Lock()
	moved := !c.gate.equal(p.gate)
	c.status, c.memo, c.gate = p.status, p.memo, p.gate
	c.mu.Unlock()
	if moved && c.Source.GateMoved != nil {
		c.Source.GateMoved()
	}
	if c.Observe != nil {
		c.Observe(p.last, p.status)
	}
	return c.Status(), p.refusal
}

// Status returns the outcome of the last pass, with the reports since. It never waits for one.
func (c *Child) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := c.status
	if status.Phase == "" {
		status = Status{Zone: c.Name, Phase: Unknown, Reason: "it has not been looked at yet", Changes: []string{}}
	}
	status.Reports = slices.Clone(c.reports)
	return status
}

// gate is what the parent's servers were last seen to agree on.
type gate struct {
	known bool
	ds    []wire.Rdata
	seen  rollover.Seen
	// proven is set once they have been seen to hold it for as long as the TTL.
	proven bool
}

func (g gate) equal(other gate) bool {
	return g.known == other.known && g.proven == other.proven && g.seen == other.seen
}

// ParentDS implements rollover.ParentGate. The wait for caches is not over
// until a look after its end has found the set still there.
func (c *Child) ParentDS() (ds []wire.Rdata, seen rollover.Seen, known bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	seen = c.gate.seen
	seen.TTL++ // a second for that look
	return c.gate.ds, seen, c.gate.known && (c.gate.proven || c.Now().Before(seen.Since.Add(seconds(seen.TTL))))
}

func seconds(count uint32) time.Duration { return time.Duration(count) * time.Second }
