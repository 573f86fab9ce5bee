package base

import "sync/atomic"

// Readiness is embedded in a handler, and reports to the ready plugin once the
// block's configuration is in effect.
type Readiness struct {
	block   *Block
	started atomic.Bool
}

// Readiness returns one for a handler of the block.
func (b *Block) Readiness() *Readiness {
	r := &Readiness{block: b}
	b.On(Activate, "zonecut", func() error { r.started.Store(true); return nil })
	return r
}

// Ready implements ready.Readiness.
func (r *Readiness) Ready() bool { return r.started.Load() || r.block.Reloaded() }
