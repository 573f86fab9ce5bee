package host

import (
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/resolver"
)

// Checks says how far a parent looks before it accepts a change.
type Checks string

// The values of the `checks` option.
const (
	ChecksLive  Checks = "live"
	ChecksLocal Checks = "local"
)

// Settings are what the plugins of a block share: the `zonecut` directive.
type Settings struct {
	State string
	// Etcd is nil unless the store is a fleet's.
	Etcd   *Etcd
	Checks Checks
	Policy delegation.Policy
	Admin  Admin
	// Changes says where accepted changes go.
	Changes Changes
	// Now is the clock that is passed to protocol logic.
	Now func() time.Time
	// Network holds reach, nameserver_port, root_hints, trust_anchor and resolver.
	Network resolver.Config

	resolverOnce sync.Once
	resolver     *resolver.Resolver
}

// Resolver returns the block's one resolver, whose Dialer is also the way out
// for other messages. It is for the Open stage and later.
func (s *Settings) Resolver() *resolver.Resolver {
	s.resolverOnce.Do(func() {
		config := s.Network
		config.Now = s.Now
		s.resolver = resolver.New(config)
	})
	return s.resolver
}

func defaultSettings(b *Block) *Settings {
	return &Settings{
		State: b.Path("zonecut-state"), Checks: ChecksLive, Policy: delegation.DefaultPolicy(), Now: time.Now,
		Changes: Changes{Review: parent.DefaultReview()},
	}
}
