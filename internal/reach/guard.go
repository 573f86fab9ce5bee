// Package reach is the one way out to the network. An address that was learned
// from DNS data gets no packet unless the Guard allows it, so a hostile zone
// cannot aim the suite at the host or the network that it runs on. A failure
// says whether the peer was guarded, unroutable, refusing, silent or garbled.
package reach

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Guard decides which learned addresses may be contacted. The zero value allows
// every globally routable address.
type Guard struct {
	allowed []netip.Prefix
}

// NewGuard allows the given prefixes in place of the default. With none, it is
// the default.
func NewGuard(prefixes []netip.Prefix) Guard {
	var guard Guard
	for _, prefix := range prefixes {
		if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
		}
		guard.allowed = append(guard.allowed, prefix.Masked())
	}
	return guard
}

// ParseGuard reads the arguments of the reach option: prefixes, or single addresses.
func ParseGuard(texts []string) (Guard, error) {
	var prefixes []netip.Prefix
	for _, text := range texts {
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			addr, addrErr := netip.ParseAddr(text)
			if addrErr != nil || addr.Zone() != "" {
				return Guard{}, fmt.Errorf("%q is not an address prefix such as 192.0.2.0/24", text)
			}
			prefix = netip.PrefixFrom(addr, addr.BitLen())
		}
		prefixes = append(prefixes, prefix)
	}
	return NewGuard(prefixes), nil
}

// Check returns nil if addr may be contacted, and else an error that is
// ErrGuarded. An IPv4-mapped address counts as the IPv4 address that it holds.
func (g Guard) Check(addr netip.Addr) error {
	addr = addr.Unmap()
	if len(g.allowed) > 0 {
		if slices.ContainsFunc(g.allowed, func(p netip.Prefix) bool { return p.Contains(addr) }) {
			return nil
		}
		return fmt.Errorf("%w: %s is outside %s", ErrGuarded, addr, g)
	}
	if kind := specialUse(addr); kind != "" {
		return fmt.Errorf("%w: %s is %s address", ErrGuarded, addr, kind)
	}
	return nil
}

// String lists what the guard allows.
func (g Guard) String() string {
	if len(g.allowed) == 0 {
		return "all globally routable addresses"
	}
	texts := make([]string, len(g.allowed))
	for i, prefix := range g.allowed {
		texts[i] = prefix.String()
	}
	return strings.Join(texts, " ")
}

var (
	globalUnicast6 = netip.MustParsePrefix("2000::/3")
	nat64          = netip.MustParsePrefix("64:ff9b::/96")
)

// specialRanges follows IANA's special-purpose address registries (RFC 6890).
// The first match counts, and an empty kind is an exception to a later range.
var specialRanges = []struct {
	prefix netip.Prefix
	kind   string
}{
	{netip.MustParsePrefix("0.0.0.0/8"), "an unspecified"},
	{netip.MustParsePrefix("10.0.0.0/8"), "a private"},
	{netip.MustParsePrefix("100.64.0.0/10"), "a private"},
	{netip.MustParsePrefix("127.0.0.0/8"), "a loopback"},
	{netip.MustParsePrefix("169.254.0.0/16"), "a link-local"},
	{netip.MustParsePrefix("172.16.0.0/12"), "a private"},
	{netip.MustParsePrefix("192.0.0.0/24"), "a reserved"},
	{netip.MustParsePrefix("192.0.2.0/24"), "a documentation"},
	{netip.MustParsePrefix("192.88.99.0/24"), "a reserved"},
	{netip.MustParsePrefix("192.168.0.0/16"), "a private"},
	{netip.MustParsePrefix("198.18.0.0/15"), "a benchmarking"},
	{netip.MustParsePrefix("198.51.100.0/24"), "a documentation"},
	{netip.MustParsePrefix("203.0.113.0/24"), "a documentation"},
	{netip.MustParsePrefix("224.0.0.0/4"), "a multicast"},
	{netip.MustParsePrefix("240.0.0.0/4"), "a reserved"},
	{netip.MustParsePrefix("::/128"), "an unspecified"},
	{netip.MustParsePrefix("::1/128"), "a loopback"},
	{netip.MustParsePrefix("2001:4:112::/48"), ""}, // AS112's name servers
	{netip.MustParsePrefix("2001::/23"), "a reserved"},
	{netip.MustParsePrefix("2001:db8::/32"), "a documentation"},
	{netip.MustParsePrefix("2002::/16"), "a 6to4"},
	{netip.MustParsePrefix("3fff::/20"), "a documentation"},
	{netip.MustParsePrefix("fc00::/7"), "a private"},
	{netip.MustParsePrefix("fe80::/10"), "a link-local"},
	{netip.MustParsePrefix("ff00::/8"), "a multicast"},
}

// specialUse says what kind of address addr is, or "" if it is globally routable.
func specialUse(addr netip.Addr) string {
	if !addr.IsValid() || addr.Zone() != "" {
		return "not a plain"
	}
	if nat64.Contains(addr) { // a translator passes it on to the IPv4 address inside
		octets := addr.As16()
		addr = netip.AddrFrom4([4]byte(octets[12:]))
	}
	for _, special := range specialRanges {
		if special.prefix.Contains(addr) {
			return special.kind
		}
	}
	if addr.Is6() && !globalUnicast6.Contains(addr) {
		return "a reserved"
	}
	return ""
}
