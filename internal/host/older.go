package host

import (
	"slices"
	"strconv"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// This file has what differs in CoreDNS 1.14, with which the suite must compile.

// opcodeAllower is the Config of CoreDNS 1.15 and later.
type opcodeAllower interface{ AllowOpcode(opcode int) }

// AllowUpdates lets UPDATEs in at the block's ordinary ports, and reports
// whether this CoreDNS can.
func (b *Block) AllowUpdates() bool {
	config, able := any(b.Config).(opcodeAllower)
	if able {
		config.AllowOpcode(dns.OpcodeUpdate)
	}
	return able
}

// CachedRegardless reports whether the block's cache plugin keeps names of a
// zone whatever CacheBypassZones says, as before CoreDNS 1.15.
func (b *Block) CachedRegardless(origin dnsname.Name) bool {
	if _, recent := any(b.Config).(opcodeAllower); recent {
		return false
	}
	for _, args := range b.Uses("cache") {
		if len(args) > 0 {
			if _, err := strconv.Atoi(args[0]); err == nil { // a TTL
				args = args[1:]
			}
		}
		if slices.ContainsFunc(b.ZonesIn(args), func(cached string) bool {
			return dns.IsSubDomain(cached, origin.String()) || dns.IsSubDomain(origin.String(), cached)
		}) {
			return true
		}
	}
	return false
}
