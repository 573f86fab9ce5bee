package dsync

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zone"
)

// announcer is one use of the directive. Its records go into a live zone, or
// are a zone of their own, or lie over a stock backend's zone.
type announcer struct {
	where string
	// origin is the zone that the records are in: the parent, or its _dsync child.
	origin      dnsname.Name
	written     *announce.Announcement
	target      dnsname.Name // the root if there is none
	scanTarget  dnsname.Name // likewise
	nameServers []dnsname.Name
	table       string
	reload      time.Duration
	now         func() time.Time

	// contacted are the targets that children send to.
	contacted []dnsname.Name

	live     *live.Zone
	backends host.Backends
	records  atomic.Pointer[zone.Snapshot]
	stamp    watch.Stamp
	changed  host.Signal
	// withheld is set while the backend's zone is signed.
	withheld atomic.Bool
}

func (a *announcer) ownZone() bool { return a.origin != a.written.Parent }

func (a *announcer) link(block *host.Block) error {
	if err := a.derive(block); err != nil {
		return err
	}
	records, outside, err := a.build()
	if err != nil {
		return err
	}
	a.records.Store(records)
	a.backends = block.Backends()
	found := block.Live(a.origin)
	switch {
	case found != nil && a.ownZone():
		return fmt.Errorf("%s is a zone of dsync's own, and of livezone", a.origin)
	case found != nil:
		if other := found.Config.Published[pluginName]; other != nil {
			for range zone.Differences(other.Names(), records.Names()) {
				return fmt.Errorf("another server block announces something else in the live zone %s; one dsync serves both", a.origin)
			}
		}
		a.live = found.Zone
		found.Publish(pluginName, records)
	case a.ownZone():
		block.NotifyOn(a.changed, a.origin)
	default:
		block.At(a.where, host.Load, pluginName, func() error { return a.checkBackend(block) })
	}
	block.Go(func(ctx context.Context) {
		a.review(outside)
		a.followTable(ctx)
	})
	return nil
}

// build reads the table, and makes the records.
func (a *announcer) build() (records *zone.Snapshot, outside []dns.RR, err error) {
	whole := a.written
	if a.table != "" {
		a.stamp = watch.Take(a.table)
		if whole, err = whole.WithTable(a.table); err != nil {
			return nil, nil, err
		}
	}
	a.contacted = whole.Contacted()
	if records, outside, err = whole.Records(a.origin); err == nil && a.ownZone() {
		records, err = a.withApex(records)
	}
	return records, outside, err
}

// withApex makes a zone of the records. Its serial is the time, which needs no state.
func (a *announcer) withApex(records *zone.Snapshot) (*zone.Snapshot, error) {
	serial := uint32(a.now().Unix())
	if last := a.records.Load(); last != nil && !zone.SerialAfter(serial, last.SOA().Serial) {
		serial = last.SOA().Serial + 1
	}
	header := func(rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: a.origin.String(), Rrtype: rrtype, Class: dns.ClassINET, Ttl: a.written.TTL}
	}
	apex := zone.NewBuilder(a.origin)
	mailbox, err := a.written.Parent.Child("hostmaster")
	err = errors.Join(err, apex.AddRecord(&dns.SOA{
		Hdr: header(dns.TypeSOA), Ns: a.nameServers[0].String(), Mbox: mailbox.String(),
		Serial: serial, Refresh: 3600, Retry: 600, Expire: 14 * 86400, Minttl: min(a.written.TTL, 300),
	}))
	for _, server := range a.nameServers {
		err = errors.Join(err, apex.AddRecord(&dns.NS{Hdr: header(dns.TypeNS), Ns: server.String()}))
	}
	txn := records.Edit()
	for set := range apex.Snapshot().Apex().Sets() {
		txn.Put(a.origin, set)
	}
	return txn.Snapshot(), err
}

func (a *announcer) errSigned() error {
	return fmt.Errorf("the zone %s is signed, and these records would not be. Serve it with `livezone FILE { sign }`; "+
		"or serve it unsigned under `dnssec`; or write the records into the zone before it is signed; "+
		"or delegate %s and give dsync a server block for it", a.origin, a.written.Root())
}

// checkBackend makes sure that the records can lie over a stock backend's zone.
func (a *announcer) checkBackend(block *host.Block) error {
	match, found := a.backends.ZoneOf(a.origin)
	switch {
	case !found || match.Origin != a.origin:
		return fmt.Errorf("no livezone, file, auto or secondary in this server block has the zone %s; "+
			"to announce beside another backend, delegate %s and give dsync a server block for it", a.origin, a.written.Root())
	case match.View != nil && zone.Signed(match.View), block.ZonesOf("sign", 1).Matches(a.origin.String()) == a.origin.String():
		return a.errSigned()
	case block.Config.Handler("transfer") != nil:
		log.Warningf("%s: over %s the records are not in transfers of %s; its secondaries need them too, or use livezone",
			a.where, match.Backend.Name(), a.origin)
	}
	return nil
}

// view returns the zone as it is served with the records, or nil.
func (a *announcer) view() zone.View {
	if a.ownZone() {
		return a.records.Load()
	}
	match, found := a.backends.ZoneOf(a.origin)
	switch {
	case !found || match.Origin != a.origin || match.View == nil:
		return nil
	case a.live != nil:
		return match.View
	}
	// A reload or a transfer can bring signatures at any time.
	signed := zone.Signed(match.View)
	if a.withheld.Swap(signed) != signed && signed {
		log.Errorf("%s: nothing is announced: %v", a.where, a.errSigned())
	}
	if signed {
		return nil
	}
	return zone.Overlay{View: match.View, Top: a.records.Load()}
}

// review warns of what the operator still has to do for children to get through.
func (a *announcer) review(outside []dns.RR) {
	for _, record := range outside {
		log.Warningf("%s: this record is outside %s, so publish it in its own zone: %s", a.where, a.origin, delegation.Line(record))
	}
	view := a.view()
	if view == nil {
		return
	}
	if _, delegated := zone.CutAt(view, a.written.Root()); delegated {
		log.Warningf("%s: %s is delegated, so nothing is announced here; give dsync a server block for it", a.where, a.written.Root())
	}
	for _, target := range a.contacted {
		if target.Within(a.origin) {
			a.reviewTarget(view, target)
		}
	}
}

func (a *announcer) reviewTarget(view zone.View, target dnsname.Name) {
	if cut, delegated := zone.CutAt(view, target); delegated {
		log.Warningf("%s: %s is delegated, so the records of %s are not served here", a.where, cut.Name(), target)
	} else if owner, found := view.Find(target); !found || !owner.Has(dns.TypeA) && !owner.Has(dns.TypeAAAA) {
		log.Warningf("%s: the target %s has no address; give one after `target` or `address`, or in the zone", a.where, target)
	}
}

func (a *announcer) followTable(ctx context.Context) {
	a.setMetrics(nil)
	a.changed.Raise()
	if a.table == "" {
		return
	}
	var settler watch.Settler
	watch.Every(ctx, a.reload, func() {
		if !settler.Edited(a.stamp, watch.Take(a.table)) {
			return
		}
		records, _, err := a.build()
		if err == nil && a.live != nil {
			err = a.live.Publish(pluginName, records)
		}
		if err != nil {
			log.Errorf("Zone %s: the last good table stays in service, because: %v", a.origin, err)
		} else {
			a.records.Store(records)
			a.changed.Raise()
			log.Infof("Zone %s: loaded %s", a.origin, a.table)
		}
		a.setMetrics(err)
	})
}
