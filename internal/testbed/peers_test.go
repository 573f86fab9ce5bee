package testbed

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

const exampleZone = `$ORIGIN example.
$TTL 300
@   SOA ns admin 1 3600 600 86400 300
@   NS  ns
ns  A   127.0.0.1
www TXT "hello"
`

const (
	knotZone = "zone:\n  - domain: example.\n    file: example.zone"
	bindZone = `zone "example." { type primary; file "example.zone"; };`
	nsdZone  = "zone:\n  name: example.\n  zonefile: example.zone"
)

func zoneDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	WriteFile(t, dir, "example.zone", exampleZone)
	return dir
}

func wantHello(t *testing.T, addr string, options ...Option) {
	t.Helper()
	reply := Ask(t, addr, "www.example", dns.TypeTXT, options...)
	if len(reply.Answer) != 1 || !strings.HasSuffix(reply.Answer[0].String(), `"hello"`) {
		t.Fatalf("wrong answer:\n%s", reply)
	}
}

func TestAuthoritativePeers(t *testing.T) {
	for name, peer := range map[string]struct {
		start          func(t testing.TB, dir, addr, fragment string) *Server
		host, fragment string
	}{
		"Knot": {StartKnot, "127.0.0.2", knotZone},
		"BIND": {StartBIND, "127.0.0.1", bindZone},
		"NSD":  {StartNSD, "127.0.0.3", nsdZone},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			addr := fmt.Sprintf("%s:%d", peer.host, Port(t))
			server := peer.start(t, zoneDir(t), addr, peer.fragment)
			wantHello(t, addr)
			server.Restart()
			wantHello(t, addr, TCP)
		})
	}
}

func TestUnbound(t *testing.T) {
	t.Parallel()
	port, resolver := Port(t), Addr(Port(t))
	StartKnot(t, zoneDir(t), Addr(port), knotZone)
	StartUnbound(t, t.TempDir(), resolver, fmt.Sprintf("stub-zone:\n  name: example.\n  stub-addr: 127.0.0.1@%d", port))
	wantHello(t, resolver, RD)
}

func TestOffLoopback(t *testing.T) {
	for text, want := range map[string]bool{
		"127.0.0.1": false, "127.255.255.255": false, "::1": false,
		"0.0.0.0": true, "126.255.255.255": true, "128.0.0.0": true, "192.0.2.1": true,
		"::": true, "::2": true, "2001:db8::1": true, "::ffff:192.0.2.1": true,
	} {
		addr := netip.MustParseAddr(text)
		if got := slices.ContainsFunc(offLoopback(), func(p netip.Prefix) bool { return p.Contains(addr) }); got != want {
			t.Errorf("%s is covered: %v, want %v", addr, got, want)
		}
		if _, err := loopback(netip.AddrPortFrom(addr, 53).String()); (err != nil) != want {
			t.Errorf("loopback(%s): %v", addr, err)
		}
	}
}

func TestNsupdate(t *testing.T) {
	t.Parallel()
	addr := Addr(Port(t))
	StartBIND(t, zoneDir(t), addr, `zone "example." { type primary; file "example.zone"; allow-update { 127.0.0.1; }; };`)
	const script = `
		prereq nxdomain new.example.

		update add new.example. 60 A 127.0.0.9`
	if output, err := Nsupdate(t, addr, "", "example.", script); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	if output, err := Nsupdate(t, addr, "", "example.", script, "-v"); err == nil || !strings.Contains(output, "YXDOMAIN") {
		t.Errorf("a second time: %v: %s", err, output)
	}
}
