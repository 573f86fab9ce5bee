package parent

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
)

// positionTable has each zone's position.
const positionTable store.Table = "delegation-seen-at"

// position is the version of the zone that the stamps are from. Primary is empty with a webhook.
type position struct {
	Primary string `json:"primary"`
	SOA     []byte `json:"soa"`
}

func (l *Ledger) putPosition(at position) store.Write {
	return func(tx store.Tx) error { return store.PutJSON(tx, positionTable, l.prefix, at) }
}

func (l *Ledger) lastPosition() (last position, err error) {
	err = l.store.View(func(r store.Reader) (err error) {
		last, _, err = store.GetJSON[position](r, positionTable, l.prefix)
		return err
	})
	return last, err
}

func (p *Primary) client(l *Ledger) xfr.Client {
	return xfr.Client{Origin: l.origin, Dialer: p.Dialer, Drop: fromSigning}
}

func (l *Ledger) soaRecord(rdata wire.Rdata) *xfr.Record {
	return &xfr.Record{Name: l.origin, Type: dns.TypeSOA, Rdata: rdata}
}

func soaOf(snapshot *zone.Snapshot) wire.Rdata { return snapshot.Apex().Set(dns.TypeSOA).First() }

func (p *Primary) follow(ctx context.Context, l *Ledger) error {
	client := p.client(l)
	if last, ok := l.mirrored.(*Primary); ok && last.Peer.Addr == p.Peer.Addr {
		announced, err := client.Version(ctx, p.Peer)
		held := l.published.SOA().Serial
		// After a prerequisite has failed, the same serial does not prove the same content.
		if err != nil || announced.Serial == held && l.doubted.Load() != l.published {
			return err
		}
		if zone.SerialAfter(announced.Serial, held) {
			transfer, err := client.Fetch(ctx, p.Peer, l.soaRecord(soaOf(l.published)))
			if err == nil && p.takeTransfer(l, transfer) == nil {
				return nil
			}
		}
	}
	whole, err := client.Fetch(ctx, p.Peer, nil)
	if err != nil {
		return err
	}
	if l.published == nil {
		if start, since := p.missed(ctx, l, whole.Zone); start != nil {
			if _, err := p.take(l, start, nil); err != nil {
				return err
			}
			return p.takeTransfer(l, since)
		}
	}
	return p.takeTransfer(l, whole)
}

func (p *Primary) position(l *Ledger, snapshot *zone.Snapshot) store.Write {
	return l.putPosition(position{p.Peer.String(), []byte(soaOf(snapshot))})
}

func (p *Primary) take(l *Ledger, snapshot *zone.Snapshot, touched []dnsname.Name) (stored bool, err error) {
	stored, err = l.take(version{zone: snapshot, touched: touched, by: "the primary", mark: p.position(l, snapshot)})
	if err == nil {
		l.mirrored = p
	}
	return stored, err
}

// takeTransfer takes an incremental transfer version by version, so that a
// delegation which was removed and put back is seen to have been.
func (p *Primary) takeTransfer(l *Ledger, transfer *xfr.Transfer) (err error) {
	stored := false
	if transfer.Zone != nil {
		stored, err = p.take(l, transfer.Zone, nil)
	}
	for _, step := range transfer.Steps() {
		txn := l.published.Edit()
		txn.Put(l.origin, step.SOA.Set())
		if err = applyChanges(txn, step.Changes); err != nil {
			return err
		}
		touched, _ := txn.Touched() // nil if they are too many
		if stored, err = p.take(l, txn.Snapshot(), touched); err != nil {
			return err
		}
	}
	if err != nil || stored {
		return err
	}
	return l.store.Update(p.position(l, l.published))
}

func applyChanges(txn *zone.Txn, changes []xfr.Change) error {
	for _, change := range changes {
		set, err := change.Apply(txn.Get(change.Name, change.Kind()))
		if err != nil {
			return err
		}
		txn.Put(change.Name, set)
	}
	return nil
}

// missed returns the zone as it was when the server last looked, and all that
// has happened since. If the primary cannot tell, it returns nil, and only
// the difference between then and now is seen.
func (p *Primary) missed(ctx context.Context, l *Ledger, now *zone.Snapshot) (*zone.Snapshot, *xfr.Transfer) {
	last, err := l.lastPosition()
	soa := l.soaRecord(wire.Rdata(last.SOA))
	if err != nil || last.Primary != p.Peer.String() || !zone.SerialAfter(now.SOA().Serial, zone.ReadSOA(soa.Set()).Serial) {
		return nil, nil
	}
	since, err := p.client(l).Fetch(ctx, p.Peer, soa)
	if err != nil {
		return nil, nil
	}
	steps := since.Steps()
	reached := slices.IndexFunc(steps, func(step xfr.Step) bool { return step.SOA.Rdata == soaOf(now) })
	var undo []xfr.Change
	for _, step := range steps[:reached+1] {
		for _, change := range step.Changes {
			undo = append(undo, xfr.Change{Record: change.Record, Delete: !change.Delete})
		}
	}
	slices.Reverse(undo)
	txn := now.Edit()
	if txn.Put(l.origin, soa.Set()); reached < 0 || applyChanges(txn, undo) != nil {
		return nil, nil
	}
	return txn.Snapshot(), since
}
