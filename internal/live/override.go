package live

import (
	"errors"
	"maps"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

// overrideTable has a row for each RRset that is not served as the zone file has
// it. Together with the zone that gives the file as it was last merged, which is
// what an edit is compared with; no second copy is kept.
const overrideTable store.Table = "zone-override"

// Publisher names a plugin that adds records of its own to a zone.
type Publisher string

// byChange stands for a publisher where Change made the difference.
const byChange Publisher = ""

type slot struct {
	name dnsname.Name
	kind zone.Kind
}

type override struct {
	by    Publisher
	filed zone.RRset // what the file has there; empty if nothing
}

func (d disk) slotKey(s slot) string {
	return d.prefix() + store.NameKey(s.name) + string([]byte{byte(s.kind.Type >> 8), byte(s.kind.Type)})
}

func (o override) encode() []byte { return append(zone.AppendRRset(nil, o.filed), o.by...) }

func decodeOverride(value string) (override, error) {
	filed, by, err := zone.CutRRset(value)
	return override{by: Publisher(by), filed: filed}, err
}

// noteChanges keeps the overrides true to edits that did not come from the file.
func (d disk) noteChanges(edits zone.Diff) store.Write {
	return func(tx store.Tx) error {
		for _, edit := range edits {
			if err := d.noteChange(tx, edit); err != nil {
				return err
			}
		}
		return nil
	}
}

func (d disk) noteChange(tx store.Tx, edit zone.Edit) error {
	key := d.slotKey(slot{edit.Name, edit.New.Kind})
	value, found, err := tx.Get(overrideTable, key)
	if err != nil {
		return err
	}
	if !found {
		return tx.Put(overrideTable, key, override{by: byChange, filed: edit.Old}.encode())
	}
	known, err := decodeOverride(value)
	if err != nil || known.filed != edit.New {
		return err
	}
	return tx.Delete(overrideTable, key)
}

// overrides is the table in memory, for the length of one merge.
type overrides struct {
	rows  map[slot]override
	dirty map[slot]struct{}
}

func (d disk) loadOverrides() (*overrides, error) {
	table := &overrides{rows: map[slot]override{}, dirty: map[slot]struct{}{}}
	var failure error
	err := d.store.View(func(r store.Reader) error {
		return r.Scan(overrideTable, d.prefix(), "", func(key, value string) bool {
			var row override
			row, failure = decodeOverride(value)
			name := dnsname.Name(key[len(d.prefix()) : len(key)-3]) // less its end mark and the type
			table.rows[slot{name, row.filed.Kind}] = row
			return failure == nil
		})
	})
	return table, errors.Join(err, failure)
}

func (o *overrides) set(s slot, row override) {
	if known, found := o.rows[s]; !found || known != row {
		o.rows[s], o.dirty[s] = row, struct{}{}
	}
}

func (o *overrides) remove(s slot) {
	delete(o.rows, s)
	o.dirty[s] = struct{}{}
}

func (d disk) saveOverrides(table *overrides) store.Write {
	return func(tx store.Tx) error {
		// bbolt splits pages only at the end, so keys out of order cost O(n) each.
		slots := make(map[string]slot, len(table.dirty))
		for s := range table.dirty {
			slots[d.slotKey(s)] = s
		}
		for _, key := range slices.Sorted(maps.Keys(slots)) {
			var err error
			if row, kept := table.rows[slots[key]]; kept {
				err = tx.Put(overrideTable, key, row.encode())
			} else {
				err = tx.Delete(overrideTable, key)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}
