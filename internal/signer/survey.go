package signer

import (
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Survey is a walk over a zone's signatures, which may span many versions of
// the zone. The zero value is at the start.
//
// Sign never brings back a signature that a Survey would list. So once each of
// its batches has been signed, by the same keys, those keys sign everything.
type Survey struct {
	// Expires is when the first signature expires that was passed and not listed.
	Expires time.Time

	tree    int // 0: the name space, 1: the NSEC3 chain, 2: done
	from    dnsname.Name
	started bool
}

// Next returns up to limit more names with a signature that is due or
// by the wrong key. It returns none once the walk is over.
func (v *Survey) Next(s *Signer, z *zone.Snapshot, now time.Time, limit int) (due []dnsname.Name) {
	ring, trees := newRing(s.Keys), []zone.Tree{z.Names(), z.Hashed()}
	for ; v.tree < len(trees); v.tree, v.started = v.tree+1, false {
		if !v.started {
			v.from, v.started = z.Origin(), true
		}
		for node := range trees[v.tree].From(v.from) {
			if len(due) == limit {
				v.from = node.Name()
				return due
			}
			left := inspect(ring, node, node.Name() == z.Origin(), now)
			if left <= s.Refresh {
				due = append(due, node.Name())
			} else if left != forever {
				if at := now.Truncate(time.Second).Add(left); v.Expires.IsZero() || at.Before(v.Expires) {
					v.Expires = at
				}
			}
		}
	}
	return due
}

const forever = time.Duration(math.MaxInt64)

// inspect returns how long a node's signatures last: not at all if their keys are wrong.
func inspect(ring ring, node zone.Node, atApex bool, now time.Time) time.Duration {
	left := forever
	for set := range node.Sets() {
		if set.Type != dns.TypeRRSIG || !set.Derived {
			continue
		}
		keys, _ := ring.signersOf(atApex, set.Covers)
		if set.Len() != len(keys) {
			left = 0
		}
		for rdata := range set.All() {
			s := stampOf(rdata, now)
			if !slices.ContainsFunc(keys, func(k signingKey) bool { return k.keyID == s.keyID }) {
				s.left = 0
			}
			left = min(left, s.left)
		}
	}
	return left
}
