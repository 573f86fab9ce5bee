package host

import (
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host/base"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/zone"
)

// LiveBackend is a Backend whose zones can change while they are served.
type LiveBackend interface {
	base.DELEGHolder
	// Live returns nil unless the backend has this very zone.
	Live(origin dnsname.Name) *Live
}

// Live is a live zone, and the configuration that it is about to get. In the
// Link stage other plugins add to that what they need.
type Live struct {
	Zone   *live.Zone
	Config live.Config
}

// Publish has the zone hold a plugin's records. With nil, those that the plugin
// published last stay until it calls the zone's Publish.
func (l *Live) Publish(by live.Publisher, records *zone.Snapshot) {
	if l.Config.Published == nil {
		l.Config.Published = map[live.Publisher]*zone.Snapshot{}
	}
	l.Config.Published[by] = records
}

// Live returns the block's live zone of this name, or nil.
func (b *Block) Live(origin dnsname.Name) *Live {
	for _, backend := range Find[LiveBackend](b) {
		if found := backend.Live(origin); found != nil {
			return found
		}
	}
	return nil
}
