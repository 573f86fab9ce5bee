package drift

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// The TTL of a new RRset is that of the parent's NS, which its limits allow, within these bounds.
const (
	leastTTL = 60
	mostTTL  = 86400
)

// DS returns the RDATA of a delegation's DS set.
func DS(d delegation.Delegation) []wire.Rdata { return slices.Collect(d.DS().All()) }

// Target returns what the parent should hold, given what it does. An RRset that
// it has keeps its TTL.
func (w Wish) Target(held delegation.Delegation) delegation.Delegation {
	child := held.Child()
	fresh := cmp.Or(w.TTL, min(max(cmp.Or(held.NS().TTL, w.Servers.NS().TTL), leastTTL), mostTTL))
	target := delegation.New(child).With(child, held.DELEG())
	put := func(name dnsname.Name, set zone.RRset) {
		ttl := fresh
		if old := held.Node(name).Set(set.Type); !old.Empty() {
			ttl = old.TTL
		}
		target = target.With(name, set.WithTTL(ttl))
	}
	if w.DELEG != nil {
		put(child, zone.RRset{Kind: zone.Of(rr.TypeDELEG)})
	}
	for _, name := range w.Servers.Names() {
		for set := range w.Servers.Node(name).Sets() {
			put(name, set)
		}
	}
	put(child, zone.NewRRset(zone.Of(dns.TypeDS), 0, w.DS.set(child, DS(held))...))
	return target
}

// Managed returns d without the sets that the policy leaves to others.
func (p Policy) Managed(d delegation.Delegation) delegation.Delegation {
	if p.DELEG == nil {
		d = d.With(d.Child(), zone.RRset{Kind: zone.Of(rr.TypeDELEG)})
	}
	if p.DS == DSOff {
		d = WithDS(d, delegation.New(d.Child()))
	}
	return d
}

// WithDS returns d with the DS set of another.
func WithDS(d, from delegation.Delegation) delegation.Delegation {
	return d.With(d.Child(), zone.NewRRset(zone.Of(dns.TypeDS), from.DS().TTL, DS(from)...))
}

// WithNS returns d with the NS and glue of another.
func WithNS(d, from delegation.Delegation) delegation.Delegation {
	deleg := zone.NewRRset(zone.Of(rr.TypeDELEG), d.DELEG().TTL, slices.Collect(d.DELEG().All())...)
	return WithDS(from, d).With(d.Child(), deleg)
}

// record is one record of a delegation, without its TTL.
type record struct {
	name   dnsname.Name
	rrtype uint16
	rdata  wire.Rdata
}

func records(d delegation.Delegation) (all []record) {
	for _, name := range d.Names() {
		for set := range d.Node(name).Sets() {
			for rdata := range set.All() {
				all = append(all, record{name, set.Type, rdata})
			}
		}
	}
	return all
}

// Same reports whether two delegations have the same records, whatever their TTLs.
func Same(a, b delegation.Delegation) bool { return slices.Equal(records(a), records(b)) }

// ID is the same for delegations that are the Same.
func ID(delegations ...delegation.Delegation) string {
	var text strings.Builder
	for _, d := range delegations {
		for _, r := range records(d) {
			fmt.Fprintf(&text, "%s %d %x,", r.name, r.rrtype, r.rdata)
		}
		text.WriteByte(';')
	}
	return digest(text.String())
}

// Lines lists the records to remove, after "- ", and those to add, after "+ ".
func Lines(from, to delegation.Delegation) []string {
	lines := []string{}
	only := func(sign string, d, other delegation.Delegation) {
		others := records(other)
		for _, r := range records(d) {
			if !slices.Contains(others, r) {
				set := zone.NewRRset(zone.Of(r.rrtype), d.Node(r.name).Set(r.rrtype).TTL, r.rdata)
				lines = append(lines, sign+delegation.Line(set.AppendRecords(nil, r.name.String())[0]))
			}
		}
	}
	only("- ", from, to)
	only("+ ", to, from)
	return lines
}

// identities is records, with a DS standing for its key whatever the digest.
func identities(d delegation.Delegation) map[record]bool {
	set := map[record]bool{}
	for _, r := range records(d) {
		if r.rrtype == dns.TypeDS {
			r.rdata = r.rdata[:min(len(r.rdata), digestAt)]
		}
		set[r] = true
	}
	return set
}

// Moved reports whether someone else has changed the parent since it held
// confirmed. It is the child's own doing if each record that came is in a
// delegation that the child has asked for, and each that went is missing from
// one. So a parent may apply a part of a change, or an earlier one. But an
// emptied DS set is no part of a rollover: it is how a change of provider begins.
func (p Policy) Moved(confirmed, held delegation.Delegation, asked ...delegation.Delegation) bool {
	insecure := func(d delegation.Delegation) bool { return p.Managed(d).DS().Empty() }
	if insecure(held) && !insecure(confirmed) && !slices.ContainsFunc(asked, insecure) {
		return true
	}
	before, now := identities(p.Managed(confirmed)), identities(p.Managed(held))
	var wishes []map[record]bool
	for _, d := range asked {
		wishes = append(wishes, identities(d))
	}
	for _, r := range slices.Concat(slices.Collect(maps.Keys(before)), slices.Collect(maps.Keys(now))) {
		if before[r] != now[r] && !slices.ContainsFunc(wishes, func(wish map[record]bool) bool { return wish[r] == now[r] }) {
			return true
		}
	}
	return false
}

// Part is what one message changes. Parents refuse new servers and a new DS set
// in one step, since caches would mix the old and the new.
type Part string

// The parts.
const (
	PartDS Part = "DS"
	// PartServers is NS, glue and DELEG.
	PartServers Part = "NS"
)

// Step is a change of one part.
type Step struct {
	Part Part
	delegation.Change
}

// Steps returns the steps that lead from held toward target, each of which could
// be taken first. That of the DS comes first, as in a move between signers.
func Steps(held, target delegation.Delegation) (steps []Step) {
	for _, step := range []Step{
		{PartDS, delegation.Change{Before: held, After: WithDS(held, target)}},
		{PartServers, delegation.Change{Before: held, After: WithDS(target, held)}},
	} {
		if !Same(step.Before, step.After) {
			steps = append(steps, step)
		}
	}
	return steps
}

// Stored is a delegation that JSON can hold.
type Stored struct{ delegation.Delegation }

// MarshalText implements encoding.TextMarshaler.
func (s Stored) MarshalText() ([]byte, error) {
	packed := zone.AppendNode(nil, zone.NewNode(s.Child()))
	for _, name := range s.Names() {
		packed = zone.AppendNode(packed, s.Node(name))
	}
	return base64.StdEncoding.AppendEncode(nil, packed), nil
}

// UnmarshalText is the inverse of MarshalText.
func (s *Stored) UnmarshalText(text []byte) error {
	packed, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return err
	}
	node, rest, err := zone.CutNode(string(packed))
	for s.Delegation = delegation.New(node.Name()); err == nil && rest != ""; {
		if node, rest, err = zone.CutNode(rest); err == nil {
			s.Delegation = s.With(node.Name(), slices.Collect(node.Sets())...)
		}
	}
	return err
}
