package childsync

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/zone"
)

// SyncMark is what the servers had when a CSYNC was last in effect. The serials
// are kept by server, since the providers of one zone may each count their own.
type SyncMark struct {
	Time      time.Time          `json:"time"`
	Inception time.Time          `json:"inception"`
	Servers   map[string]Serials `json:"servers"`
}

// Serials are those of a zone and of its CSYNC record.
type Serials struct {
	Zone uint32 `json:"zone"`
	// CSYNC is nil without soaminimum, when the field means nothing.
	CSYNC *uint32 `json:"csync,omitempty"`
}

// markLife ends the memory of serials, so that a zone which has started to count
// anew is not shut out for ever. Old signatures have long expired by then.
const markLife = 90 * 24 * time.Hour

// maxMarkedServers bounds the serials that are kept of servers that were not asked.
const maxMarkedServers = 64

// DecideSync judges the CSYNC transactions with at least one server. The mark that
// it returns is the one to keep once the verdict is in effect.
func DecideSync(present delegation.Delegation, views []SyncView, mark SyncMark, now time.Time) (Verdict, SyncMark) {
	first := views[0]
	for _, view := range views {
		if view.fault == nil {
			continue
		}
		// One server that is behind the others will catch up.
		verdict := *view.fault
		if verdict.EDE == dns.ExtendedErrorCodeNotReady && slices.ContainsFunc(views, func(other SyncView) bool { return other.fault == nil }) {
			verdict.Finding = Inconsistent
		}
		return verdict, mark
	}
	for _, view := range views[1:] {
		if fault := disagree(first, view); fault != nil {
			return *fault, mark
		}
	}
	if first.csync == nil {
		return unchanged("the child publishes no CSYNC"), mark
	}
	last := mark
	if now.Sub(mark.Time) > markLife {
		last = SyncMark{}
	}
	fault := last.outdates(views)
	switch same := first.after.Equal(present); {
	case same && fault != nil:
		return unchanged("the delegation is what the child asks for"), mark
	case same:
		return unchanged("the delegation is what the child asks for"), last.after(views, now)
	case fault != nil:
		return *fault, mark
	}
	return Verdict{
		Finding: Change, After: first.after, NeedsApproval: first.csync.Flags&flagImmediate == 0,
		Reason: fmt.Sprintf("CSYNC for %s at serial %d, validated by the DS set", first.types(), first.serial),
	}, last.after(views, now)
}

func disagree(a, b SyncView) *Verdict {
	switch {
	case a.csync == nil && b.csync == nil:
	case a.csync == nil || b.csync == nil:
		return inconsistent("only one of %s and %s has a CSYNC record", a.Server, b.Server)
	case a.csync.Flags&flagImmediate != b.csync.Flags&flagImmediate || !slices.Equal(a.csync.TypeBitMap, b.csync.TypeBitMap):
		return inconsistent("the CSYNC records of %s and %s differ in the immediate flag or in their types", a.Server, b.Server)
	case !a.after.Equal(b.after):
		return inconsistent("%s and %s do not have the same NS and address records", a.Server, b.Server)
	}
	return nil
}

func (v SyncView) serials() Serials {
	serials := Serials{Zone: v.serial}
	if v.csync.Flags&flagSOAMinimum != 0 {
		serials.CSYNC = &v.csync.Serial
	}
	return serials
}

func (m SyncMark) outdates(views []SyncView) *Verdict {
	below := func(serial, last uint32) bool { return serial != last && !zone.SerialAfter(serial, last) }
	compared := false
	for _, view := range views {
		last, known := m.Servers[view.Server]
		switch now := view.serials(); {
		case !known:
			continue
		case below(now.Zone, last.Zone):
			return refuse(dns.ExtendedErrorCodeStaleAnswer, "the serial at %s is %d, and was %d before", view.Server, now.Zone, last.Zone)
		case now.CSYNC != nil && last.CSYNC != nil && below(*now.CSYNC, *last.CSYNC):
			return refuse(dns.ExtendedErrorCodeStaleAnswer, "the CSYNC serial at %s is %d, and was %d before", view.Server, *now.CSYNC, *last.CSYNC)
		}
		compared = true
	}
	// Servers that are all new have no serial to go by.
	if !compared && !slices.ContainsFunc(views, func(view SyncView) bool { return !view.inception.Before(m.Inception) }) {
		return refuse(dns.ExtendedErrorCodeStaleAnswer, "the zone was signed at %s, before the one of %s that has been in effect",
			display.Time(views[0].inception), display.Time(m.Inception))
	}
	return nil
}

func (m SyncMark) after(views []SyncView, now time.Time) SyncMark {
	next := SyncMark{Time: now, Inception: m.Inception, Servers: map[string]Serials{}}
	for _, view := range views {
		next.Servers[view.Server] = view.serials()
		if view.inception.After(next.Inception) {
			next.Inception = view.inception
		}
	}
	for server, serials := range m.Servers {
		if _, asked := next.Servers[server]; !asked && len(next.Servers) < maxMarkedServers {
			next.Servers[server] = serials
		}
	}
	return next
}
