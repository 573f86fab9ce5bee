package resolver

import (
	"encoding/hex"
	"net/netip"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// IANAHints returns the root servers as IANA publishes them.
func IANAHints() Delegation {
	hints := Delegation{Glue: map[dnsname.Name][]netip.Addr{}}
	for _, server := range [][3]string{
		{"a", "198.41.0.4", "2001:503:ba3e::2:30"},
		{"b", "170.247.170.2", "2801:1b8:10::b"},
		{"c", "192.33.4.12", "2001:500:2::c"},
		{"d", "199.7.91.13", "2001:500:2d::d"},
		{"e", "192.203.230.10", "2001:500:a8::e"},
		{"f", "192.5.5.241", "2001:500:2f::f"},
		{"g", "192.112.36.4", "2001:500:12::d0d"},
		{"h", "198.97.190.53", "2001:500:1::53"},
		{"i", "192.36.148.17", "2001:7fe::53"},
		{"j", "192.58.128.30", "2001:503:c27::2:30"},
		{"k", "193.0.14.129", "2001:7fd::1"},
		{"l", "199.7.83.42", "2001:500:9f::42"},
		{"m", "202.12.27.33", "2001:dc3::35"},
	} {
		host := dnsname.MustParse(server[0] + ".root-servers.net.")
		hints.NS = append(hints.NS, host)
		hints.Glue[host] = []netip.Addr{netip.MustParseAddr(server[1]), netip.MustParseAddr(server[2])}
	}
	return hints
}

// IANAAnchors returns the root's KSK-2017 (tag 20326) and KSK-2024 (tag 38696).
func IANAAnchors() Anchors {
	anchors := Anchors{}
	for _, text := range []string{
		"4f66" + "08" + "02" + "e06d44b80b8f1d39a95c0b0d7c65d08458e880409bbc683457104237c7f8ec8d",
		"9728" + "08" + "02" + "683d2d0acb8c9b712a1948b27f741219298d0a450d612c483af444a4c0fb2b16",
	} {
		ds, _ := hex.DecodeString(text) // constants, which a test compares with the keys
		anchors[dnsname.Root] = append(anchors[dnsname.Root], wire.Rdata(ds))
	}
	return anchors
}
