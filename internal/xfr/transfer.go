package xfr

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Transfer is all that a primary sent.
type Transfer struct {
	// SOA is that of the version which the transfer leads to.
	SOA Record
	// Zone is the whole zone, or nil if the transfer is incremental.
	Zone *zone.Snapshot
	// From is the serial that Changes start at. They are in order, and leave out the SOA.
	From    uint32
	Changes []Change
	// Outside counts the records that were left out for being in another zone.
	Outside int

	// ends has the SOA that each version of Changes leads to, and starts where it begins.
	ends   []Record
	starts []int
}

// Step is the changes that lead to one version.
type Step struct {
	SOA     Record
	Changes []Change
}

// Steps splits Changes by version.
func (t *Transfer) Steps() []Step {
	steps, end := make([]Step, len(t.ends)), len(t.Changes)
	for i, soa := range slices.Backward(t.ends) {
		steps[i], end = Step{soa, t.Changes[t.starts[i]:end]}, t.starts[i]
	}
	return steps
}

// Change adds a record, or deletes it.
type Change struct {
	Record
	Delete bool
}

// ErrMismatch is the error for changes that were made to another zone than the copy.
var ErrMismatch = errors.New("the incremental transfer does not fit the copy")

// Apply returns an RRset as the change leaves it.
func (c Change) Apply(set zone.RRset) (zone.RRset, error) {
	switch held := set.Contains(c.Rdata); {
	case c.Delete && !held:
		return set, fmt.Errorf("%w: it deletes a record at %s %s that is not there", ErrMismatch, c.Name, c.Kind())
	case c.Delete:
		return set.Without(c.Rdata), nil
	case held:
		return set, fmt.Errorf("%w: it adds a record at %s %s that is there already", ErrMismatch, c.Name, c.Kind())
	}
	size := 2 + len(c.Rdata)
	for rdata := range set.All() {
		size += 2 + len(rdata)
	}
	if size > zone.MaxRRset {
		return set, fmt.Errorf("the %s RRset at %s is over the limit of %d octets", c.Kind(), c.Name, zone.MaxRRset)
	}
	return zone.NewRRset(c.Kind(), c.TTL, c.Rdata).With(slices.Collect(set.All())...), nil
}

// phase is where an assembler is in the grammar of RFC 1995 section 4.
type phase uint8

const (
	opening phase = iota
	deciding
	listing
	deleting
	adding
	closed
)

// assembler makes a Transfer from the records of a reply.
type assembler struct {
	Transfer
	origin      dnsname.Name
	incremental bool // what was asked for
	drop        func(rrtype uint16) bool

	phase   phase
	builder *zone.Builder
	reached uint32 // the serial that the changes so far lead to
}

func (a *assembler) add(r Record) error {
	isSOA := r.Type == dns.TypeSOA
	switch {
	case a.phase == closed:
		return errors.New("records follow the closing SOA")
	case isSOA && r.Name != a.origin:
		return fmt.Errorf("it has an SOA record for %s", r.Name)
	case a.phase == opening && !isSOA:
		return errors.New("it does not start with the zone's SOA")
	case a.phase == opening:
		a.SOA, a.phase = r, deciding
		return nil
	case a.phase == deciding && (!isSOA || !a.incremental):
		a.builder, a.phase = zone.NewBuilder(a.origin), listing
	}
	switch {
	case isSOA:
		return a.turn(r)
	case !r.Name.Within(a.origin):
		a.Outside++
	case a.drop != nil && a.drop(r.Type):
	case a.phase == listing:
		_, err := a.builder.Add(r.Name, r.Type, r.TTL, r.Rdata)
		return err
	default:
		a.Changes = append(a.Changes, Change{Record: r, Delete: a.phase == deleting})
	}
	return nil
}

// turn takes an SOA after the first.
func (a *assembler) turn(soa Record) (err error) {
	if a.phase == deciding {
		a.reached = a.From
	}
	switch serial := soa.serial(); {
	case a.phase == listing, a.phase == adding && a.reached == a.SOA.serial():
		if soa.Rdata != a.SOA.Rdata {
			return fmt.Errorf("it ends with another SOA (serial %d) than it starts with (%d)", serial, a.SOA.serial())
		}
		if a.phase == listing {
			_, err = a.builder.Add(a.origin, dns.TypeSOA, a.SOA.TTL, a.SOA.Rdata)
			a.Zone = a.builder.Snapshot()
		}
		a.phase = closed
	case a.phase == deleting:
		a.phase, a.reached, a.ends = adding, serial, append(a.ends, soa)
	case serial != a.reached:
		return fmt.Errorf("%w: it has changes to serial %d where those to %d are due", ErrMismatch, serial, a.reached)
	default:
		a.phase, a.starts = deleting, append(a.starts, len(a.Changes))
	}
	return err
}

// nothingNew reports whether the reply so far is the lone SOA by which a
// primary says that the copy is not behind.
func (a *assembler) nothingNew() bool {
	return a.incremental && a.phase == deciding && !zone.SerialAfter(a.SOA.serial(), a.From)
}
