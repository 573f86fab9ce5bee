package live

import (
	"context"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/structure"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
)

// replica is a zone as the follower of one configuration sees it.
type replica struct {
	*Zone
	// tenure ends when that configuration is replaced.
	tenure context.Context
}

// Held implements xfr.Replica.
func (r replica) Held() (held xfr.Held) {
	r.writing.Lock()
	defer r.writing.Unlock()
	if expires, ok := r.Expires(); ok {
		held.Expires = expires
	}
	if soa := r.head.apex.Set(dns.TypeSOA); r.head.Copy.Mode != noCopy {
		held.SOA = &xfr.Record{Name: r.origin, Type: dns.TypeSOA, TTL: soa.TTL, Rdata: soa.First()}
	}
	return held
}

// Confirm implements xfr.Replica.
func (r replica) Confirm(expires time.Time) {
	r.writing.Lock()
	defer r.writing.Unlock()
	if r.tenure.Err() != nil {
		return
	}
	if next := r.head; expires.Sub(time.UnixMilli(next.Copy.Expires)) > time.Until(expires)/expirySlack {
		next.Copy.Expires = expires.UnixMilli()
		if err := r.disk.commit(next, nil); err != nil {
			r.log.Errorf("Zone %s: cannot store its new expiry, so after a restart it expires early: %v", r.origin, err)
		} else {
			r.head = next
		}
	}
	r.setExpiry(expires.UnixMilli())
}

// Take implements xfr.Replica.
func (r replica) Take(transfer *xfr.Transfer, expires time.Time) error {
	report := zonecheck.Report{Limit: zonecheck.LogLimit}
	if transfer.Zone != nil {
		structure.Check(&report, transfer.Zone)
		report.DELEG(transfer.Zone)
		if err := report.Err(zonecheck.Error); err != nil {
			return err
		}
	}
	r.writing.Lock()
	defer r.writing.Unlock()
	if err := r.tenure.Err(); err != nil {
		return err
	}
	d, err := r.draftTransfer(transfer, &report)
	if err != nil {
		return err
	}
	d.head.File, d.head.Sources = "", nil
	d.head.Copy = copyState{Mode: d.config.copyMode(), Expires: expires.UnixMilli()}
	if err := r.commit(d); err != nil {
		return err
	}
	r.setExpiry(d.head.Copy.Expires)
	report.Log(r.log)
	if report.HasDELEG && !r.transfers.warnedDELEG {
		r.transfers.warnedDELEG = true
		r.warnIfUnaware()
	}
	if transfer.Zone != nil && transfer.Zone.Names().Len() > zone.MaxTracked {
		r.background.Go(debug.FreeOSMemory)
	}
	return nil
}

// draftTransfer drafts the version that a transfer leads to. The primary has the
// place that the file has otherwise: published records lie over its own.
func (z *Zone) draftTransfer(transfer *xfr.Transfer, report *zonecheck.Report) (*draft, error) {
	d := z.begin(z.config)
	d.mirrored = d.config.Mirrors()
	table, err := z.disk.loadOverrides()
	if err != nil {
		return nil, err
	}
	if transfer.Zone != nil {
		z.takeWhole(d, table, transfer.Zone)
	} else if err := d.takeChanges(table, transfer, report); err != nil {
		return nil, err
	}
	if err := d.publish(table); err != nil {
		return nil, err
	}
	if len(table.dirty) > 0 {
		d.writes = append(d.writes, z.disk.saveOverrides(table))
	}
	return d, d.checkPreSigned(table)
}

// takeWhole puts only the differences into the draft where it can, so that
// signatures stay and secondaries further on get an IXFR.
func (z *Zone) takeWhole(d *draft, table *overrides, whole *zone.Snapshot) {
	for s, row := range table.rows {
		if row.by == byChange { // from the zone's time as a primary
			table.remove(s)
		}
	}
	if !z.empty() && (!d.mirrored || d.head.Copy.Mode != noCopy) {
		(&merge{draft: d, zone: z, overrides: table, filed: whole}).run()
		return
	}
	d.txn, d.apex, d.references = z.Snapshot().Replace(whole), whole.Apex(), countReferences(whole)
	for host, count := range z.references {
		d.references[host] -= count
	}
}

func (d *draft) takeChanges(table *overrides, transfer *xfr.Transfer, report *zonecheck.Report) (err error) {
	if held := zone.ReadSOA(d.apex.Set(dns.TypeSOA)).Serial; d.head.Copy.Mode == noCopy || held != transfer.From {
		return fmt.Errorf("%w: it starts at serial %d", xfr.ErrMismatch, transfer.From)
	}
	touched := map[dnsname.Name]struct{}{}
	for _, change := range transfer.Changes {
		s := slot{change.Name, change.Kind()}
		row, overridden := table.rows[s]
		if !overridden {
			row.filed = d.get(s.name, s.kind)
		}
		if row.filed, err = change.Apply(row.filed); err != nil {
			return err
		}
		if overridden {
			table.set(s, row)
		} else {
			d.put(s.name, row.filed)
		}
		touched[s.name] = struct{}{}
	}
	d.put(d.txn.Origin(), transfer.SOA.Set())
	structure.CheckEdited(report, d.txn, slices.Collect(maps.Keys(touched)))
	return report.Err(zonecheck.Error)
}
