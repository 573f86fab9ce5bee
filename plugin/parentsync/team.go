package parentsync

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/stock"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// team is all the children of one Corefile. They share one rate, so that a
// server block for each zone makes no burst either.
type team struct {
	fleet childside.Fleet
	// replica is nil unless the children's store is shared.
	replica *fleet.Replica
	// rateAt is the directive that set the rate, if one did.
	rateAt string
	agents map[dnsname.Name]struct{}
	// strangers logs what anyone can cause.
	strangers *host.QuietLog
}

type teamKey struct{}

func newTeam(block *host.Block) *team {
	t := &team{agents: map[dnsname.Name]struct{}{}, strangers: host.NewQuietLog(log, time.Now)}
	t.fleet.Rate = ratelimit.Rate{Count: 20, Per: time.Second}
	block.Go(func(ctx context.Context) {
		if len(t.fleet.Groups) > 0 {
			t.replica.WhileLeading(ctx, t.fleet.Run)
		}
	})
	return t
}

// turns has a lock for each zone of a store, since two configurations overlap in a reload.
type turns struct{ byZone sync.Map }

type turnsKey struct{ store store.Store }

func (*turns) Close() error { return nil }

func (t *turns) of(name dnsname.Name) *sync.Mutex {
	known, _ := t.byZone.LoadOrStore(name, new(sync.Mutex))
	turn, _ := known.(*sync.Mutex)
	return turn
}

// link adds a directive's zones: those of the block for which it is the closest of all.
func (t *team) link(block *host.Block, d *directive, all map[dnsname.Name]*directive) error {
	if d.rate.Count > 0 {
		if t.rateAt != "" && t.fleet.Rate != d.rate {
			return fmt.Errorf("one rate holds for the whole Corefile, and %s has another", t.rateAt)
		}
		t.fleet.Rate, t.rateAt = d.rate, d.where
	}
	if d.config.Agent != dnsname.Root {
		t.agents[d.config.Agent] = struct{}{}
	}
	state, err := block.Store()
	if err != nil {
		return err
	}
	if len(t.fleet.Groups) > 0 && t.replica != block.Replica() {
		return errors.New("with `etcd`, all server blocks that have parentsync need the same state folder")
	}
	t.replica = block.Replica()
	locks, err := host.Share(block, turnsKey{state}, func() (*turns, error) { return new(turns), nil })
	if err != nil {
		return err
	}
	backends := block.Backends()
	zones := func() (origins []dnsname.Name) {
		for _, backend := range backends {
			origins = append(origins, backend.Origins()...)
		}
		return slices.DeleteFunc(origins, func(origin dnsname.Name) bool {
			_, closest, _ := dnsname.Closest(all, origin)
			return closest != d || origin == dnsname.Root
		})
	}
	if len(zones()) == 0 && block.Config.Handler("auto") == nil {
		return fmt.Errorf("no livezone, file, auto or secondary in this server block has a zone at or below %v that has a parent", d.zones)
	}
	sources := map[dnsname.Name]childside.Source{}
	for _, origin := range zones() {
		if found := block.Live(origin); found != nil {
			sources[origin] = t.liveSource(found, d.noPublish)
		}
	}
	t.fleet.Groups = append(t.fleet.Groups, childside.Group{Zones: zones, Gone: children.forget, Make: func(name dnsname.Name) *childside.Child {
		source, live := sources[name]
		if !live {
			source = stockSource(backends, name)
		}
		child := &childside.Child{
			Config: d.config, Name: name, Source: source, Resolver: block.Settings.Resolver(),
			Store: state, Now: block.Settings.Now, Turn: locks.of(name), Observe: observe,
		}
		child.Key = d.keys[name]
		children.watch(child)
		return child
	}})
	block.AdminAPI().Synced = func() []*childside.Child {
		return slices.DeleteFunc(t.fleet.Children(), func(child *childside.Child) bool { return child.Store != state })
	}
	return nil
}

func stockSource(backends host.Backends, name dnsname.Name) childside.Source {
	return childside.Source{Same: stock.SameVersion, View: func() zone.View {
		if match, found := backends.ZoneOf(name); found && match.Origin == name {
			return match.View
		}
		return nil
	}}
}

func (t *team) liveSource(found *host.Live, noPublish bool) childside.Source {
	z := found.Zone
	source := childside.Source{
		GateMoved: z.RecheckKeys,
		View: func() zone.View {
			if !z.Ready() {
				return nil
			}
			return z.Snapshot()
		},
		Signer: func() *[]dnskey.Public {
			status, signs := z.Signing()
			if !signs {
				return nil
			}
			var keys []dnskey.Public
			for _, key := range status.Keys {
				if key.ForParent {
					keys = append(keys, key.DNSKEY)
				}
			}
			return &keys
		},
	}
	if found.Config.Gate.Parent == nil {
		found.Config.Gate.Parent = gate{&t.fleet, z.Origin()}
	}
	if !noPublish && !found.Config.Mirrors() {
		found.Publish(pluginName, nil)
		source.Publish = func(records *zone.Snapshot) error { return z.Publish(pluginName, records) }
	}
	return source
}

// gate stands in for a child, which is made only once the server runs.
type gate struct {
	fleet *childside.Fleet
	name  dnsname.Name
}

// ParentDS implements rollover.ParentGate.
func (g gate) ParentDS() (ds []wire.Rdata, seen rollover.Seen, known bool) {
	if child := g.fleet.Child(g.name); child != nil {
		return child.ParentDS()
	}
	return nil, seen, false
}
