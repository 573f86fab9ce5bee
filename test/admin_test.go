package test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// operator runs the zonecut command against the server that has a state folder.
type operator struct {
	t     *testing.T
	state string
}

func operatorOf(t *testing.T, dir string) operator {
	return operator{t, filepath.Join(dir, "zonecut-state")}
}

func (o operator) try(args ...string) (string, error) {
	o.t.Helper()
	return testbed.Run(o.t, testbed.Binaries(o.t).Zonecut, append(args, "--state", o.state)...)
}

// says runs a command that must succeed, and print something that matches pattern.
func (o operator) says(pattern string, args ...string) string {
	o.t.Helper()
	out, err := o.try(args...)
	if err != nil || !regexp.MustCompile(pattern).MatchString(out) {
		o.t.Fatalf("zonecut %v: %v; want %s in\n%s", args, err, pattern, out)
	}
	return out
}

// fails is says for a command that must fail.
func (o operator) fails(pattern string, args ...string) {
	o.t.Helper()
	if out, err := o.try(args...); err == nil || !regexp.MustCompile(pattern).MatchString(out) {
		o.t.Errorf("zonecut %v: %v; want a failure with %s in\n%s", args, err, pattern, out)
	}
}

func jsonOf[T any](o operator, args ...string) (reply T) {
	o.t.Helper()
	if err := json.Unmarshal([]byte(o.says("", append(args, "--json")...)), &reply); err != nil {
		o.t.Fatal(err)
	}
	return reply
}

func TestOperatorDecidesOnHeldChanges(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	p.settings = "hold"
	child := p.trust("child.example.", dnskey.Ed25519)
	p.start()
	op := operatorOf(t, p.dir)
	op.says("No change is waiting", "changes", "list")

	hold := func(tag int) string {
		t.Helper()
		sendRaw(t, "tcp", p.updates, child.sign(t, setDS(tag)...)).want(t, dns.RcodeRefused, "approv")
		held := jsonOf[admin.Changes](op, "changes", "list", "child.example").Held
		if len(held) != 1 {
			t.Fatalf("held: %+v", held)
		}
		return held[0].ID
	}
	id := hold(2)
	op.says(id+` +child.example. +held .*\+child.example. 300 IN DS 2 `, "changes", "list")
	op.says("(?s)delegates child.example. like this.*IN DS 1 .*not in the zone yet.*"+id, "status", "child.example")
	op.says(id+" rejected", "changes", "reject", id)
	op.fails("no change with this ID", "changes", "approve", id)
	p.wantDSTag(1)

	id = hold(3)
	p.Kill()
	p.Restart() // over the socket that the crash left
	op.says(id+" applied", "changes", "approve", id)
	p.wantDSTag(3)

	var verdicts []audit.Verdict
	entries := jsonOf[[]audit.Entry](op, "audit", "child.example.")
	for _, entry := range entries {
		verdicts = append(verdicts, entry.Verdict)
	}
	if got := fmt.Sprint(verdicts); !strings.HasPrefix(got, "[applied held rejected held") {
		t.Fatalf("the trail has %s", got)
	}
	proof := fmt.Sprint("SIG(0) by key ", child.Public().Tag())
	if newest := entries[0]; !strings.Contains(newest.Actor.Proof, proof) ||
		!strings.Contains(fmt.Sprint(newest.Before), " DS 1 ") || !strings.Contains(fmt.Sprint(newest.After), " DS 3 ") {
		t.Errorf("the newest entry is %+v", newest)
	}
	op.says(`^\S+  child.example.  applied .*\n(    [a-z]+: .*\n)+    - child.example. 300 IN DS 1 .*\n    \+ child.example. 300 IN DS 3 .*\n$`,
		"audit", "--changes", "--limit", "1", "--since", "1h")
	op.says("Nothing is on record", "audit", "sibling.example")
	op.says("does not delegate www.example.", "status", "www.example")
	op.fails("no ddnsrecv or childscan for a parent of child.test.", "status", "child.test")
}

func TestTextFromTheNetworkStaysText(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.Ed25519)
	p.start()
	sendRaw(t, "tcp", p.updates, child.sign(t, `add child.example. 300 NS \027[2J\010<b>\155.test.`)).want(t, dns.RcodeRefused, "host name")
	op := operatorOf(t, p.dir)
	p.WaitLog("host name")
	for _, out := range []string{op.says(`\\027\[2j`, "status", "child.example"), op.says(`\\u003cb`, "audit", "--json"), p.Log()} {
		if strings.Contains(out, "\x1b") || strings.Contains(out, "\x9b") || strings.Contains(out, "\n<b>") {
			t.Errorf("raw octets in %q", out)
		}
	}
}

func TestOperatorExportsAndSigns(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), testbed.Port(t)
	deep := filepath.Join(dir, strings.Repeat("deep", 30)) // too long for a socket's address
	testbed.WriteFile(t, dir, "db", strings.ReplaceAll(parentsZone, "300", "2"))
	server := testbed.StartCoreDNS(t, dir, fmt.Sprintf(`example.:%d {
		bind 127.0.0.1
		zonecut {
			state %s
		}
		deleg
		dsync {
			endpoint CDS SCANNER 0 .
		}
		livezone db {
			sign
		}
	}`, port, deep))
	op := operator{t, deep}
	if info, err := os.Stat(filepath.Join(deep, admin.SocketName)); err != nil || info.Mode() != fs.ModeSocket|0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	op.says(`example. +true +\d+ +\d+ +true`, "zone", "list")

	served := testbed.WriteFile(t, dir, "served", op.says(`^example.\t2\tIN\tSOA(?s).*RRSIG\tDELEG.*DELEG\tserver-ipv4=127.0.1.3`, "zone", "export"))
	if out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "check", "--strict", served); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	generic := testbed.WriteFile(t, dir, "generic", op.says("TYPE61440", "zone", "export", "example", "--generic"))
	if out, err := testbed.Run(t, testbed.Need(t, "named-checkzone"), "-i", "none", "example.", generic); err != nil {
		t.Errorf("BIND does not load the export: %v\n%s", err, out)
	}
	if written := op.says("DELEG", "zone", "export", "--written"); regexp.MustCompile("RRSIG|NSEC|DNSKEY").MatchString(written) {
		t.Errorf("derived records in\n%s", written)
	}
	op.fails("no livezone for the zone other.", "zone", "export", "other")

	op.says(`(?s)signed with NSEC.*KSK .*signs keys.*For the parent: example. .*DS \d+ 13 2`, "signer", "status")
	op.fails("the role is", "signer", "roll", "example", "all")
	op.says("", "signer", "roll", "example", "ksk")
	testbed.Eventually(t, func() error {
		if info := jsonOf[[]admin.SignerInfo](op, "signer", "status", "example")[0]; len(info.Rollovers) != 1 || len(info.Keys) != 3 {
			return fmt.Errorf("the signer has %+v", info)
		}
		return nil
	})
	op.fails("", "signer", "ds-seen", "example", "70000")

	server.Stop()
	op.fails("no server answers.*is it running", "zone", "list")
	if _, err := os.Stat(filepath.Join(deep, admin.SocketName)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket is left: %v", err)
	}
}

// writeLoopbackCertificate writes NAME.crt and NAME.key, for 127.0.0.1.
func writeLoopbackCertificate(t *testing.T, dir, name string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	private, _ := x509.MarshalPKCS8PrivateKey(key)
	testbed.WriteFile(t, dir, name+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	testbed.WriteFile(t, dir, name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}

func TestAdminPortNeedsItsToken(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	addr := testbed.Addr(testbed.Port(t))
	token, wrong := testbed.WriteFile(t, p.dir, "token", "0123456789abcdef\r\n"), testbed.WriteFile(t, p.dir, "wrong", "0123456789abcdeF")
	testbed.WriteFile(t, p.dir, "short", "secret")
	for p.settings = range map[string]bool{"admin " + addr: true, "admin " + addr + " short": true} {
		if out := testbed.FailToStart(t, p.dir, p.corefile()); !regexp.MustCompile("TOKEN_FILE|at least 16").MatchString(out) {
			t.Error(out)
		}
	}
	p.settings = "admin " + addr + " token\nno_admin_socket"
	p.start()
	op := operatorOf(t, p.dir)
	op.fails("no server answers", "zone", "list")
	for _, path := range []string{"/v1/zones/export", "/nothing"} {
		if status, body := testbed.Get(t, addr, path); status != http.StatusUnauthorized {
			t.Errorf("without a token: %d %s", status, body)
		}
	}
	op.fails("token is missing or wrong", "zone", "list", "--url", "http://"+addr, "--token-file", wrong)
	op.says("example.", "zone", "list", "--url", "http://"+addr, "--token-file", token)

	writeLoopbackCertificate(t, p.dir, "admin")
	p.settings = "admin " + addr + " wrong\nadmin_tls admin.crt admin.key"
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	secure := []string{"zone", "list", "--url", "https://" + addr, "--ca-file", filepath.Join(p.dir, "admin.crt"), "--token-file"}
	op.fails("token is missing or wrong", append(secure, token)...)
	op.says("example.", append(secure, wrong)...)
	op.says("example.", "zone", "list")
}

func TestOperatorScansAndApproves(t *testing.T) {
	t.Parallel()
	const origin = "child.example."
	l := newChildLab(t)
	keys, next := l.newKeys(origin), l.newKey(origin, dnskey.ECDSAP256, dnskey.FlagsKSK)
	l.serveKnot(scanKnotIP, keys.sign(l.zone(origin, "@ NS c\nc A "+scanKnotIP+"\n@ CSYNC 0 0 A NS\n"+next.line("CDS")), next))
	p := newScanningParent(t, l, "child NS knot\n"+keys.dsLine()).start()
	op := operatorOf(t, p.dir)
	op.says("has not been scanned yet.\nSchedule: .*only on a notification", "status", origin)
	op.fails("not delegated", "scan", "nobody.example")

	op.says(`(?s)CDS scan at .*applied.*`+scanKnotIP+`.*CSYNC scan at .*held`, "scan", origin)
	p.wantPublished(origin, dsOfKeys(next), "DS")
	p.wantPublished(origin, "knot.example.", "NS")
	op.says(`(?s)CSYNC scan at .*held.*not in the zone yet.*last verdicts`, "status", origin)

	// A CSYNC without the immediate flag waits for this.
	held := jsonOf[admin.Changes](op, "changes", "list").Held
	if len(held) != 1 {
		t.Fatalf("held: %+v", held)
	}
	op.says("applied", "changes", "approve", held[0].ID)
	p.wantPublished(origin, scanKnotIP+", c.child.example.", "NS", "A")
}
