package test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

func looseKey(t *testing.T, name string) signingKey {
	return newSigningKey(t, t.TempDir(), name, dnskey.Ed25519)
}

func (k signingKey) keyRecord() string { return fmt.Sprintf("%s 300 KEY %s", k.name, k.Public()) }

// selfSigned is the bootstrap UPDATE of the draft's section 9.4.1.
func (k signingKey) selfSigned(t *testing.T) []byte {
	return k.sign(t, "clear "+k.name.String()+" KEY", "add "+k.keyRecord())
}

func (k signingKey) inquiry(tag uint16) *dns.Msg {
	query := new(dns.Msg).SetQuestion(k.name.String(), dns.TypeKEY).SetEdns0(1232, false)
	query.IsEdns0().Option = []dns.EDNS0{rr.KeyState{KeyTag: tag, State: rr.KeyStateInquiry}.Option()}
	return query
}

// askKeyState sends an inquiry, and checks the reply's signature with the published key.
func (p *parentServer) askKeyState(request []byte) rr.KeyState {
	p.t.Helper()
	reply := sendRaw(p.t, "tcp", p.updates, request)
	rdata, _ := wire.Pack(testbed.Ask(p.t, p.dns, "updater.example.", dns.TypeKEY).Answer[0])
	published, _ := dnskey.ParsePublic(rdata)
	signed, err := sig0.Parse(reply.wire)
	if err == nil {
		err = signed.VerifyReply(published, request)
	}
	state, found, _ := rr.KeyStateOf(reply.Msg)
	if err != nil || !found || reply.Rcode != dns.RcodeSuccess {
		p.t.Fatalf("%v in the reply to an inquiry: %v", err, reply)
	}
	return state
}

func (p *parentServer) awaitKeyState(k signingKey, want rr.KeyStateCode, text string) {
	p.t.Helper()
	testbed.Eventually(p.t, func() error {
		got := p.askKeyState(k.signFor(p.t, k.inquiry(k.Public().Tag()), -time.Minute, time.Minute))
		if got.State != want || got.KeyTag != k.Public().Tag() || !strings.Contains(got.Text, text) {
			return fmt.Errorf("the key's state is %s (%q), want %s (%q)", got.State, got.Text, want, text)
		}
		return nil
	})
}

func (p *parentServer) sendUpdate(message []byte, rcode int, text string) rawReply {
	p.t.Helper()
	reply := sendRaw(p.t, "tcp", p.updates, message)
	reply.want(p.t, rcode, text)
	return reply
}

func (p *parentServer) wantDistrusted(k signingKey, ede uint16, text string) {
	p.t.Helper()
	if got := p.sendUpdate(k.sign(p.t), dns.RcodeRefused, text).reason().InfoCode; got != ede {
		p.t.Errorf("%q has EDE %d, want %d", text, got, ede)
	}
}

func TestManualBootstrapAndRevocation(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	old := p.trust("child.example.", dnskey.Ed25519)
	p.start()
	o, next := operatorOf(t, p.dir), looseKey(t, "child.example.")
	p.awaitKeyState(next, rr.KeyStateUnknown, "")
	early := next.sign(t, setDS(7)...)
	p.sendUpdate(early, dns.RcodeBadKey, "not known")
	p.sendUpdate(looseKey(t, "www.example.").selfSigned(t), dns.RcodeRefused, "not delegated")

	p.nsupdate(next.path, "update delete child.example. KEY\nupdate add "+next.keyRecord())
	p.wantDistrusted(next, rr.EDEManualBootstrap, childkey.Fingerprint(next.Public()))
	p.sendUpdate(old.sign(t, setDS(2)...), dns.RcodeSuccess, "")

	// Who may learn what.
	ask := func(k, about signingKey) rr.KeyStateCode {
		return p.askKeyState(k.signFor(t, k.inquiry(about.Public().Tag()), -time.Minute, time.Minute)).State
	}
	unsigned, _ := old.inquiry(old.Public().Tag()).Pack()
	forged := old.signFor(t, old.inquiry(old.Public().Tag()), -time.Minute, time.Minute)
	forged[len(forged)-1] ^= 1
	got := [...]rr.KeyStateCode{ask(old, next), ask(next, old), p.askKeyState(unsigned).State, p.askKeyState(forged).State}
	if want := [...]rr.KeyStateCode{rr.KeyStateManual, rr.KeyStateMalformed, rr.KeyStateMalformed, rr.KeyStateUnknown}; got != want {
		t.Errorf("the answers are %v, want %v", got, want)
	}

	tag := strconv.Itoa(int(next.Public().Tag()))
	o.fails("fingerprint", "keys", "trust", "child.example.", tag)
	o.says("trusted", "keys", "trust", "child.example.", childkey.Fingerprint(next.Public()))
	p.sendUpdate(next.sign(t, setDS(3)...), dns.RcodeSuccess, "")
	p.Kill()
	p.Restart()
	p.sendUpdate(early, dns.RcodeBadKey, "not known")
	p.wantDSTag(3)
	p.wantDistrusted(old, rr.EDEKeyValidationFailed, "superseded")
	p.sendUpdate(old.selfSigned(t), dns.RcodeRefused, "superseded")

	o.says("revoked", "keys", "revoke", "child.example.", tag)
	p.sendUpdate(next.selfSigned(t), dns.RcodeRefused, "revoked")
	p.awaitKeyState(next, rr.KeyStateRefused, "revoked")
	o.says("trusted", "keys", "add", old.path+".key")
	p.sendUpdate(old.sign(t), dns.RcodeSuccess, "")
	o.says("revoked", "keys", "revoke", "child.example.", "all")
	p.wantDistrusted(old, rr.EDEKeyValidationFailed, "revoked")
}

func TestKeyRollsByUpdate(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	first := p.trust("child.example.", dnskey.Ed25519)
	p.start()
	second, third := looseKey(t, "child.example."), newSigningKey(t, t.TempDir(), "child.example.", dnskey.Algorithm(rr.AlgorithmMLDSA44))
	p.sendUpdate(first.sign(t, "add "+first.keyRecord()), dns.RcodeSuccess, "")
	p.sendUpdate(first.sign(t, "delete "+first.keyRecord()), dns.RcodeRefused, "no trusted key")
	operatorOf(t, p.dir).says(`(?s)last verdicts.*refused.*no trusted key`, "status", "child.example.")
	p.sendUpdate(first.sign(t, "add "+second.keyRecord(), "clear child.example. DS"), dns.RcodeRefused, "send two")
	p.sendUpdate(first.sign(t, "add "+looseKey(t, "sibling.example.").keyRecord()), dns.RcodeRefused, "cannot change the keys of")

	p.nsupdate(first.path, "update add "+second.keyRecord())
	p.sendUpdate(first.selfSigned(t), dns.RcodeRefused, "trusted already")
	p.nsupdate(second.path, "update delete "+first.keyRecord())
	add := second.sign(t, "add "+third.keyRecord())
	p.sendUpdate(add, dns.RcodeSuccess, "")
	p.sendUpdate(third.sign(t, setDS(4)...), dns.RcodeSuccess, "")
	p.wantDSTag(4)
	p.sendUpdate(third.sign(t, "add "+third.keyRecord()), dns.RcodeSuccess, "")
	p.sendUpdate(second.sign(t, "delete "+third.keyRecord()), dns.RcodeSuccess, "")
	p.Restart()
	p.sendUpdate(add, dns.RcodeSuccess, "")
	p.awaitKeyState(third, rr.KeyStateRefused, "superseded")
	p.awaitKeyState(first, rr.KeyStateRefused, "superseded")

	p.ddnsrecv = "rollover off"
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	p.sendUpdate(second.sign(t, "add "+looseKey(t, "child.example.").keyRecord()), dns.RcodeRefused, "does not roll keys")
	p.sendUpdate(second.selfSigned(t), dns.RcodeSuccess, "")
}

func TestRegistrarAndSuspension(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child, unused := p.trust("child.example.", dnskey.Ed25519), p.trust("both.example.", dnskey.Ed25519)
	registrar := looseKey(t, "registrar.test.")
	testbed.WriteFile(t, p.dir, "sponsored", "sibling # a comment\n")
	p.ddnsrecv = fmt.Sprintf("registrar %[1]s.key child\nregistrar_file %[1]s.key sponsored", registrar.path)
	p.start()
	const moveChild, moveSibling = "add child.example. 300 NS ns.new.test.", "add sibling.example. 300 NS ns.new.test."
	unlisted := registrar.sign(t, "add both.example. 300 NS ns.new.test.")
	p.sendUpdate(unlisted, dns.RcodeRefused, "not authorised for both.example.")
	p.sendUpdate(registrar.sign(t, moveChild, moveSibling), dns.RcodeRefused, "one delegation")
	p.sendUpdate(registrar.sign(t, "add "+child.keyRecord()), dns.RcodeRefused, "cannot change the keys")
	p.nsupdate(registrar.path, "update "+moveSibling)
	operatorOf(t, p.dir).says(`(?s)refused.*a registrar.*not authorised for both\.example`, "audit")

	// Neither the child's own move nor a registrar's DS ends the tenure.
	p.sendUpdate(child.sign(t, "add child.example. 300 NS ns.own.test."), dns.RcodeSuccess, "")
	p.sendUpdate(registrar.sign(t, setDS(2)...), dns.RcodeSuccess, "")
	p.sendUpdate(child.sign(t), dns.RcodeSuccess, "")
	p.sendUpdate(registrar.sign(t, moveChild), dns.RcodeSuccess, "")
	p.wantDistrusted(child, rr.EDEManualBootstrap, "suspended")

	testbed.WriteFile(t, p.dir, "sponsored", "both.example.\n")
	p.WaitLog("read the files of the registrar")
	p.sendUpdate(registrar.sign(t, moveSibling), dns.RcodeRefused, "not authorised")
	p.sendUpdate(unlisted, dns.RcodeRefused, "not authorised")

	// A key that was never used, and a move while the server is down.
	o := operatorOf(t, p.dir)
	o.says("keys.folder", "audit", "both.example.", "--json")
	p.Stop()
	testbed.WriteFile(t, p.dir, "db", strings.Replace(parentsZone, "ns.elsewhere.test.", "ns.other.test.", 1))
	p.Restart()
	p.awaitKeyState(unused, rr.KeyStateInvalid, "suspended")
	p.awaitKeyState(child, rr.KeyStateInvalid, "suspended")
	o.says("trusted", "keys", "trust", "child.example.", strconv.Itoa(int(child.Public().Tag())))
	p.sendUpdate(child.sign(t), dns.RcodeSuccess, "")
}

func TestUpdateOverTLS(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child, addr := p.trust("child.example.", dnskey.Ed25519), testbed.Addr(testbed.Port(t))
	p.ddnsrecv = "tls_listen " + addr + "\ntls dot.crt dot.key"
	for tag := 2; tag <= 3; tag++ {
		writeLoopbackCertificate(t, p.dir, "dot")
		if tag == 2 {
			p.start()
		} else if err := p.Reload(p.corefile()); err != nil {
			t.Fatal(err)
		}
		certificate, _ := os.ReadFile(filepath.Join(p.dir, "dot.crt"))
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(certificate)
		conn, err := dns.DialTimeoutWithTLS("tcp", addr, &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, testbed.Patience)
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(testbed.Patience))
		if _, err = conn.Write(child.sign(t, setDS(tag)...)); err == nil {
			_, err = conn.ReadMsg()
		}
		if _ = conn.Close(); err != nil {
			t.Fatal(err)
		}
		p.wantDSTag(uint16(tag))
	}
}

func TestAutomaticBootstrapNeedsLiveChecks(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	p.ddnsrecv = "bootstrap manual at-ns"
	if out := testbed.FailToStart(t, p.dir, p.corefile()); !strings.Contains(out, "at-ns has to ask the child's servers") {
		t.Error(out)
	}
}
