package hsync

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/zone"
)

// publish finds the closest live zone that holds the identity, in any server block.
func (l *links) publish() error {
	for name := l.Identity(); l.home == nil && name != dnsname.Root; name = name.Parent() {
		for _, block := range slices.Insert(slices.Clone(l.block.Blocks()), 0, l.block) {
			if l.home = block.Live(name); l.home != nil {
				if block.Replica() != l.block.Replica() {
					return fmt.Errorf("with `etcd`, the agent and the zone %s of its identity need the same state folder", name)
				}
				break
			}
		}
	}
	if l.home == nil || l.home.Config.Sign == nil {
		return fmt.Errorf("the identity %s must lie in a `livezone` of this Corefile that has `sign`: peers believe only what validates", l.Identity())
	}
	records, err := l.Records(l.home.Zone.Origin())
	l.home.Publish(l.publisher(byIdentity), records)
	l.home.Publish(l.publisher(byContributions), nil)
	return err
}

// publisher tells apart the agents whose identities lie in one zone.
func (l *links) publisher(kind live.Publisher) live.Publisher {
	return kind + " " + live.Publisher(strconv.Quote(l.Identity().String()))
}

// contribute says which DNSKEY, CDS and NS records of a zone are this provider's
// own, for its identity's zone (section 11.2). With none, the zone is withdrawn.
// It does not wait, and the same again costs nothing.
func (l *links) contribute(origin dnsname.Name, sets ...zone.RRset) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.Equal(l.byZone[origin], sets) {
		return
	}
	if l.byZone[origin] = sets; len(sets) == 0 {
		delete(l.byZone, origin)
	}
	l.contributed.Raise()
}

func (l *links) publishContributions(ctx context.Context) {
	l.contributed.Raise() // what an earlier run published may be out of date
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.contributed:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(contributionGap):
		}
		l.mu.Lock()
		byZone := maps.Clone(l.byZone)
		l.mu.Unlock()
		records := peering.Contributions(l.home.Zone.Origin(), l.Identity(), byZone)
		if err := l.home.Zone.Publish(l.publisher(byContributions), records); err != nil {
			log.Errorf("Agent %s cannot publish its contributions: %v", l.Identity(), err)
		}
	}
}
