package host

import (
	"context"
	"fmt"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/livecheck"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/webhook"
	"github.com/zonecut/zonecut/internal/zone"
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
	// At most one of these is set; with neither, changes go into the block's live zone.
	Primary *parent.Primary
	Webhook *Webhook
}

// Webhook is where and how changes are posted.
type Webhook struct {
	webhook.Endpoint
	parent.Delivery
}

// destination tells one place that changes can go from another.
func (c Changes) destination() string {
	switch {
	case c.Primary != nil:
		return "the primary " + c.Primary.Peer.String()
	case c.Webhook != nil:
		return "the webhook " + c.Webhook.URL.String()
	}
	return "the live zone"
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
	p.Ledger, err = Share(b, ledgerKey{state, origin}, func() (*parent.Ledger, error) {
		return parent.OpenLedger(state, origin, log, b.Settings.Now)
	})
	if err != nil {
		return nil, err
	}
	b.Admin(origin).Parent = p
	p.Policy, p.Review, p.Now = b.Settings.Policy, b.Settings.Changes.Review, b.Settings.Now
	changes := b.Settings.Changes
	if first := Once(b, ledgerKey{state, origin}, changes.destination); first != changes.destination() {
		return nil, fmt.Errorf("another server block with this state folder sends the changes of %s elsewhere", origin)
	}
	switch {
	case changes.Primary != nil:
		p.Target = b.toPrimary(p.Ledger, *changes.Primary)
	case changes.Webhook != nil:
		p.Target, err = b.toWebhook(p.Ledger, changes.Webhook, pluginName)
	default:
		p.Target, err = b.toLive(origin, pluginName)
	}
	if err != nil {
		return nil, err
	}
	if found := b.Live(origin); found != nil && p.Remote() {
		found.Config.Provisioned = true
	}
	b.Go(func(ctx context.Context) { ledgers.report(ctx, p.Ledger) })
	if err := p.CheckTarget(); err != nil {
		return nil, err
	}
	return p, b.Hold(p.Ledger)
}

func (b *Block) toPrimary(ledger *parent.Ledger, target parent.Primary) parent.Target {
	target.Dialer = b.Settings.Network.Dialer
	b.copies()[ledger.Origin()] = ledger
	b.Lead(func(ctx context.Context) { target.Run(ctx, ledger) })
	return &target
}

func (b *Block) toWebhook(ledger *parent.Ledger, config *Webhook, pluginName string) (parent.Target, error) {
	origin, backends := ledger.Origin(), b.Backends()
	client := webhook.NewClient(config.Endpoint, b.Settings.Network.Dialer)
	target := &parent.Webhook{Delivery: config.Delivery, Poster: client, Zone: func() zone.View {
		if match, found := backends.ZoneOf(origin); found && match.Origin == origin {
			return match.View
		}
		return nil
	}}
	// `auto` may find the zone's file later.
	if match, found := backends.ZoneOf(origin); (!found || match.Origin != origin) && b.Config.Handler("auto") == nil {
		return nil, fmt.Errorf("with a webhook, %s reads the present delegations from this server block, which does not serve %s: "+
			"add `livezone`, as a secondary or from a file, or `file` or `secondary`", pluginName, origin)
	}
	b.Lead(func(ctx context.Context) {
		defer client.Close()
		target.Run(ctx, ledger)
	})
	return target, nil
}

func (b *Block) toLive(origin dnsname.Name, pluginName string) (parent.Target, error) {
	found := b.Live(origin)
	if found == nil {
		return nil, fmt.Errorf("no plugin in this server block can change the zone %s: serve it with `livezone`, "+
			"or name a `primary` or `webhook` in the zonecut directive", origin)
	}
	// Whatever else signs the zone would not follow its changes.
	if b.ZonesOf("sign", 1).Matches(origin.String()) == origin.String() {
		return nil, fmt.Errorf("`sign` signs the file of %s, and would miss every change: use `livezone FILE { sign }`", origin)
	}
	found.Config.Writers = append(found.Config.Writers, pluginName)
	return parent.Live{Zone: found.Zone}, nil
}
