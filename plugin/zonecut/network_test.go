package zonecut

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/coredns/caddy"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/validate"
)

func TestNetworkOptionsReachTheResolver(t *testing.T) {
	dir, root := t.TempDir(), memdns.Signed(t, ".", "www A 192.0.2.80", memdns.Signing{})
	hints := testbed.WriteFile(t, dir, "hints", ". NS ns.\nns. A 127.0.0.2")
	anchor := testbed.WriteFile(t, dir, "anchor", root.DSLine())
	for options, server := range map[string]string{"root_hints " + hints: "127.0.0.2", "resolver 127.0.0.3:5353\nallow_legacy_resolver": "127.0.0.3"} {
		c := caddy.NewTestController("dns", fmt.Sprintf("zonecut {\nreach 127.0.0.2 ::1/128\nnameserver_port 1053\ntrust_anchor %s\n%s\n}", anchor, options))
		if err := setup(c); err != nil {
			t.Fatal(err)
		}
		var network memdns.Network
		network.Serve(server, memdns.Authority(root))
		settings := host.BlockOf(c).Settings
		settings.Network.Dialer.Dial = network.Dial
		r := settings.Resolver()
		answer, err := r.Lookup(t.Context(), dnsname.MustParse("www."), dns.TypeA, resolver.Options{})
		if err != nil || answer.State != validate.Secure || settings.Network.NameserverPort != 1053 || settings.Resolver() != r {
			t.Errorf("%s: %+v, %v", options, answer, err)
		}
		if err := r.Dialer().Guard.Check(netip.MustParseAddr("127.0.0.3")); !errors.Is(err, reach.ErrGuarded) {
			t.Errorf("%s: the guard says %v", options, err)
		}
	}
}

func TestBadNetworkOptionsNameTheCause(t *testing.T) {
	for option, want := range map[string]string{
		"reach":                 "usage: reach CIDR...",
		"reach 127.0.0.0/40":    "not an address prefix",
		"nameserver_port 65536": "from 1 to 65535",
		"root_hints missing":    "no such file",
		"trust_anchor missing":  "no such file",
		"resolver dns.example":  "not an address",
		"allow_legacy_resolver": "needs `resolver",
	} {
		if err := setup(caddy.NewTestController("dns", "zonecut {\n"+option+"\n}")); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", option, err, want)
		}
	}
}
