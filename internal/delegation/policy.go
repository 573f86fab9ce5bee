package delegation

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Policy holds a parent's limits on its delegations.
type Policy struct {
	MinNS, MaxNS int
	MaxDS        int
	MaxDELEG     int
	// MaxGlue bounds the addresses of one name server.
	MaxGlue        int
	MinTTL, MaxTTL uint32
}

// DefaultPolicy returns limits that common delegations are within.
func DefaultPolicy() Policy {
	return Policy{MinNS: 1, MaxNS: 13, MaxDS: 8, MaxDELEG: 13, MaxGlue: 8, MinTTL: 60, MaxTTL: 172800}
}

// maxDELEGSize keeps a child from filling referrals with unknown keys.
const maxDELEGSize = 1024

// Check applies the local rules to a proposed delegation, and returns the Change
// to it, in which glue that is no longer needed goes. It judges only what
// changes, so a fault that was there before does not stand in the way of a repair.
func (p Policy) Check(z Zone, before, after Delegation) (Change, error) {
	change := Change{Before: before, After: after}
	if err := change.dropUnneededGlue(z); err != nil {
		return change, err
	}
	for _, edit := range change.Diff() {
		if err := p.checkEdit(z, edit); err != nil {
			return change, err
		}
	}
	if err := p.checkServers(change); err != nil {
		return change, err
	}
	change.findOrphans(z)
	return change, nil
}

func (c *Change) dropUnneededGlue(z Zone) error {
	for _, host := range c.After.Names() {
		had, has := c.Before.Glue(host), c.After.Glue(host)
		if len(has) == 0 || c.After.NS().HasHost(host) || z.References(host) > 0 && len(had) > 0 {
			continue
		}
		if slices.ContainsFunc(has, func(addr netip.Addr) bool { return !slices.Contains(had, addr) }) {
			return Refuse("%s is not a name server of %s, so it gets no glue; add the NS record in the same change", host, c.After.child)
		}
		if !c.Empty() {
			c.After = c.After.WithoutGlue(host)
		}
	}
	return nil
}

// findOrphans finds the glue in other delegations that only this one's NS kept.
func (c *Change) findOrphans(z Zone) {
	for host := range c.Before.NS().Hosts() {
		cut, isGlue := cutAt(z, host)
		if !isGlue || cut == c.Before.child || c.After.NS().HasHost(host) ||
			z.Node(cut).Set(dns.TypeNS).HasHost(host) || z.References(host) > 1 {
			continue
		}
		node := z.Node(host)
		c.Orphans = c.Orphans.Add(node, node.Keep(func(set zone.RRset) bool { return !IsAddress(set.Type) }))
	}
}

func (p Policy) checkEdit(z Zone, edit zone.Edit) error {
	set := edit.New
	if set.Empty() {
		return nil
	}
	if (edit.Old.Empty() || set.TTL != edit.Old.TTL) && (set.TTL < p.MinTTL || set.TTL > p.MaxTTL) {
		return Refuse("%s %s: the TTL is %d, and must be from %d to %d (the parent's option ttl)", edit.Name, set.Kind, set.TTL, p.MinTTL, p.MaxTTL)
	}
	most := map[uint16]int{dns.TypeNS: p.MaxNS, dns.TypeDS: p.MaxDS, rr.TypeDELEG: p.MaxDELEG}
	if limit, limited := most[set.Type]; limited && set.Len() > max(limit, edit.Old.Len()) {
		option := map[uint16]string{dns.TypeNS: "nameservers", dns.TypeDS: "max_ds", rr.TypeDELEG: "max_deleg"}[set.Type]
		return Refuse("%s would have %d %s records, and may have %d (the parent's option %s)", edit.Name, set.Len(), set.Kind, limit, option)
	}
	for rdata := range set.All() {
		if edit.Old.Contains(rdata) {
			continue
		}
		if err := checkRecord(z, edit.Name, set.Type, rdata); err != nil {
			return Refuse("%s %s: %v", edit.Name, set.Kind, err)
		}
	}
	return nil
}

func (p Policy) checkServers(c Change) error {
	before, after, child := c.Before.NS(), c.After.NS(), c.After.child
	switch {
	// Most resolvers know only NS, so DELEG does not make up for the last of them.
	case after.Empty() && (!before.Empty() || c.After.DELEG().Empty()):
		return Refuse("%s would be left without a name server; only the parent's operator can do that", child)
	case !after.Empty() && after.Len() < p.MinNS && (before.Empty() || after.Len() < before.Len()):
		return Refuse("%s would have %d NS records, and needs %d (the parent's option nameservers)", child, after.Len(), p.MinNS)
	}
	for host := range after.Hosts() {
		had, has := len(c.Before.Glue(host)), len(c.After.Glue(host))
		if host.Within(child) && has == 0 && (had > 0 || !before.HasHost(host)) {
			return Refuse("the name server %s is inside %s, and needs glue: an A or AAAA record", host, child)
		}
	}
	for _, host := range c.After.Names() {
		if count := len(c.After.Glue(host)); count > max(p.MaxGlue, len(c.Before.Glue(host))) {
			return Refuse("%s would have %d addresses, and may have %d (the parent's option max_glue)", host, count, p.MaxGlue)
		}
	}
	if !after.SameRecords(before) && !after.Empty() && !reachable(c.After) {
		return Refuse("every name server that %s would keep is inside it and has no glue", child)
	}
	return nil
}

func reachable(d Delegation) bool {
	for host := range d.NS().Hosts() {
		if !host.Within(d.child) || len(d.Glue(host)) > 0 {
			return true
		}
	}
	return false
}
