package live

import (
	"errors"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

const transferBatch = 500

// Transfer yields, in batches, the answer to a transfer request from a
// secondary that has serial; zero asks for the whole zone. That is the changes
// since, if the journal has them (RFC 1995), and else the whole zone. It waits
// for no writer, and yields nothing while the zone is not Ready.
func (z *Zone) Transfer(serial uint32) iter.Seq[[]dns.RR] {
	if !z.Ready() {
		return func(func([]dns.RR) bool) {}
	}
	served, kind := z.Snapshot(), Whole
	batches := served.Transfer(serial)
	switch own := served.SOA().Serial; {
	case serial == 0:
	case serial == own || zone.SerialAfter(serial, own):
		return batches
	default:
		steps, err := z.disk.stepsSince(serial, z.transfers.journalBytes.Load())
		// A step can be read a moment before it is known to be on disk.
		steps = slices.DeleteFunc(steps, func(step zone.Diff) bool { return !zone.SerialAfter(own, serialBefore(step)) })
		if err != nil {
			z.log.Errorf("Zone %s: cannot read the journal, so the whole zone is sent: %v", z.origin, err)
		} else if len(steps) > 0 {
			batches, kind = z.incremental(steps), Incremental
		}
	}
	if observer, ok := z.observer.(TransferObserver); ok {
		observer.Offered(kind)
	}
	return batches
}

// TransferKind tells the two forms of a transfer apart.
type TransferKind string

// The forms of a transfer.
const (
	Whole       TransferKind = "axfr"
	Incremental TransferKind = "ixfr"
)

// stepsSince returns the journal from a serial to its end, or nil if it does not
// go back so far within limit. It ends at the stored version, which is in
// service or about to be.
func (d disk) stepsSince(serial uint32, limit int64) (steps []zone.Diff, err error) {
	err = d.store.View(func(r store.Reader) error {
		h, _, err := store.GetJSON[head](r, headTable, d.prefix())
		var latestFirst []zone.Diff
		for version := h.Version; err == nil && version > 0; version-- {
			entry, found, err := r.Get(journalTable, d.key(version))
			if limit -= int64(len(entry)); err != nil || !found || limit < 0 {
				return err
			}
			diff, err := zone.DecodeDiff(entry)
			if err != nil {
				return err
			}
			if !slices.ContainsFunc(diff, editsSOA) {
				return errors.New("a step has no SOA")
			}
			latestFirst = append(latestFirst, diff)
			if from := serialBefore(diff); !zone.SerialAfter(from, serial) {
				if from == serial {
					slices.Reverse(latestFirst)
					steps = latestFirst
				}
				break
			}
		}
		return err
	})
	return steps, err
}

func editsSOA(edit zone.Edit) bool { return edit.Old.Type == dns.TypeSOA }

// incremental yields steps in the form of RFC 1995 section 4.
func (z *Zone) incremental(steps []zone.Diff) iter.Seq[[]dns.RR] {
	soaOf := func(diff zone.Diff) zone.Edit { return diff[slices.IndexFunc(diff, editsSOA)] }
	return func(yield func([]dns.RR) bool) {
		origin, last := z.origin.String(), soaOf(steps[len(steps)-1]).New
		batch := last.AppendRecords(nil, origin)
		for _, diff := range steps {
			for _, side := range []func(zone.Edit) zone.RRset{deleted, added} {
				batch = side(soaOf(diff)).AppendRecords(batch, origin)
				for _, edit := range diff {
					if set := side(edit); !editsSOA(edit) && !set.Empty() {
						batch = set.AppendRecords(batch, edit.Name.String())
					}
					if len(batch) >= transferBatch {
						if !yield(batch) {
							return
						}
						batch = nil
					}
				}
			}
		}
		yield(last.AppendRecords(batch, origin))
	}
}

func deleted(edit zone.Edit) zone.RRset { return difference(edit.Old, edit.New) }

func added(edit zone.Edit) zone.RRset { return difference(edit.New, edit.Old) }

// difference returns the records of a that b lacks. With another TTL, that is all.
func difference(a, b zone.RRset) zone.RRset {
	if a.TTL != b.TTL || b.Empty() {
		return a
	}
	return zone.NewRRset(a.Kind, a.TTL, slices.DeleteFunc(slices.Collect(a.All()), b.Contains)...)
}
