package test

import (
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	sidecarSecret = "c2lkZWNhci1zZWNyZXQtZm9yLXRlc3RzLW9ubHkhISE="
	sidecarKey    = `key "sidecar." { algorithm hmac-sha256; secret "` + sidecarSecret + `"; };` + "\n"
)

// sidecarPrimaries start a real primary for the zone file db. BIND lets the key change all but "locked".
var sidecarPrimaries = map[string]func(t *testing.T, dir, addr string){
	"BIND": func(t *testing.T, dir, addr string) { startSidecarBIND(t, dir, addr, "") },
	"BIND signing inline": func(t *testing.T, dir, addr string) {
		startSidecarBIND(t, dir, addr, "dnssec-policy default; inline-signing yes;")
	},
	"Knot signing": func(t *testing.T, dir, addr string) {
		testbed.StartKnot(t, dir, addr, `key:
  - id: sidecar.
    algorithm: hmac-sha256
    secret: `+sidecarSecret+`
acl:
  - id: sidecar
    key: sidecar.
    action: [update, transfer]
  - id: test
    address: 127.0.0.1
    action: transfer
zone:
  - domain: example.
    file: db
    dnssec-signing: on
    acl: [sidecar, test]`)
	},
}

func startSidecarBIND(t *testing.T, dir, addr, more string) {
	testbed.StartBIND(t, dir, addr, sidecarKey+`zone "example." {
	type primary; file "db"; max-ixfr-ratio unlimited; allow-transfer { 127.0.0.1; };
	update-policy { deny sidecar. name locked.example. ANY; grant sidecar. zonesub ANY; }; `+more+` };`)
}

// sidecar is zonecut with no zone of its own. Its dns is the primary's address.
type sidecar struct {
	*parentServer
	relay *primaryRelay
}

func newSidecar(t *testing.T, primary string) *sidecar {
	s, dir := &sidecar{parentServer: newParentServer(t)}, t.TempDir()
	testbed.WriteFile(t, s.dir, "tsig.key", sidecarKey)
	testbed.WriteFile(t, dir, "db", strings.NewReplacer("DELEG server-ipv4=127.0.1.3", `TYPE61440 \# 8 000100047F000103`,
		"NS    ns1.child", "NS    NS1.Child").Replace(parentsZone)+"locked NS ns.elsewhere.test.\n")
	sidecarPrimaries[primary](t, dir, s.dns)
	testbed.Eventually(t, func() error {
		reply, err := testbed.TryAsk(s.dns, "example.", dns.TypeSOA, testbed.DO)
		if err == nil && (len(reply.Answer) == 0 || len(reply.Answer) == 1 && strings.Contains(primary, "signing")) {
			err = fmt.Errorf("the primary answers %v", reply)
		}
		return err
	})
	s.relay = startPrimaryRelay(t, s.dns)
	return s
}

func (s *sidecar) start(options string) {
	s.CoreDNS = testbed.StartCoreDNS(s.t, s.dir, loopbackBlock("example.", testbed.Port(s.t), fmt.Sprintf(`prometheus %s
	zonecut {
		checks local
		reach 127.0.0.0/8 ::1/128
		primary %s {
			tsig tsig.key
			%s
		}
	}
	ddnsrecv {
		listen %s
		keys keys
		allow_deleg
	}`, s.metrics, s.relay.addr, options, s.updates)))
}

// operate changes the zone at the primary, as its operator would.
func (s *sidecar) operate(script string) {
	s.t.Helper()
	serial := func() uint32 { return testbed.Ask(s.t, s.dns, "example.", dns.TypeSOA).Answer[0].(*dns.SOA).Serial }
	before := serial()
	if out, err := testbed.Nsupdate(s.t, s.dns, "", "example.", script, "-k", filepath.Join(s.dir, "tsig.key")); err != nil {
		s.t.Errorf("nsupdate at the primary: %v\n%s", err, out)
	}
	testbed.Eventually(s.t, func() error {
		if serial() == before {
			return fmt.Errorf("the serial is still %d", before)
		}
		return nil
	})
}

func (s *sidecar) wantDelegation(child string, want ...string) {
	s.t.Helper()
	var got []string
	for _, line := range s.records(child) {
		if rrtype := strings.Fields(line)[2]; rrtype != "RRSIG" && rrtype != "NSEC" {
			got = append(got, strings.ToLower(line))
		}
	}
	slices.Sort(got)
	if text := strings.ToLower(strings.Join(want, "\n")); strings.Join(got, "\n") != text {
		s.t.Errorf("the primary has\n%s\nwant\n%s", strings.Join(got, "\n"), text)
	}
}

// primaryRelay passes messages to a primary, and lets a test meddle with the next UPDATE.
type primaryRelay struct {
	addr   string
	meddle atomic.Pointer[func(pass func() []byte) []byte]
}

func (r *primaryRelay) next(meddle func(pass func() []byte) []byte) { r.meddle.Store(&meddle) }

func startPrimaryRelay(t *testing.T, primary string) *primaryRelay {
	r := &primaryRelay{addr: testbed.Addr(testbed.Port(t))}
	stream, err := net.Listen("tcp", r.addr)
	if err != nil {
		t.Fatal(err)
	}
	packets, err := net.ListenPacket("udp", r.addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { stream.Close(); packets.Close() })
	go func() {
		for buf := make([]byte, dns.MaxMsgSize); ; {
			n, from, err := packets.ReadFrom(buf)
			if err != nil {
				return
			}
			reply, _ := exchangeRaw("udp", primary, buf[:n])
			_, _ = packets.WriteTo(reply.wire, from)
		}
	}()
	go func() {
		for {
			conn, err := stream.Accept()
			if err != nil {
				return
			}
			go r.serve(&dns.Conn{Conn: conn}, primary)
		}
	}()
	return r
}

func (r *primaryRelay) serve(client *dns.Conn, primary string) {
	defer client.Close()
	message, err := client.ReadMsgHeader(nil)
	if err != nil {
		return
	}
	if int(message[2]>>3) == dns.OpcodeUpdate {
		if meddle := r.meddle.Swap(nil); meddle != nil {
			if reply := (*meddle)(func() []byte { reply, _ := exchangeRaw("tcp", primary, message); return reply.wire }); reply != nil {
				_, _ = client.Write(reply)
			}
			return
		}
	}
	server, err := dns.Dial("tcp", primary)
	if err != nil {
		return
	}
	go func() { _, _ = client.ReadMsgHeader(nil); server.Close() }()
	for _, err = server.Write(message); err == nil; {
		if message, err = server.ReadMsgHeader(nil); err == nil {
			_, err = client.Write(message)
		}
	}
}

// stored stops the server, and returns a child's tenure and its verdicts by UPDATE, oldest first.
func (p *parentServer) stored(child string) (record tenure.Record, verdicts string) {
	p.t.Helper()
	p.Stop()
	state, err := store.Open(filepath.Join(p.dir, "zonecut-state"))
	if err != nil {
		p.t.Fatal(err)
	}
	defer state.Close()
	origin, name := dnsname.MustParse("example."), dnsname.MustParse(child)
	entries, err := audit.Read(state, audit.Query{Zone: origin, Child: name, Limit: 100})
	if err == nil {
		err = state.View(func(r store.Reader) (err error) { record, err = tenure.Read(r, origin, name); return err })
	}
	if err != nil {
		p.t.Fatal(err)
	}
	for _, entry := range slices.Backward(entries) {
		if entry.Actor.Channel == audit.ByUpdate {
			verdicts += string(entry.Verdict) + " "
		}
	}
	return record, strings.TrimSpace(verdicts)
}

func (p *parentServer) wantStored(child string, want tenure.Tenure, wantVerdicts string) {
	p.t.Helper()
	if record, verdicts := p.stored(child); record.Tenure != want || verdicts != wantVerdicts {
		p.t.Errorf("%s has %+v and the verdicts %q; want tenure %d and %q", child, record, verdicts, want, wantVerdicts)
	}
}

func (p *parentServer) awaitMetric(want float64, name string, labels ...string) {
	p.t.Helper()
	testbed.Eventually(p.t, func() error {
		if got := testbed.Metric(p.t, p.metrics, "coredns_zonecut_"+name, labels...); got != want {
			return fmt.Errorf("%s%v is %v, want %v", name, labels, got, want)
		}
		return nil
	})
}

func TestSidecar(t *testing.T) {
	t.Parallel()
	for primary := range sidecarPrimaries {
		t.Run(primary, func(t *testing.T) {
			t.Parallel()
			s := newSidecar(t, primary)
			child, sibling := s.trust("child.example.", dnskey.Ed25519), s.trust("sibling.example.", dnskey.Ed25519)
			both := s.trust("both.example.", dnskey.Ed25519)
			s.start("")

			// The glue of ns1 goes with its NS; that of ns2 stays for the sibling, and goes with its NS.
			s.nsupdate(child.path, `prereq yxrrset ns2.child.example. A 127.0.1.2
				update delete child.example.
				update add child.example. 600 NS new.child.example.
				update add new.child.example. 600 AAAA ::1
				update add child.example. 600 DS 2 13 2 `+someDigest)
			moved := []string{"child.example. 600 DS 2 13 2 " + someDigest, "child.example. 600 NS new.child.example.", "new.child.example. 600 AAAA ::1"}
			s.wantDelegation("child.example.", append(moved, "ns2.child.example. 300 A 127.0.1.2")...)
			s.nsupdate(sibling.path, "update add sibling.example. 300 NS ns.elsewhere.test.\nupdate delete sibling.example. NS ns2.child.example.")
			s.wantDelegation("child.example.", moved...)
			s.nsupdate(child.path, "update add child.example. 900 NS new.child.example.")
			moved[1] = "child.example. 900 NS new.child.example."
			s.wantDelegation("child.example.", moved...)

			// The DELEG record that the primary hides is known, and left alone.
			sendRaw(t, "tcp", s.updates, both.sign(t, "clear both.example. DELEG")).want(t, dns.RcodeRefused, "not known to support DELEG")
			sendRaw(t, "tcp", s.updates, both.sign(t, "add both.example. 300 NS ns2.elsewhere.test.")).want(t, dns.RcodeSuccess, "")
			s.wantStored("child.example.", 0, "applied applied")

			// While the sidecar is down, the name goes and comes back the same.
			s.operate("update delete sibling.example. NS")
			s.operate("update add sibling.example. 300 NS ns.elsewhere.test.")
			s.start("knows_deleg")
			sendRaw(t, "tcp", s.updates, both.sign(t, "clear both.example. DELEG")).want(t, dns.RcodeSuccess, "")
			s.wantDelegation("both.example.", "both.example. 300 NS ns.elsewhere.test.", "both.example. 300 NS ns2.elsewhere.test.")

			s.operate("update add child.example. 900 NS ns.elsewhere.test.\nupdate delete child.example. DS")
			s.nsupdate(both.path, "update delete both.example. NS ns2.elsewhere.test.")
			for _, former := range []signingKey{child, sibling} {
				sendRaw(t, "tcp", s.updates, former.sign(t, "add "+former.name.String()+" 300 NS ns.former.test.")).want(t, dns.RcodeRefused, "suspended")
			}
			if record, _ := s.stored("child.example."); record.Tenure != 1 || record.DSRemoved.IsZero() {
				t.Errorf("after the primary's own move, the child has %+v", record)
			}
			s.Restart()
			if record, _ := s.stored("sibling.example."); record.Tenure != 1 {
				t.Errorf("after it went and came back, the sibling has %+v", record)
			}
			s.Restart()
			s.wantStored("both.example.", 0, "refused applied applied applied")
		})
	}
}

func TestSidecarFaults(t *testing.T) {
	t.Parallel()
	s := newSidecar(t, "BIND")
	child, locked := s.trust("child.example.", dnskey.Ed25519), s.trust("locked.example.", dnskey.Ed25519)
	s.start("poll 1h")

	sendRaw(t, "tcp", s.updates, locked.sign(t, "add locked.example. 300 NS ns2.elsewhere.test.")).
		want(t, dns.RcodeServerFailure, "primary answered REFUSED")

	// The reply is lost, but the zone tells.
	s.relay.next(func(pass func() []byte) []byte { pass(); return nil })
	sendRaw(t, "tcp", s.updates, child.sign(t, setDS(2)...)).want(t, dns.RcodeSuccess, "")
	s.wantDSTag(2)

	// The operator gets in first: the prerequisites fail, and the change is worked out again.
	s.relay.next(func(pass func() []byte) []byte {
		_, _ = testbed.Nsupdate(t, s.dns, "", "example.", "update add child.example. 300 DS 3 13 2 "+someDigest, "-k", filepath.Join(s.dir, "tsig.key"))
		return pass()
	})
	sendRaw(t, "tcp", s.updates, child.sign(t, "add child.example. 300 DS 4 13 2 "+someDigest)).want(t, dns.RcodeSuccess, "")
	if got := testbed.Ask(t, s.dns, "child.example.", dns.TypeDS).Answer; len(got) != 3 {
		t.Errorf("the DS set is %v, want 2, 3 and 4", got)
	}

	// The sidecar dies between sending and recording.
	arrived, killed, made := make(chan struct{}), make(chan struct{}), make(chan struct{})
	s.relay.next(func(pass func() []byte) []byte { close(arrived); <-killed; pass(); close(made); return nil })
	interrupted := child.sign(t, setDS(5)...)
	go func() { _, _ = exchangeRaw("tcp", s.updates, interrupted) }()
	<-arrived
	s.Kill()
	close(killed)
	<-made
	s.Restart()
	sendRaw(t, "tcp", s.updates, child.sign(t, setDS(6)...)).want(t, dns.RcodeSuccess, "")
	sendRaw(t, "tcp", s.updates, interrupted).want(t, dns.RcodeServerFailure, "has not confirmed")
	s.wantDSTag(6)

	// The UPDATE is lost. Until that is certain, not even "no change" is promised.
	s.relay.next(func(func() []byte) []byte { return nil })
	sendRaw(t, "tcp", s.updates, child.sign(t, setDS(7)...)).want(t, dns.RcodeServerFailure, "has not confirmed")
	sendRaw(t, "tcp", s.updates, child.sign(t, append(setDS(6), setDS(6)...)...)).want(t, dns.RcodeServerFailure, "an earlier change")
	s.awaitMetric(1, "queued_changes", `state="sent"`)
	s.wantStored("child.example.", 0, "applied applied applied applied unconfirmed refused")
}
