package delegation

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Change is the one form in which an UPDATE, a scan or an operator alters a
// delegation.
type Change struct {
	Before, After Delegation
	// Orphans removes glue in other delegations that only this one needed.
	Orphans zone.Diff
}

// Empty reports whether the change leaves all as it is.
func (c Change) Empty() bool { return c.Before.Equal(c.After) }

// Diff lists the RRsets that the change replaces.
func (c Change) Diff() zone.Diff {
	names := append(c.Before.Names(), c.After.Names()...)
	slices.Sort(names)
	var diff zone.Diff
	for _, name := range slices.Compact(names) {
		diff = diff.Add(c.Before.Node(name), c.After.Node(name))
	}
	return append(diff, c.Orphans...)
}

// String sums the change up in one line of printable text.
func (c Change) String() string {
	var parts []string
	for _, edit := range c.Diff() {
		if edit.Old.SameRecords(edit.New) {
			parts = append(parts, fmt.Sprintf("TTL %d for %s %s", edit.New.TTL, edit.Name, edit.New.Kind))
		}
		for _, side := range []struct {
			sign      string
			in, notIn zone.RRset
		}{{"-", edit.Old, edit.New}, {"+", edit.New, edit.Old}} {
			for rdata := range side.notIn.All() {
				side.in = side.in.Without(rdata)
			}
			for _, record := range side.in.AppendRecords(nil, edit.Name.String()) {
				parts = append(parts, side.sign+Line(record))
			}
		}
	}
	if parts == nil {
		return "no change"
	}
	return strings.Join(parts, "; ")
}

// Line returns a record as one line of a zone file, without tabs.
func Line(record dns.RR) string { return strings.ReplaceAll(rr.Text(record), "\t", " ") }

// Refusal is a verdict against a change or a message, as opposed to a failure to
// reach one. Its reason is printable, and meant for the child's operator.
type Refusal struct { //nolint:errname // a verdict, which is also stored and sent, and no fault
	Rcode  int    `json:"rcode"`
	EDE    uint16 `json:"ede"`
	Reason string `json:"reason"`
}

func (r *Refusal) Error() string { return r.Reason }

// Refuse returns a refusal by policy.
func Refuse(format string, args ...any) *Refusal {
	return &Refusal{Rcode: dns.RcodeRefused, EDE: dns.ExtendedErrorCodeProhibited, Reason: fmt.Sprintf(format, args...)}
}

// Reject returns a refusal with an rcode of its own.
func Reject(rcode int, format string, args ...any) *Refusal {
	return &Refusal{Rcode: rcode, EDE: dns.ExtendedErrorCodeOther, Reason: fmt.Sprintf(format, args...)}
}

// WithEDE gives the refusal another extended error code (RFC 8914).
func (r *Refusal) WithEDE(code uint16) *Refusal {
	r.EDE = code
	return r
}
