package packaging

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const typeDSYNC = 66

// site is a folder with example.zone, and a port to serve it on.
type site struct {
	t         *testing.T
	dir, addr string
	port      int
}

func newSite(t *testing.T) site {
	t.Helper()
	s := site{t: t, dir: t.TempDir(), port: testbed.Port(t)}
	s.addr = testbed.Addr(s.port)
	testbed.WriteFile(t, s.dir, "example.zone", read(t, testbed.Root(t), "example", "example.zone"))
	return s
}

func (s site) command(binary, directives string) []string {
	return []string{binary, "-conf", testbed.WriteFile(s.t, s.dir, "Corefile", fmt.Sprintf("example.:%d {\nbind 127.0.0.1\n%s\n}\n", s.port, directives))}
}

func (s site) start(binary, directives string) *testbed.Server {
	s.t.Helper()
	return testbed.StartCommand(s.t, s.dir, s.command(binary, directives)...)
}

func (s site) wantRefusal(binary, directives, cause string) string {
	s.t.Helper()
	output := testbed.CommandFails(s.t, s.dir, s.command(binary, directives)...)
	if !strings.Contains(output, cause) {
		s.t.Errorf("want a refusal with %q, got:\n%s", cause, output)
	}
	return output
}

// plainZone needs none of the suite's record types.
const plainZone = "$ORIGIN example.\n@ 300 SOA ns hostmaster 1 3600 600 864000 300\n@ 300 NS ns\nns 300 A 127.0.0.1\n"

const onLoopback = "zonecut {\nchecks local\nreach 127.0.0.0/8 ::1/128\n}\n"

func has(records []dns.RR, rrtype uint16) bool {
	return slices.ContainsFunc(records, func(record dns.RR) bool { return record.Header().Rrtype == rrtype })
}

func wantReferralsByDE(t *testing.T, addr string) {
	t.Helper()
	const typeDELEG = 61440
	if reply := testbed.Ask(t, addr, "www.both.example.", dns.TypeA); !has(reply.Ns, dns.TypeNS) || has(reply.Ns, typeDELEG) {
		t.Errorf("want an NS referral, got:\n%s", reply)
	}
	if reply := testbed.Ask(t, addr, "www.both.example.", dns.TypeA, testbed.DE); has(reply.Ns, dns.TypeNS) || !has(reply.Ns, typeDELEG) {
		t.Errorf("want a DELEG referral, got:\n%s", reply)
	}
}

// childKey makes child.example.'s key, and puts its public half at a path.
func childKey(t *testing.T, public string) string {
	t.Helper()
	key := testbed.Keygen(t, t.TempDir(), "child.example.", "ED25519")
	testbed.WriteFile(t, filepath.Dir(public), filepath.Base(public), read(t, key+".key"))
	return key
}

// changeDelegation does the main job: the child adds a name server by a signed UPDATE.
func changeDelegation(t *testing.T, addr, receiver, key string) {
	t.Helper()
	const script = "update add child.example. 300 NS ns2.child.example.\nupdate add ns2.child.example. 300 A 127.0.1.9"
	if output, err := testbed.Nsupdate(t, receiver, "", "example.", script); err == nil || hasNewServer(t, addr) {
		t.Fatalf("an unsigned UPDATE was taken: %s", output)
	}
	if output, err := testbed.Nsupdate(t, receiver, key, "example.", script); err != nil {
		t.Fatalf("nsupdate: %v\n%s", err, output)
	}
	if !hasNewServer(t, addr) {
		t.Error("the referral lacks the new name server")
	}
}

func hasNewServer(t *testing.T, addr string) bool {
	t.Helper()
	return strings.Contains(testbed.Ask(t, addr, "www.child.example.", dns.TypeA).String(), "NS\tns2.child.example.")
}

// smokeTest runs a signed parent on a build with the whole suite.
func smokeTest(t *testing.T, binary string) *testbed.Server {
	t.Helper()
	s, receiver := newSite(t), testbed.Addr(testbed.Port(t))
	key := childKey(t, filepath.Join(s.dir, "keys", "child.key"))
	server := s.start(binary, onLoopback+fmt.Sprintf(`deleg
		dsync {
			target updater.example. 127.0.0.1
		}
		ddnsrecv {
			listen %s
			keys keys
		}
		livezone example.zone {
			sign
		}`, receiver))
	wantReferralsByDE(t, s.addr)
	if reply := testbed.Ask(t, s.addr, "child._dsync.example.", typeDSYNC, testbed.DO); !has(reply.Answer, typeDSYNC) || !has(reply.Answer, dns.TypeRRSIG) {
		t.Errorf("want a signed DSYNC record, got:\n%s", reply)
	}
	changeDelegation(t, s.addr, receiver, key)
	return server
}
