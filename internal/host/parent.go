package host

import (
	"fmt"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/livecheck"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/store"
)

// Offerer is a plugin with services for a zone's children, which dsync announces.
type Offerer interface {
	// Offers is for the Link stage and later.
	Offers(origin dnsname.Name) []announce.Offer
	// Announced tells the plugin, in the Link stage, the name that it goes by.
	Announced(origin, target dnsname.Name)
}

// Changes is what the `zonecut` directive says about accepted changes.
type Changes struct {
	parent.Review
}

type (
	parentKey struct {
		block  *Block
		origin dnsname.Name
	}
	ledgerKey struct {
		store  store.Store
		origin dnsname.Name
	}
)

// Parent returns the block's one keeper of a zone's delegations, for a plugin
// that proposes changes. It is for the Link stage.
func (b *Block) Parent(origin dnsname.Name, pluginName string) (*parent.Parent, error) {
	p := Once(b, parentKey{b, origin}, func() *parent.Parent { return new(parent.Parent) })
	if p.Ledger != nil {
		return p, nil
	}
	if b.Settings.Checks == ChecksLive {
		p.Checker = &livecheck.Checker{Prober: b.Prober()}
	}
	state, err := b.Store()
	if err != nil {
		return nil, err
	}
	p.Ledger, err = Share(b, ledgerKey{state, origin}, func() (*parent.Ledger, error) { return parent.OpenLedger(state, origin) })
	if err != nil {
		return nil, err
	}
	b.Admin(origin).Parent = p
	p.Policy, p.Review, p.Now = b.Settings.Policy, b.Settings.Changes.Review, b.Settings.Now
	p.Target, err = b.target(p, pluginName)
	return p, err
}

func (b *Block) target(p *parent.Parent, pluginName string) (parent.Target, error) {
	origin := p.Origin()
	found := b.Live(origin)
	if found == nil {
		return nil, fmt.Errorf("no plugin in this server block can change the zone %s: serve it with `livezone`", origin)
	}
	// Whatever else signs the zone would not follow its changes.
	if b.ZonesOf("sign", 1).Matches(origin.String()) == origin.String() {
		return nil, fmt.Errorf("`sign` signs the file of %s, and would miss every change: use `livezone FILE { sign }`", origin)
	}
	found.Config.Writers = append(found.Config.Writers, pluginName)
	return parent.Live{Zone: found.Zone}, nil
}
