package multisigner

import (
	"slices"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/wire"
)

// Records is all that an agent has its combiner put at the apex. An empty list
// stands for no RRset from the agent.
type Records struct {
	// DNSKEY holds the other signers' keys.
	DNSKEY []dnskey.Public
	// CDS holds the keys for CDS and, unless NoCDNSKEY is set, for CDNSKEY.
	CDS       []dnskey.Public
	NoCDNSKEY bool
	CSYNC     bool
	NS        []dnsname.Name
}

// Empty reports whether the agent has no records for the zone.
func (r Records) Empty() bool { return len(r.DNSKEY)+len(r.CDS)+len(r.NS) == 0 && !r.CSYNC }

func (v *view) records() *Records {
	self, _ := v.Roster.Find(v.Self)
	own := v.plan.Entries.from(v.Self)
	switch {
	case v.plan.Epoch == 0 || v.Lapsed:
		return nil
	case !v.plan.has(v.Self), !self.Signs && len(own) == len(own.of(KindNS)):
		return &Records{}
	}
	if v.fitForParent(v.Signer.NS) {
		v.Checked = v.Signer.NS
	}
	// The owner can edit under a CSYNC. Withdrawing it must not wait for a vote, for a peer may be away.
	r := &Records{CSYNC: v.plan.CSYNC && (v.plan.NSByAgents || sameSet(v.Checked, v.Signer.NS))}
	for _, key := range v.plan.Entries.without(own).keys(KindKey) {
		if !slices.ContainsFunc(v.Signer.Keys, func(k OwnKey) bool { return k.Public == key }) || v.isForeign(key) {
			r.DNSKEY = append(r.DNSKEY, key)
		}
	}
	v.Memory = v.Memory.told(r.DNSKEY)
	if v.plan.CDS {
		r.CDS = v.ds
		r.NoCDNSKEY = slices.ContainsFunc(v.plan.Members, func(member dnsname.Name) bool { return v.offers[member].NoCDNSKEY })
	}
	if v.plan.NSByAgents {
		r.NS = v.plan.Entries.Hosts()
	}
	return r
}

// isForeign is for a key that both the signer's zone and another provider have.
// It may have been written there by hand, before the agent knew the zone.
func (v *view) isForeign(key dnskey.Public) bool {
	return !slices.ContainsFunc(v.Signer.Keys, func(k OwnKey) bool { return k.Public == key && (k.SignsData || k.SignsKeys) })
}

// Gate answers a signer's rollovers. It says yes only once the caches have
// caught up, so no wait is left for the signer. The zero value holds them all.
type Gate struct {
	Published []dnskey.Public
	// DS is the parent's, if that is the group's and all caches have it.
	DS                 []wire.Rdata
	Covered, Withdrawn []dnskey.Algorithm
}

var _ rollover.GroupGate = Gate{}

func (v *view) gate() (g Gate) {
	for _, timer := range v.Timers {
		if !v.settled(timer.Claim) {
			continue
		}
		switch timer.Kind {
		case published:
			g.Published = append(g.Published, timer.Key)
		case anchored:
			g.DS = v.Survey.Parent[0].DS
		case covered:
			g.Covered = append(g.Covered, timer.Algorithm)
		case withdrawn:
			g.Withdrawn = append(g.Withdrawn, timer.Algorithm)
		default:
		}
	}
	return g
}

// Equal reports whether two gates give the same answers.
func (g Gate) Equal(other Gate) bool {
	return sameSet(g.Published, other.Published) && sameSet(g.DS, other.DS) &&
		sameSet(g.Covered, other.Covered) && sameSet(g.Withdrawn, other.Withdrawn)
}

// Publishing implements rollover.SignersGate.
func (g Gate) Publishing(key rollover.Public) (rollover.Seen, bool) {
	return rollover.Seen{}, slices.Contains(g.Published, key.Public)
}

// ParentDS implements rollover.ParentGate.
func (g Gate) ParentDS() ([]wire.Rdata, rollover.Seen, bool) {
	return g.DS, rollover.Seen{}, len(g.DS) > 0
}

// AllSign implements rollover.GroupGate.
func (g Gate) AllSign(algorithm dnskey.Algorithm) bool { return slices.Contains(g.Covered, algorithm) }

// NonePublishes implements rollover.GroupGate.
func (g Gate) NonePublishes(algorithm dnskey.Algorithm) bool {
	return slices.Contains(g.Withdrawn, algorithm)
}
