package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	familyParentIP = "127.0.0.2"
	familyRelayIP  = "127.0.0.3"
	kid            = "child.example."
	kidCut         = "child NS ns1.child\nns1.child A 127.0.1.1\n"
	kidOneServer   = "@ NS ns1\nns1 A 127.0.1.1\n"
	kidTwoServers  = kidOneServer + "@ NS ns2\nns2 A 127.0.1.2\n"
	oneHost        = "ns1.child.example."
	twoHosts       = "ns1.child.example. ns2.child.example."
)

// family is a signed parent, example., below an unsigned root, and a server for
// its children at 127.0.1.1 and 127.0.1.2. Each is a process of its own.
type family struct {
	t                   testing.TB
	port, receiver      int
	metrics             string
	dir, upDir, downDir string
	parent, child       *testbed.CoreDNS
	serial              int
}

func newFamily(t testing.TB) *family {
	t.Helper()
	f := &family{t: t, port: testbed.Port(t), receiver: testbed.Port(t), metrics: testbed.Addr(testbed.Port(t))}
	f.dir, f.upDir, f.downDir = t.TempDir(), t.TempDir(), t.TempDir()
	testbed.WriteFile(t, f.dir, "hints", ". NS ns.\nns. A "+childLabRootIP)
	f.write(f.upDir, ".", "@ NS ns\nns A "+childLabRootIP+"\n"+nsCut("example.", familyParentIP))
	testbed.WriteFile(t, f.upDir, "keys/README", "")
	return f
}

func (f *family) at(ip string) string { return net.JoinHostPort(ip, strconv.Itoa(f.port)) }

// write writes the next version of a zone, whose TTLs are a second.
func (f *family) write(dir, origin, text string) string {
	f.serial++
	return testbed.WriteFile(f.t, dir, "db."+origin, fmt.Sprintf("$ORIGIN %s\n$TTL 1\n@ SOA ns.invalid. h.invalid. %d 1 1 864000 1\n%s\n", origin, f.serial, text))
}

func (f *family) writeParent(cuts string) {
	f.write(f.upDir, "example.", "@ NS ns\nns A "+familyParentIP+"\n"+cuts)
}

func (f *family) writeChild(text string) { f.write(f.downDir, kid, text) }

// csk makes a zone's one key, and returns it with the `sign` option that uses it.
func (f *family) csk(origin string) (childKey, string) {
	f.t.Helper()
	key := childKey{origin: dnsname.MustParse(origin)}
	var err error
	if key.Private, err = dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK); err == nil {
		key.path, err = dnskey.WritePair(f.dir, key.origin, dns.TypeDNSKEY, key.Private)
	}
	if err != nil {
		f.t.Fatal(err)
	}
	return key, "sign {\nkey " + key.path + "\npropagation 0s\ndnskey_ttl 1s\n}\n"
}

func briefDS(key childKey) string { return strings.Replace(key.line("DS"), " 300 ", " 1 ", 1) }

func (f *family) settings(more string) string {
	return fmt.Sprintf("zonecut {\nreach 127.0.0.0/8 ::1/128\nnameserver_port %d\nroot_hints %[2]s/hints\ntrust_anchor %[2]s/anchor\n%s\n}\n", f.port, f.dir, more)
}

// takesUpdates returns the directives of a parent with ddnsrecv, announced at an address.
func (f *family) takesUpdates(announced, options string) string {
	return fmt.Sprintf("dsync {\ntarget updater.example. %s\nttl 1s\n}\nddnsrecv {\nlisten %s:%d\nkeys keys\nreload 50ms\n%s\n}\n", announced, familyParentIP, f.receiver, options)
}

func (f *family) takesNotify(options string) string {
	return fmt.Sprintf("childscan {\nlisten %s:%d\ninterval never\nchild_rate 1000 1s\n%s\n}\n", familyParentIP, f.receiver, options)
}

func (f *family) startParent(cuts, directives string) {
	f.t.Helper()
	key, sign := f.csk("example.")
	testbed.WriteFile(f.t, f.dir, "anchor", key.line("DS"))
	f.writeParent(cuts)
	settings := f.settings("ttl 1 86400")
	f.parent = testbed.StartCoreDNS(f.t, f.upDir, fmt.Sprintf(
		".:%[1]d {\nbind %s\n%[4]slivezone db..\n}\nexample.:%[1]d {\nbind %[3]s\n%[4]sdeleg\n%slivezone db.example. {\nreload 50ms\n%s}\n}\n",
		f.port, childLabRootIP, familyParentIP, settings, directives, sign))
}

func (f *family) block(origin, directives string) string {
	return fmt.Sprintf("%s:%d {\nbind 127.0.1.1 127.0.1.2\nprometheus %s\n%s%s}\n", origin, f.port, f.metrics, f.settings(""), directives)
}

func liveKid(options string) string {
	return "livezone db." + kid + " {\nreload 50ms\n" + options + "}\n"
}

func syncs(options string) string {
	return "parentsync {\nretry 200ms\ninterval 3s\n" + options + "\n}\n"
}

func (f *family) startChild(blocks ...string) {
	f.t.Helper()
	f.child = testbed.StartCoreDNS(f.t, f.downDir, strings.Join(blocks, ""))
}

// run runs the zonecut command, and returns what it prints and its exit code.
func (f *family) run(args ...string) (string, int) {
	f.t.Helper()
	out, err := testbed.Run(f.t, testbed.Binaries(f.t).Zonecut, args...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return out, exit.ExitCode()
	} else if err != nil {
		f.t.Fatal(err)
	}
	return out, 0
}

func (f *family) want(code int, pattern string, args ...string) string {
	f.t.Helper()
	out, got := f.run(args...)
	if got != code || !regexp.MustCompile("(?s)"+pattern).MatchString(out) {
		f.t.Fatalf("zonecut %v exits with %d and prints\n%s\nwant %d and %s", args, got, out, code, pattern)
	}
	return out
}

// alone adds the flags that keep a command without a server on this family.
func (f *family) alone(args ...string) []string {
	return append(args, "--root-hints", f.dir+"/hints", "--trust-anchor", f.dir+"/anchor", "--nameserver-port", strconv.Itoa(f.port), "--reach", "127.0.0.0/8,::1/128")
}

func (f *family) up(args ...string) []string {
	return append(args, "--state", filepath.Join(f.upDir, "zonecut-state"))
}

func (f *family) down(args ...string) []string {
	return append(args, "--state", filepath.Join(f.downDir, "zonecut-state"))
}

// await waits until the child's status, as JSON, matches a pattern.
func (f *family) await(phase childside.Phase, pattern string) (status childside.Status) {
	f.t.Helper()
	testbed.Eventually(f.t, func() error {
		out, _ := f.run(f.down("parent", "status", kid, "--json")...)
		var statuses []childside.Status
		if json.Unmarshal([]byte(out), &statuses) == nil && statuses[0].Phase == phase && regexp.MustCompile("(?s)"+pattern).MatchString(out) {
			status = statuses[0]
			return nil
		}
		time.Sleep(100 * time.Millisecond) // each look is a process
		return fmt.Errorf("want %s with %s, have %s", phase, pattern, out)
	})
	return status
}

func (f *family) awaitTrust() *childside.KeyStatus {
	f.t.Helper()
	return f.await(childside.InSync, `"standing": "trusted"`).Key
}

// holds returns the NS hosts, or the DS key tags, that the parent serves.
func (f *family) holds(rrtype uint16) string {
	reply, err := testbed.TryAsk(f.at(familyParentIP), kid, rrtype)
	if err != nil {
		return err.Error()
	}
	var held []string
	for _, record := range append(reply.Answer, reply.Ns...) {
		if record.Header().Rrtype == rrtype {
			held = append(held, strings.Fields(record.String())[4])
		}
	}
	slices.Sort(held)
	return strings.Join(held, " ")
}

func (f *family) mustHold(rrtype uint16, want string) error {
	if got := f.holds(rrtype); got != want {
		return fmt.Errorf("the parent holds %s %q, want %q", dns.Type(rrtype), got, want)
	}
	return nil
}

func (f *family) awaitHeld(rrtype uint16, want string) {
	f.t.Helper()
	testbed.Eventually(f.t, func() error { return f.mustHold(rrtype, want) })
}

func (f *family) stillNames(hosts string) {
	f.t.Helper()
	if err := f.mustHold(dns.TypeNS, hosts); err != nil {
		f.t.Fatal(err)
	}
}

func tagOf(key childKey) string { return fmt.Sprint(key.Public().Tag()) }

// relay stands between a child and the receiver. Its tamper, if set, is given each
// request and the means to pass it on, and returns the reply, or nil for none.
type relay struct {
	tamper atomic.Pointer[func(request *dns.Msg, pass func() []byte) []byte]
}

func (f *family) startRelay() *relay {
	f.t.Helper()
	r := new(relay)
	listener, err := net.Listen("tcp", fmt.Sprintf("%s:%d", familyRelayIP, f.receiver))
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go r.serve(&dns.Conn{Conn: conn}, fmt.Sprintf("%s:%d", familyParentIP, f.receiver))
		}
	}()
	return r
}

func (r *relay) serve(conn *dns.Conn, receiver string) {
	defer conn.Close()
	packed, err := conn.ReadMsgHeader(nil)
	request := new(dns.Msg)
	if err != nil || request.Unpack(packed) != nil {
		return
	}
	pass := func() []byte {
		reply, _ := exchangeRaw("tcp", receiver, packed) // the child sees a failure as no reply
		return reply.wire
	}
	var reply []byte
	if tamper := r.tamper.Load(); tamper != nil {
		reply = (*tamper)(request, pass)
	} else {
		reply = pass()
	}
	if reply != nil {
		_, _ = conn.Write(reply)
		_, _ = io.Copy(io.Discard, conn.Conn)
	}
}

func (r *relay) set(tamper func(request *dns.Msg, pass func() []byte) []byte) {
	r.tamper.Store(&tamper)
}
