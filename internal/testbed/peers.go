package testbed

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// StartKnot runs Knot DNS in dir on addr, and waits until it serves. The
// fragment holds its zone, remote, acl, key and policy sections; the default
// template is taken. Knot contacts only the remotes named there. For knotc,
// pass -c and the server's Config.
func StartKnot(t testing.TB, dir, addr, fragment string) *Server {
	t.Helper()
	program, listen := Need(t, "knotd"), mustLoopback(t, addr)
	// The path of a Unix socket has to be short, and a test's folder may not be.
	runDir, err := os.MkdirTemp("", "knot")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(runDir)) })
	config := WriteFile(t, dir, "knot.conf", fmt.Sprintf(`server:
  listen: %[1]s@%[2]d
  rundir: %[3]q
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: %[4]q
template:
  - id: default
    storage: %[4]q
%[5]s
`, listen.Addr(), listen.Port(), runDir, dir, fragment))
	return startPeer(t, dir, config, `server started`, program, "-c", config)
}

// StartBIND runs named in dir on addr, and waits until it serves. The fragment
// holds its zone, key and dnssec-policy statements; the options are taken. It
// does not recurse, and notifies only those in also-notify. named binds only
// addresses that an interface has, which usually means 127.0.0.1 and ::1.
func StartBIND(t testing.TB, dir, addr, fragment string) *Server {
	t.Helper()
	program, listen := Need(t, "named"), mustLoopback(t, addr)
	if !onInterface(t, listen.Addr()) {
		t.Fatalf("named cannot listen on %s, which no interface has: use 127.0.0.1", listen.Addr())
	}
	v4, v6 := listen.Addr().String(), "none"
	if listen.Addr().Is6() {
		v4, v6 = v6, v4
	}
	config := WriteFile(t, dir, "named.conf", fmt.Sprintf(`options {
	directory %[1]q;
	listen-on port %[2]d { %[3]s; };
	listen-on-v6 port %[2]d { %[4]s; };
	pid-file none;
	session-keyfile none;
	recursion no;
	dnssec-validation no;
	notify explicit;
	notify-delay 0;
	blackhole { !127.0.0.0/8; !::1; any; };
};
controls { };
%[5]s
`, dir, listen.Port(), v4, v6, fragment))
	return startPeer(t, dir, config, ` running$`, program, "-g", "-n", "1", "-c", config)
}

func onInterface(t testing.TB, addr netip.Addr) bool {
	t.Helper()
	all, err := net.InterfaceAddrs()
	must(t, err)
	return slices.ContainsFunc(all, func(a net.Addr) bool { return strings.HasPrefix(a.String(), addr.String()+"/") })
}

// StartNSD runs NSD in dir on addr, and waits until it serves. The fragment
// holds its zone and key clauses. NSD contacts only the addresses named there.
func StartNSD(t testing.TB, dir, addr, fragment string) *Server {
	t.Helper()
	program, listen := Need(t, "nsd"), mustLoopback(t, addr)
	config := WriteFile(t, dir, "nsd.conf", fmt.Sprintf(`remote-control:
  control-enable: no
server:
  ip-address: %[1]s@%[2]d
  username: ""
  chroot: ""
  pidfile: ""
  database: ""
  zonesdir: %[3]q
  xfrdir: %[3]q
  xfrdfile: "xfrd.state"
  zonelistfile: "zone.list"
  xfrd-reload-timeout: 0
  rrl-ratelimit: 0
  verbosity: 2
%[4]s
`, listen.Addr(), listen.Port(), dir, fragment))
	return startPeer(t, dir, config, `nsd started`, program, "-d", "-c", config)
}

var namesRoot = regexp.MustCompile(`(?m)root-hints:|\sname:\s*"?\."?(\s|$)`)

// StartUnbound runs Unbound in dir on addr, and waits until it serves. The
// fragment continues the server clause, and may go on with stub-zone clauses.
// Unbound queries no address off loopback, whatever the zones say; unless the
// fragment gives it a root, its root is a loopback port where nobody answers.
func StartUnbound(t testing.TB, dir, addr, fragment string) *Server {
	t.Helper()
	program, listen := Need(t, "unbound"), mustLoopback(t, addr)
	var guard strings.Builder
	for _, prefix := range offLoopback() {
		fmt.Fprintf(&guard, "  do-not-query-address: %s\n", prefix)
	}
	if !namesRoot.MatchString(fragment) {
		fragment += fmt.Sprintf("\nstub-zone:\n  name: \".\"\n  stub-addr: 127.0.0.1@%d", Port(t))
	}
	config := WriteFile(t, dir, "unbound.conf", fmt.Sprintf(`remote-control:
  control-enable: no
server:
  interface: %[1]s@%[2]d
  directory: %[3]q
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  so-reuseport: no
  val-log-level: 2
  trust-anchor-signaling: no
  outgoing-port-avoid: 0-32767
  do-not-query-localhost: no
%[4]s%[5]s
`, listen.Addr(), listen.Port(), dir, &guard, fragment))
	return startPeer(t, dir, config, `start of service`, program, "-d", "-c", config)
}

// offLoopback returns prefixes that cover all but 127.0.0.0/8 and ::1.
func offLoopback() []netip.Prefix {
	var others []netip.Prefix
	for _, spared := range []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")} {
		for bit := range spared.Bits() {
			octets := spared.Addr().AsSlice()
			octets[bit/8] ^= 0x80 >> (bit % 8)
			sibling, _ := netip.AddrFromSlice(octets)
			others = append(others, netip.PrefixFrom(sibling, bit+1).Masked())
		}
	}
	return others
}

func startPeer(t testing.TB, dir, config, ready string, command ...string) *Server {
	t.Helper()
	s := newServer(t, dir, config, ready, command...)
	s.start()
	return s
}
