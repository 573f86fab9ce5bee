package live

import (
	"fmt"
	"maps"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
)

// Publish replaces the records that a plugin adds to the zone. Each of its
// RRsets takes the place of the file's, which comes back when it is withdrawn.
// It lasts until the next Config, and reads all overrides, so it is no hot path.
func (z *Zone) Publish(by Publisher, records *zone.Snapshot) error {
	z.writing.Lock()
	defer z.writing.Unlock()
	config := z.config
	if _, declared := config.Published[by]; !declared {
		return fmt.Errorf("%s does not publish in the zone %s", by, z.origin)
	}
	config.Published = maps.Clone(config.Published)
	config.Published[by] = records
	if declared := &z.role.declared; declared.Published[by] != nil {
		// These come from the configuration, so every replica has them for its own term.
		declared.Published = maps.Clone(declared.Published)
		if declared.Published[by] = records; z.role.following || z.role.unfit != nil {
			z.config = config
			return nil
		}
	}
	return z.apply(config, fileEdit{stamp: z.stamp})
}

// publish makes the draft hold just the published records of its config.
func (d *draft) publish(table *overrides) error {
	if !d.apex.Has(dns.TypeSOA) {
		return nil // a secondary that has no copy yet
	}
	wanted := map[slot]struct{}{}
	for by, records := range d.config.Published {
		if records == nil {
			continue
		}
		for node := range records.Names().All() {
			// A plugin's own NS RRset makes a cut, but does not stand in its own way.
			ownCut := node.Has(dns.TypeNS) && table.rows[slot{node.Name(), zone.Of(dns.TypeNS)}].by == by
			if cut, delegated := zone.CutAt(d.txn, node.Name()); delegated && (!ownCut || cut.Name() != node.Name()) {
				d.note(fmt.Sprintf("%s cannot publish %s here, because %s is delegated", by, node.Name(), cut.Name()))
				continue
			}
			if d.node(node.Name()).Has(dns.TypeCNAME) {
				return fmt.Errorf("%s cannot publish records at %s, which is a CNAME", by, node.Name())
			}
			for set := range node.Sets() {
				s := slot{node.Name(), set.Kind}
				wanted[s] = struct{}{}
				d.publishSet(table, by, s, set)
			}
		}
	}
	for s, row := range table.rows {
		records, declared := d.config.Published[row.by]
		if _, kept := wanted[s]; !kept && row.by != byChange && (!declared || records != nil) {
			d.put(s.name, row.filed)
			table.remove(s)
		}
	}
	return nil
}

func (d *draft) publishSet(table *overrides, by Publisher, s slot, set zone.RRset) {
	row, known := table.rows[s]
	if !known {
		row.filed = d.get(s.name, s.kind)
	}
	table.set(s, override{by: by, filed: row.filed})
	if _, fresh := table.dirty[s]; fresh && !row.filed.Empty() && !row.filed.SameRecords(set) {
		d.note(fmt.Sprintf("%s's records take the place of the file's at %s %s", by, s.name, s.kind))
	}
	d.put(s.name, set)
}
