package live

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/rr"
)

// merge takes an edit of the zone file into a draft, RRset by RRset: where the
// operator changed the records the file wins, and elsewhere the zone stays.
type merge struct {
	*draft
	zone      *Zone
	overrides *overrides
	filed     *zone.Snapshot
	// moved holds the names whose NS or DELEG records the operator changed.
	moved map[dnsname.Name]struct{}
}

func (m *merge) run() {
	m.moved = map[dnsname.Name]struct{}{}
	for s, row := range m.overrides.rows {
		m.mergeOverridden(s, row)
	}
	base := m.txn.Base()
	m.mergeNode(m.apex, m.filed.Apex())
	for served, filed := range zone.Differences(base.Names(), m.filed.Names()) {
		if served.Name() != base.Origin() {
			m.mergeNode(served.Underived(), filed)
		}
	}
	for served, filed := range zone.Differences(base.Hashed(), m.filed.Hashed()) {
		m.mergeNode(served.Underived(), filed)
	}
	m.followMoves()
}

// mergeOverridden looks at an RRset that was not served as the file had it.
func (m *merge) mergeOverridden(s slot, row override) {
	filed, served := m.filed.Get(s.name, s.kind), m.get(s.name, s.kind)
	switch {
	case filed == row.filed:
	case row.by != byChange:
		m.overrides.set(s, override{by: row.by, filed: filed})
	case filed.SameRecords(row.filed): // a new $TTL must not undo what children did
		m.overrides.set(s, override{by: byChange, filed: filed})
		m.put(s.name, served.WithTTL(filed.TTL))
	default:
		m.overrides.remove(s)
		m.noteMove(s.name, row.filed, filed)
		if !served.SameRecords(filed) {
			m.note(fmt.Sprintf("the file's edit of %s %s replaces a change that was made since the last edit", s.name, s.kind))
		}
	}
}

func (m *merge) mergeNode(served, filed zone.Node) {
	for _, edit := range zone.Diff(nil).Add(served, filed) {
		if _, overridden := m.overrides.rows[slot{edit.Name, edit.New.Kind}]; !overridden {
			m.put(edit.Name, edit.New)
			m.noteMove(edit.Name, edit.Old, edit.New)
		}
	}
}

func (m *merge) noteMove(name dnsname.Name, old, next zone.RRset) {
	if (next.Type == dns.TypeNS || next.Type == rr.TypeDELEG) && !old.SameRecords(next) {
		m.moved[name] = struct{}{}
	}
}

// followMoves takes back the changes that the operator's edit left without a
// meaning, or that would break it.
func (m *merge) followMoves() {
	// Glue that went when its last NS did is needed again.
	for name := range m.moved {
		for host := range m.get(name, zone.Of(dns.TypeNS)).Hosts() {
			for _, kind := range []zone.Kind{zone.Of(dns.TypeA), zone.Of(dns.TypeAAAA)} {
				row, overridden := m.overrides.rows[slot{host, kind}]
				if overridden && row.by == byChange && m.get(host, kind).Empty() && m.filedNames(name, host) {
					m.revert(slot{host, kind})
				}
			}
		}
	}
	for s, row := range m.overrides.rows {
		if row.by == byChange && s.kind.Type != dns.TypeCNAME && m.filed.Node(s.name).Has(dns.TypeCNAME) {
			m.revert(s) // nothing may stand beside the operator's alias
			continue
		}
		for cut := s.name; row.by == byChange && cut.Below(m.txn.Origin()); cut = cut.Parent() {
			if _, moved := m.moved[cut]; moved && m.outlived(s, cut) {
				m.revert(s)
				break
			}
		}
	}
}

// filedNames reports whether host is among the name servers that the file gives a name.
func (m *merge) filedNames(name, host dnsname.Name) bool {
	return m.filed.Get(name, zone.Of(dns.TypeNS)).HasHost(host)
}

// outlived reports whether a change within a moved cut has lost its purpose:
// the delegation is gone, or it is glue that no NS names.
func (m *merge) outlived(s slot, cut dnsname.Name) bool {
	if !zone.Delegates(m.filed.Node(cut)) {
		return true
	}
	isGlue := s.kind.Type == dns.TypeA || s.kind.Type == dns.TypeAAAA
	return isGlue && !m.get(s.name, s.kind).Empty() &&
		!m.get(cut, zone.Of(dns.TypeNS)).HasHost(s.name) && !m.zone.shared(m.draft, s.name)
}

func (m *merge) revert(s slot) {
	m.put(s.name, m.overrides.rows[s].filed)
	m.overrides.remove(s)
}

// note adds a warning, within a limit.
func (d *draft) note(text string) {
	switch {
	case len(d.notes) < zonecheck.LogLimit:
		d.notes = append(d.notes, text)
	case len(d.notes) == zonecheck.LogLimit:
		d.notes = append(d.notes, "more warnings are not shown")
	}
}
