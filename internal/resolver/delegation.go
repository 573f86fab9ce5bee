package resolver

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Delegation is what a parent holds for a child. Where there is a DELEG, the
// NS is never used.
type Delegation struct {
	Zone  dnsname.Name
	NS    []dnsname.Name
	Glue  map[dnsname.Name][]netip.Addr
	DELEG []wire.Rdata
	DS    []wire.Rdata
	// Own, in a Known delegation, is the zone itself. It answers, as Secure, in
	// place of any server, so the Known must give the cuts in it too.
	Own zone.View
}

// Known returns the deepest delegation at or above name that the caller vouches
// for, so that a parent need not ask the root about its own children. The DS
// set is the trust anchor there, and an empty one makes the zone insecure.
// Without NS and DELEG, the servers are found as usual. What a lookup learns
// through a known delegation is seen only by lookups that are given the same one.
type Known func(name dnsname.Name) (Delegation, bool)

func (d Delegation) hasServers() bool { return len(d.NS) > 0 || len(d.DELEG) > 0 }

func (d Delegation) via() Via {
	if len(d.DELEG) > 0 {
		return ViaDELEG
	}
	return ViaNS
}

func (d Delegation) fingerprint() string {
	text := fmt.Appendf(nil, "%q %q %q", string(d.Zone), d.DELEG, d.DS)
	for _, host := range d.NS {
		text = fmt.Appendf(text, " %q %v", string(host), d.Glue[host])
	}
	sum := sha256.Sum256(text)
	return string(sum[:])
}

func (d Delegation) size() int {
	size := entryOverhead
	for _, host := range d.NS {
		size += 64 + 2*len(host) + 32*len(d.Glue[host])
	}
	for _, set := range [][]wire.Rdata{d.DELEG, d.DS} {
		for _, rdata := range set {
			size += 16 + len(rdata)
		}
	}
	return size
}

// readNS takes the hosts of an NS set, and the glue for them that lies within bailiwick.
func (d *Delegation) readNS(ns []wire.Rdata, additional validate.Section, bailiwick dnsname.Name) {
	hosts := map[dnsname.Name]bool{}
	for _, rdata := range ns {
		if host, _, err := dnsname.FromWire(string(rdata)); err == nil {
			d.NS, hosts[host] = append(d.NS, host), true
		}
	}
	d.Glue = map[dnsname.Name][]netip.Addr{}
	for _, set := range additional {
		if addrs := addressesIn(set.Records); len(addrs) > 0 && hosts[set.Name] && set.Name.Within(bailiwick) {
			d.Glue[set.Name] = append(d.Glue[set.Name], addrs...)
		}
	}
}

var addressTypes = [...]uint16{dns.TypeA, dns.TypeAAAA}

func addressesIn(records []dns.RR) []netip.Addr {
	var addrs []netip.Addr
	for _, record := range records {
		var addr netip.Addr
		switch record := record.(type) {
		case *dns.A:
			addr, _ = netip.AddrFromSlice(record.A)
		case *dns.AAAA:
			addr, _ = netip.AddrFromSlice(record.AAAA)
		}
		if addr.IsValid() {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}

// Via says how the servers of a zone were found.
type Via string

// The ways to a zone's servers.
const (
	ViaHints     Via = "hints"
	ViaNS        Via = "NS"
	ViaDELEG     Via = "DELEG"
	ViaForwarder Via = "forwarder"
	// ViaSameServers is a zone that the servers above it answered for, without a referral.
	ViaSameServers Via = "same servers"
)

// cut is a zone whose servers can be asked. It is immutable.
type cut struct {
	Delegation
	via     Via
	trust   trust
	expires time.Time
}

// newCut reads a referral from the servers of parent. It has no trust yet.
func newCut(parent *cut, referral *reply) (*cut, uint32) {
	child := &cut{Delegation: Delegation{Zone: referral.owner}}
	set := referral.authority.Find(child.Zone, rr.TypeDELEG)
	if child.DELEG = set.Rdata; set.Empty() {
		set = referral.authority.Find(child.Zone, dns.TypeNS)
		additional := validate.Group(referral.msg.Extra)
		child.readNS(set.Rdata, additional, parent.Zone)
		for _, glue := range additional {
			if len(child.Glue[glue.Name]) > 0 {
				set.TTL = min(set.TTL, glue.TTL)
			}
		}
	}
	child.via = child.Delegation.via()
	return child, min(set.TTL, maxTTL)
}
