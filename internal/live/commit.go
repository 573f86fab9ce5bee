package live

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

var errStore = errors.New("cannot write to the store")

// draft is the next version in the making. It shows the zone as it was written:
// without derived records, and with the file's own serial.
type draft struct {
	config Config
	txn    *zone.Txn
	head   head
	apex   zone.Node
	// references is how this draft changes the zone's count of them.
	references references
	// writes go into the same transaction as the version.
	writes []store.Write
	// notes are logged as warnings once the version is in service.
	notes []string

	chores chores
	// mirrored is set for a transfer whose serial is kept.
	mirrored bool
}

// begin starts a draft. The caller holds z.writing.
func (z *Zone) begin(config Config) *draft {
	return &draft{config: config, txn: z.Snapshot().Edit(), head: z.head, apex: z.head.apex, references: references{}}
}

func (d *draft) node(name dnsname.Name) zone.Node {
	if name == d.txn.Origin() {
		return d.apex
	}
	return d.txn.Node(name).Underived()
}

func (d *draft) get(name dnsname.Name, kind zone.Kind) zone.RRset {
	if name == d.txn.Origin() {
		return d.apex.Get(kind)
	}
	if set := d.txn.Get(name, kind); !set.Derived {
		return set
	}
	return zone.RRset{Kind: kind}
}

func (d *draft) put(name dnsname.Name, set zone.RRset) {
	old := d.get(name, set.Kind)
	if old == set || d.config.discards(set.Type) {
		return
	}
	if set.Type == dns.TypeNS {
		d.references.Count(d.txn.Origin(), name, old, -1)
		d.references.Count(d.txn.Origin(), name, set, +1)
	}
	if name == d.txn.Origin() {
		d.apex = d.apex.With(set)
	}
	if set.Type != dns.TypeSOA { // setSerial puts it
		d.txn.Put(name, set)
	}
}

// preSigned reports whether someone else signed the zone, so that nothing in it,
// not even the serial, may change here.
func (d *draft) preSigned() bool {
	return d.config.Sign == nil && !d.apex.Get(zone.SignaturesOf(dns.TypeSOA)).Empty()
}

// setSerial gives the draft its SOA, and reports whether it differs from the
// version in service. The serial rises by one, or to the file's if that is later.
func (d *draft) setSerial(writtenBefore zone.Node) (changed bool) {
	soa, base := d.apex.Set(dns.TypeSOA), d.txn.Base()
	written, served := zone.ReadSOA(soa).Serial, base.SOA().Serial
	raised := written != zone.ReadSOA(writtenBefore.Set(dns.TypeSOA)).Serial && zone.SerialAfter(written, served)
	asWritten := raised || d.mirrored || d.preSigned() || base.Names().Len() == 0
	if !asWritten {
		soa = zone.WithSerial(soa, served)
	}
	d.txn.Put(d.txn.Origin(), soa)
	if diff, tracked := d.txn.Diff(); tracked && len(diff) == 0 {
		return false
	}
	if !asWritten {
		d.txn.Put(d.txn.Origin(), zone.WithSerial(soa, served+1))
	}
	return true
}

// commit stores a draft and then puts it into service. If it fails, the zone is
// as it was. The caller holds z.writing.
func (z *Zone) commit(d *draft) error {
	if z.life.Err() != nil {
		return ErrClosed
	}
	if z.role.following {
		return store.ErrNotLeader
	}
	if z.role.unfit != nil {
		return z.role.unfit
	}
	edited := d.setSerial(z.head.apex)
	changed, err := z.derive(d, d.skipSerials() || edited)
	if err != nil {
		return err
	}
	d.head.apex = d.apex
	history, next := z.history, z.Snapshot()
	if changed {
		next = d.txn.Snapshot()
		if history, err = z.record(d, next); err != nil {
			return fmt.Errorf("%w: %w", errStore, err)
		}
	}
	if changed || len(d.writes) > 0 || !d.head.sameInput(z.head) {
		if err := z.disk.commit(d.head, d.writes); err != nil {
			return fmt.Errorf("%w: %w", errStore, err)
		}
	}

	z.head, z.history = d.head, history
	z.references.Add(d.references)
	for _, note := range d.notes {
		z.log.Warningf("Zone %s: %s", z.origin, note)
	}
	if changed {
		if d.head.derived.stored.Keys.Stranded {
			z.withholdKeys()
		}
		z.current.Store(next)
		z.observer.Serving(next)
		z.checkpointIfDue()
	}
	z.announce(d)
	return nil
}

// record adds to a draft the writes that store it as the next version: a step
// in the journal if it can be, else a checkpoint. It returns the new history.
func (z *Zone) record(d *draft, next *zone.Snapshot) ([]step, error) {
	d.head.Version++
	from, to := d.txn.Base().SOA().Serial, next.SOA().Serial
	first := d.txn.Base().Names().Len() == 0
	if diff, tracked := d.txn.Diff(); tracked && !first && zone.SerialAfter(to, from) {
		entry := diff.Append(nil)
		d.head.JournalBytes += int64(len(entry))
		d.head.ReplayBytes += int64(len(entry))
		d.writes = append(d.writes, z.disk.putStep(d.head.Version, entry))
		return z.trim(d, append(z.history, step{version: d.head.Version, from: from, size: int64(len(entry))})), nil
	}
	if !first && !zone.SerialAfter(to, from) {
		d.notes = append(d.notes, fmt.Sprintf("its content changed, but serial %d is not after %d: secondaries will not follow", to, from))
	}
	saved, err := z.disk.writeCheckpoint(z.life, d.head.Version, next)
	d.head.Checkpoint, d.head.JournalBytes, d.head.ReplayBytes = saved, 0, 0
	d.writes = append(d.writes, z.disk.dropCheckpointsBefore(saved.Version), z.disk.dropStepsThrough(saved.Version))
	return nil, err
}

// trim drops the oldest steps that are over the limit and that no restart needs.
func (z *Zone) trim(d *draft, history []step) []step {
	dropped := 0
	for ; dropped < len(history); dropped++ {
		if d.head.JournalBytes <= d.config.JournalBytes || history[dropped].version > d.head.Checkpoint.Version {
			break
		}
		d.head.JournalBytes -= history[dropped].size
	}
	if dropped > 0 {
		d.writes = append(d.writes, z.disk.dropStepsThrough(history[dropped-1].version))
	}
	return history[dropped:]
}

// minReplay is how much journal is never worth a checkpoint.
const minReplay = 1 << 20

// checkpointIfDue starts a checkpoint once the journal since the last is half
// its size, which spreads the cost over the changes and bounds a restart.
func (z *Zone) checkpointIfDue() {
	if z.checkpointing || z.head.ReplayBytes < max(minReplay, z.head.Checkpoint.Bytes/2) {
		return
	}
	z.checkpointing = true
	version, snapshot := z.head.Version, z.Snapshot()
	z.background.Go(func() {
		saved, err := z.disk.writeCheckpoint(z.life, version, snapshot)
		z.writing.Lock()
		defer z.writing.Unlock()
		z.checkpointing = false
		if z.role.following {
			return
		}
		if err == nil {
			err = z.adopt(saved)
		}
		if err != nil && z.life.Err() == nil {
			z.log.Errorf("Zone %s: cannot write a checkpoint, so the journal grows: %v", z.origin, err)
		}
	})
}

// adopt makes restarts begin at a checkpoint, unless a later one was written meanwhile.
func (z *Zone) adopt(saved checkpoint) error {
	d := z.begin(z.config)
	if saved.Version > d.head.Checkpoint.Version {
		d.head.Checkpoint, d.head.ReplayBytes = saved, 0
		for _, later := range slices.Backward(z.history) {
			if later.version <= saved.Version {
				break
			}
			d.head.ReplayBytes += later.size
		}
	}
	d.writes = append(d.writes, z.disk.dropCheckpointsBefore(d.head.Checkpoint.Version))
	history := z.trim(d, z.history)
	if err := z.disk.commit(d.head, d.writes); err != nil {
		return err
	}
	z.head, z.history = d.head, history
	return nil
}
