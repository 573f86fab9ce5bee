package host

import (
	"errors"
	"fmt"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
)

// Offerer is a plugin with services for a zone's children, which dsync announces.
type Offerer interface {
	// Offers is for the Link stage and later.
	Offers(origin dnsname.Name) []announce.Offer
	// Announced tells the plugin, in the Link stage, the name that it goes by.
	Announced(origin, target dnsname.Name)
}

// Parent returns the keeper of a zone's delegations, for a plugin that proposes
// changes. It is for the Link stage.
func (b *Block) Parent(origin dnsname.Name, pluginName string) (*parent.Parent, error) {
	if b.Settings.Checks == ChecksLive {
		return nil, errors.New("this build cannot check a child's servers; set `zonecut { checks local }`")
	}
	found := b.Live(origin)
	if found == nil {
		return nil, fmt.Errorf("no plugin in this server block can change the zone %s: serve it with `livezone`", origin)
	}
	// Whatever else signs the zone would not follow its changes.
	if b.ZonesOf("sign", 1).Matches(origin.String()) == origin.String() {
		return nil, fmt.Errorf("`sign` signs the file of %s, and would miss every change: use `livezone FILE { sign }`", origin)
	}
	found.Config.Writers = append(found.Config.Writers, pluginName)
	return &parent.Parent{Zone: found.Zone, Policy: b.Settings.Policy, Now: b.Settings.Now}, nil
}
