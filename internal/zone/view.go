// Package zone holds zones in memory.
//
// A Snapshot is one version of a zone and never changes, so any number of
// readers share it without a lock. A Txn makes the next version in O(log n) a
// change, sharing all that it did not touch. Each owner name is one packed
// string, which keeps a delegation near 130 octets and gives the garbage
// collector one pointer to follow.
//
// View is the read-only face that a Snapshot shares with other plugins' zones.
package zone

import (
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zoneview"
)

type (
	// View is one consistent version of a zone.
	View = zoneview.View
	// Owner is a name and its records.
	Owner = zoneview.Owner
	// NSEC3Params says how the names of an NSEC3 chain are hashed.
	NSEC3Params = zoneview.NSEC3Params
)

// HashEncoding is zoneview.HashEncoding.
var HashEncoding = zoneview.HashEncoding

// ReadNSEC3Params is zoneview.ReadNSEC3Params.
func ReadNSEC3Params(rdata wire.Rdata) (NSEC3Params, bool) { return zoneview.ReadNSEC3Params(rdata) }

// Delegates is zoneview.Delegates.
func Delegates(owner Owner) bool { return zoneview.Delegates(owner) }

// AuthoritativeAtCut is zoneview.AuthoritativeAtCut.
func AuthoritativeAtCut(rrtype uint16) bool { return zoneview.AuthoritativeAtCut(rrtype) }

// Signed is zoneview.Signed.
func Signed(view View) bool { return zoneview.Signed(view) }

// CutAt is zoneview.CutAt.
func CutAt(view View, name dnsname.Name) (Owner, bool) { return zoneview.CutAt(view, name) }
