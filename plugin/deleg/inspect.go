package deleg

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/stock"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/internal/zoneview"
)

const inspectEvery = time.Second

// inspector checks each version of the stock backends' zones, which do not say
// when they reload. livezone checks its own.
type inspector struct {
	deleg *Deleg
	seen  map[dnsname.Name]zoneview.View
}

func newInspector(d *Deleg) *inspector { return &inspector{deleg: d} }

func (i *inspector) follow(ctx context.Context) {
	// A running server cannot refuse; inspect has logged the findings.
	watch.Every(ctx, inspectEvery, func() { _ = i.inspect() })
}

// inspect reports on the versions that are new, and returns an error for those
// whose referrals would not validate.
func (i *inspector) inspect() (err error) {
	now := map[dnsname.Name]zoneview.View{}
	for _, backend := range i.deleg.backends {
		if _, isStock := backend.(*stock.Backend); !isStock {
			continue
		}
		for _, origin := range backend.Origins() {
			found, view, _ := backend.ZoneOf(origin)
			if view == nil || found != origin || now[origin] != nil || !i.deleg.covers(origin) {
				continue
			}
			if now[origin] = view; !stock.SameVersion(view, i.seen[origin]) {
				err = errors.Join(err, check(view))
			}
		}
	}
	i.seen = now
	return err
}

func check(view zoneview.View) error {
	report := zonecheck.Report{Limit: zonecheck.LogLimit}
	report.DELEG(view)
	report.Log(log)
	if zoneview.Signed(view) && !stock.Canonical() {
		log.Warningf("Before CoreDNS 1.15, file, auto and secondary sort a-b before a, so that NXDOMAIN for such names in %s "+
			"may not validate, with or without deleg. livezone sorts them right", view.Origin())
	}
	findingsGauge.WithLabelValues(view.Origin().String()).Set(float64(report.Count(zonecheck.Warning)))
	if err := report.Err(zonecheck.Bogus); err != nil {
		return fmt.Errorf("referrals from %s would not validate: %w", view.Origin(), err)
	}
	return nil
}
