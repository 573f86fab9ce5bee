package test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// TestMainJob follows the README on corefile.example, moved to free ports.
func TestMainJob(t *testing.T) {
	t.Parallel()
	dir, root := t.TempDir(), testbed.Root(t)
	port, updatePort := testbed.Port(t), testbed.Port(t)
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	testbed.WriteFile(t, dir, "example/example.zone", read("example/example.zone"))
	made, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "keygen", "--dir", filepath.Join(dir, "example/keys"), "child.example.")
	keys, _ := filepath.Glob(filepath.Join(dir, "example/keys/*.key"))
	if err != nil || len(keys) != 1 {
		t.Fatalf("keygen: %v\n%s", err, made)
	}
	server := testbed.StartCoreDNS(t, dir, strings.NewReplacer(
		":1053", fmt.Sprint(":", port), ":5302", fmt.Sprint(":", updatePort)).Replace(read("corefile.example")))

	dig := func(pattern string, args ...string) {
		t.Helper()
		out, err := testbed.Run(t, testbed.Need(t, "dig"), append([]string{"@127.0.0.1", "-p", fmt.Sprint(port), "+norec", "+time=30"}, args...)...)
		if err != nil || !regexp.MustCompile(pattern).MatchString(out) {
			t.Errorf("dig %v: %v; want %s in\n%s", args, err, pattern, out)
		}
	}
	dig(`both.example.\s+300\s+IN\s+NS\s+ns1.both`, "www.both.example")
	dig(`both.example.\s+300\s+IN\s+TYPE61440\s+\\# 8 000100047F000102`, "+ednsflags=0x2000", "www.both.example")
	dig(fmt.Sprintf(`00FF02%04X0775706461746572|ANY 2 %d updater.example.`, updatePort, updatePort), "child._dsync.example", "TYPE66")

	out, err := testbed.Nsupdate(t, testbed.Addr(updatePort), strings.TrimSuffix(keys[0], ".key"), "example.",
		"update add child.example. 300 NS ns2.child.example.\nupdate add ns2.child.example. 300 A 127.0.1.9")
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	const changed = `(?s)NS\s+ns2.child.example.*ns2.child.example.\s+300\s+IN\s+A\s+127.0.1.9`
	dig(changed, "child.example")
	server.Kill()
	server.Restart()
	dig(changed, "child.example")
	dig(`hostmaster.example. 2 3600`, "example", "SOA")
}

func TestNsupdateWithEachAlgorithm(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	keys := map[string]string{}
	for _, algorithm := range []string{"ED25519", "ECDSAP256SHA256", "ECDSAP384SHA384", "RSASHA256", "RSASHA512"} {
		keys[algorithm] = testbed.Keygen(t, filepath.Join(p.dir, "keys"), "child.example.", algorithm)
	}
	p.start()
	tag := 100
	for algorithm, key := range keys {
		for _, flags := range [][]string{nil, {"-v"}} {
			tag++
			t.Log(algorithm, flags)
			// Neither the RRset delete nor the case survives unpacking and packing again.
			p.nsupdate(key, fmt.Sprintf("update delete Child.Example. DS\nupdate add cHILD.example. 300 DS %d 13 2 %s", tag, someDigest), flags...)
			got := testbed.Ask(t, p.dns, "child.example.", dns.TypeDS).Answer
			if len(got) != 1 || int(got[0].(*dns.DS).KeyTag) != tag {
				t.Errorf("the DS set is %v, want tag %d", got, tag)
			}
		}
	}
	if applied := testbed.Metric(t, p.metrics, "coredns_ddnsrecv_updates_total", `result="applied"`); applied != 10 {
		t.Errorf("%v updates were counted, want 10", applied)
	}
}

func TestUpdateFormsAndGlue(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child, sibling := p.trust("child.example.", dnskey.Ed25519).path, p.trust("sibling.example.", dnskey.Ed25519).path
	p.start()

	// The glue of ns1 goes with its NS; that of ns2 stays for the sibling.
	p.nsupdate(child, `prereq yxdomain www.example.
		prereq nxdomain new.child.example.
		prereq yxrrset child.example. NS ns1.child.example.
		prereq yxrrset child.example. NS NS2.child.example.
		prereq yxrrset child.example. DS
		prereq nxrrset child.example. TXT
		update delete child.example.
		update add child.example. 600 NS New.Child.example.
		update add new.child.example. 600 AAAA ::1
		update add new.child.example. 600 A 127.0.1.7
		update delete new.child.example. A 127.0.1.7`)
	p.wantRecords("child.example.",
		"child.example. 600 NS new.child.example.", "new.child.example. 600 AAAA ::1", "ns2.child.example. 300 A 127.0.1.2")

	p.nsupdate(sibling, "update add sibling.example. 300 NS ns.elsewhere.test.\nupdate delete sibling.example. NS ns2.child.example.")
	p.wantRecords("child.example.", "child.example. 600 NS new.child.example.", "new.child.example. 600 AAAA ::1")

	before := p.records("example.")
	p.nsupdate(child, "update add child.example. 600 NS new.child.example.\nupdate delete child.example. DS")
	p.wantRecords("example.", before...) // the serial too

	// The operator's edit elsewhere leaves what the children did.
	testbed.WriteFile(t, p.dir, "db", parentsZone+"mail A 127.0.0.25\n")
	testbed.Eventually(t, func() error {
		if len(p.records("mail.example.")) == 0 {
			return fmt.Errorf("the edit is not served")
		}
		return nil
	})
	p.wantRecords("child.example.", "child.example. 600 NS new.child.example.", "new.child.example. 600 AAAA ::1")
}

func TestRefusalsLeaveTheZoneAsItWas(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	p.settings, p.ddnsrecv = "max_ds 2", "child_rate 1000 1s"
	child, both := p.trust("child.example.", dnskey.Ed25519), p.trust("both.example.", dnskey.Ed25519)
	undelegated, apex := p.trust("www.example.", dnskey.Ed25519), p.trust("example.", dnskey.Ed25519)
	grandchild := p.trust("ns1.child.example.", dnskey.Ed25519)
	stranger := newSigningKey(t, t.TempDir(), "child.example.", dnskey.Ed25519)
	p.start()
	before := p.records("example.")

	const good = "add child.example. 300 NS ns.elsewhere.test."
	altered := func(change func(*dns.Msg)) []byte {
		message := updateOf(t, good)
		change(message)
		return child.signFor(t, message, -time.Minute, time.Minute)
	}
	forged := child.sign(t, good)
	forged[len(forged)-1] ^= 1
	unsigned, _ := updateOf(t, good).Pack()
	once := child.sign(t, good)
	twice := append(slices.Clone(once), once[len(unsigned):]...)
	twice[11]++
	notLast := append(child.sign(t, good), 0, 0, 16, 0, 1, 0, 0, 0, 0, 0, 1, 0)
	notLast[11]++

	for _, c := range []struct {
		message []byte
		rcode   int
		reason  string
	}{
		{unsigned, dns.RcodeRefused, "no SIG(0)"},
		{twice, dns.RcodeFormatError, "SIG(0)"},
		{notLast, dns.RcodeFormatError, "last"},
		{forged, dns.RcodeBadSig, "does not verify"},
		{stranger.sign(t, good), dns.RcodeBadKey, "is not known"},
		{child.signFor(t, updateOf(t, good), -10*time.Minute, -5*time.Minute), dns.RcodeBadTime, "expired"},
		{child.signFor(t, updateOf(t, good), 5*time.Minute, 10*time.Minute), dns.RcodeBadTime, "not valid yet"},
		{child.signFor(t, updateOf(t, good), -300*time.Second, 301*time.Second), dns.RcodeBadTime, "validity period"},
		{altered(func(m *dns.Msg) { m.Question[0].Name = "child.example." }), dns.RcodeNotAuth, "must name the parent"},
		{altered(func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeA }), dns.RcodeFormatError, "type SOA"},
		{altered(func(m *dns.Msg) { m.Ns[0].Header().Class = dns.ClassCHAOS }), dns.RcodeFormatError, "no such combination"},
		{altered(func(m *dns.Msg) { m.Ns[0].Header().Class = dns.ClassANY }), dns.RcodeFormatError, "no such combination"},
		{altered(func(m *dns.Msg) { m.Ns[0] = wire.Opaque("child.example.", dns.TypeNS, 300, "") }), dns.RcodeFormatError, "no such combination"},
		{altered(func(m *dns.Msg) { m.NameUsed(updateOf(t, "clear no.example. A").Ns) }), dns.RcodeNameError, "does not exist"},
		{altered(func(m *dns.Msg) { m.NameNotUsed(m.Ns) }), dns.RcodeYXDomain, "exists"},
		{altered(func(m *dns.Msg) { m.RRsetNotUsed(m.Ns) }), dns.RcodeYXRrset, "exists"},
		{child.sign(t, good, "needs child.example. NS ns1.child.example."), dns.RcodeNXRrset, "other records"},
		{child.sign(t, good, "add child.test. 300 NS ns.test."), dns.RcodeNotZone, "outside the zone"},
		{child.sign(t, good, "add sibling.example. 300 NS ns.test."), dns.RcodeRefused, "cannot change sibling.example."},
		{child.sign(t, good, "clear xchild.example. ANY"), dns.RcodeRefused, "cannot change xchild.example."},
		{child.sign(t, good, "add child.example. 300 TXT hello"), dns.RcodeRefused, "no part of the delegation"},
		{child.sign(t, good, "add sub.child.example. 300 NS ns.test."), dns.RcodeRefused, "no part of the delegation"},
		{undelegated.sign(t, "add www.example. 300 NS ns.test."), dns.RcodeRefused, "not delegated"},
		{apex.sign(t, "add example. 300 NS ns.test."), dns.RcodeRefused, "not delegated"},
		{grandchild.sign(t, "add ns1.child.example. 300 A 127.6.6.6"), dns.RcodeRefused, "not delegated"},
		{child.sign(t, "clear child.example. NS"), dns.RcodeRefused, "without a name server"},
		{both.sign(t, "clear both.example. NS"), dns.RcodeRefused, "without a name server"},
		{child.sign(t, "add child.example. 300 NS ns3.child.example."), dns.RcodeRefused, "needs glue"},
		{child.sign(t, good, "clear ns1.child.example. A"), dns.RcodeRefused, "needs glue"},
		{child.sign(t, good, "add www.child.example. 300 A 127.0.0.9"), dns.RcodeRefused, "not a name server"},
		{child.sign(t, good, "add ns1.child.example. 300 A 0.0.0.0"), dns.RcodeRefused, "cannot be the address"},
		{child.sign(t, "add child.example. 300 NS nothing.example."), dns.RcodeRefused, "no address there"},
		{child.sign(t, `add child.example. 300 NS a\027[31m.test.`), dns.RcodeRefused, `a\027[31m.test. is not a host name`},
		{child.sign(t, "add child.example. 5 NS ns.test."), dns.RcodeRefused, "TTL is 5"},
		{child.sign(t, "add child.example. 300 DS 2 13 2 abcd"), dns.RcodeRefused, "32 octets"},
		{child.sign(t, "add child.example. 300 DS 0 0 0 00"), dns.RcodeRefused, "delete the DS RRset"},
		{
			child.sign(t, "add child.example. 300 DS 2 13 2 "+someDigest, "add child.example. 300 DS 3 13 2 "+someDigest),
			dns.RcodeRefused, "may have 2",
		},
		{child.sign(t, "add child.example. 300 DELEG server-ipv4=127.0.1.1"), dns.RcodeRefused, "allow_deleg"},
		{both.sign(t, "clear both.example. ANY", "add both.example. 300 NS ns.test."), dns.RcodeRefused, "allow_deleg"},
	} {
		reply := sendRaw(t, "tcp", p.updates, c.message)
		reply.want(t, c.rcode, c.reason)
		p.WaitLog("refused: .*" + regexp.QuoteMeta(c.reason))
		if c.rcode == dns.RcodeBadKey && reply.reason().InfoCode != rr.EDEKeyUnknown {
			t.Errorf("BADKEY has EDE %d", reply.reason().InfoCode)
		}
		if got := p.records("example."); !slices.Equal(got, before) {
			t.Fatalf("after %q the zone is %q", c.reason, got)
		}
	}

	// nsupdate sends no EDNS, so it cannot be told BADKEY.
	for key, want := range map[string]string{stranger.path: "NOTAUTH", both.path: "REFUSED", "": "REFUSED"} {
		if out, _ := testbed.Nsupdate(t, p.updates, key, "example.", "update "+good); strings.TrimSpace(out) != "update failed: "+want {
			t.Errorf("nsupdate says %q, want %s", out, want)
		}
	}
	for _, network := range []string{"udp", "tcp"} {
		sendRaw(t, network, p.dns, child.sign(t, good)).want(t, dns.RcodeRefused, "port "+p.updates[len("127.0.0.1:"):]+" of updater.example.")
	}
	if reply := testbed.Ask(t, p.updates, "www.example.", dns.TypeA); reply.Rcode != dns.RcodeRefused {
		t.Errorf("the UPDATE port answers queries: %v", reply)
	}
	p.wantRecords("example.", before...)
}

func TestChildChangesDELEGWhereAllowed(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	p.ddnsrecv = "allow_deleg"
	both := p.trust("both.example.", dnskey.Ed25519)
	p.start()
	for text, reason := range map[string]string{
		"server-name=ns.both.example.":               "inside the delegated domain",
		"server-name=ns.test. server-ipv4=127.0.0.1": "server-name",
		`\# 0`:              "names no server",
		"key65280=x":        "no key names a server",
		`\# 6 000100027f00`: "server-ipv4",
	} {
		sendRaw(t, "tcp", p.updates, both.sign(t, "add both.example. 300 DELEG "+text)).want(t, dns.RcodeRefused, reason)
	}
	p.nsupdate(both.path, `update delete both.example. TYPE61440 \# 8 000100047f000103
		update add both.example. 300 TYPE61440 \# 8 000100047f000104`)
	got := testbed.Ask(t, p.dns, "www.both.example.", dns.TypeA, testbed.DE).Ns
	if len(got) != 1 || !strings.HasSuffix(got[0].String(), "server-ipv4=127.0.1.4") {
		t.Errorf("the referral is %v", got)
	}
}

func TestRepliesAreSignedWithThePublishedKey(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.ECDSAP256)
	p.start()
	published := testbed.Ask(t, p.dns, "updater.example.", dns.TypeKEY).Answer
	if len(published) != 1 {
		t.Fatalf("the target has the keys %v", published)
	}
	rdata, _ := wire.Pack(published[0])
	key, _ := dnskey.ParsePublic(rdata)
	p.Restart() // the key is the same after it
	stranger := newSigningKey(t, t.TempDir(), "child.example.", dnskey.Ed25519)
	for _, request := range [][]byte{child.sign(t, "clear child.example. DS"), child.sign(t, "clear child.example. NS"), stranger.sign(t)} {
		signed, err := sig0.Parse(sendRaw(t, "udp", p.updates, request).wire)
		if err != nil {
			t.Fatal(err)
		}
		if err := signed.VerifyReply(key, request); err != nil || signed.Signer.String() != "updater.example." {
			t.Errorf("the reply is signed by %s: %v", signed.Signer, err)
		}
	}
}

func TestUpdatesPassThroughTheChain(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.Ed25519)
	p.in = "log\ncache\nminimal"
	p.start()
	sendRaw(t, "udp", p.updates, child.sign(t, "clear child.example. DS")).want(t, dns.RcodeSuccess, "")
	p.WaitLog(`"SOA IN example. udp .* NOERROR`)
	if count := testbed.Metric(t, p.metrics, "coredns_dns_requests_total", `server="dns://`+p.updates+`"`); count != 1 {
		t.Errorf("prometheus counted %v requests", count)
	}
	p.in = "acl {\nblock type SOA net 127.0.0.0/8\n}"
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	sendRaw(t, "tcp", p.updates, child.sign(t, "add child.example. 300 NS ns.test.")).want(t, dns.RcodeRefused, "")
	if got := testbed.Ask(t, p.dns, "child.example.", dns.TypeNS).Ns; len(got) != 2 {
		t.Errorf("acl let an update through: %v", got)
	}
}

func TestReceiverSurvivesReloads(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.Ed25519)
	p.start()
	step := 0
	change := func(rcode int) {
		t.Helper()
		step++
		message := child.sign(t, "clear child.example. DS", fmt.Sprintf("add child.example. 300 DS %d 13 2 %s", step, someDigest))
		sendRaw(t, "tcp", p.updates, message).want(t, rcode, "")
	}
	change(dns.RcodeSuccess)
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	change(dns.RcodeSuccess)

	// This one fails last of all, at a port that is taken, and must leave no trace.
	extra := testbed.Addr(testbed.Port(t))
	p.ddnsrecv = "listen " + extra + "\nwindow 1s"
	taken := testbed.Port(t)
	holder, err := net.Listen("tcp", testbed.Addr(taken))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = holder.Close() }()
	if err := p.Reload(p.corefile() + fmt.Sprintf("\nother.:%d {\nbind 127.0.0.1\nwhoami\n}", taken)); err == nil {
		t.Fatal("the reload did not fail")
	}
	change(dns.RcodeSuccess)
	if _, err := exchangeRaw("tcp", extra, child.sign(t)); err == nil {
		t.Error("the port of the failed reload is still open")
	}

	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	change(dns.RcodeBadTime)
	sendRaw(t, "tcp", extra, child.sign(t)).want(t, dns.RcodeBadTime, "")
	if got := testbed.Ask(t, p.dns, "child.example.", dns.TypeDS).Answer; len(got) != 1 || got[0].(*dns.DS).KeyTag != 3 {
		t.Errorf("the DS set is %v", got)
	}
}

func TestKeysFolderIsFollowed(t *testing.T) {
	t.Parallel()
	p := newParentServer(t).start()
	child := p.trust("child.example.", dnskey.Ed25519)
	becomes := func(rcode int) {
		testbed.Eventually(t, func() error {
			if got := sendRaw(t, "tcp", p.updates, child.sign(t)).Rcode; got != rcode {
				return fmt.Errorf("rcode %d", got)
			}
			return nil
		})
	}
	becomes(dns.RcodeSuccess)
	testbed.WriteFile(t, p.dir, "keys/Kbroken.key", "nonsense\n") // which must not keep the other alive
	if err := os.Remove(child.path + ".key"); err != nil {
		t.Fatal(err)
	}
	becomes(dns.RcodeBadKey)
	p.WaitLog("Kbroken.key")
}

func TestReceiverRefusesToStart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ lines, want string }{
		"pre-signed": {"ddnsrecv {\nlisten LISTEN\n}\nlivezone " + conformanceFile(t, "cuts.nsec.zone"), "signed already"},
		"stock file": {"ddnsrecv {\nlisten LISTEN\n}\nfile " + conformanceFile(t, "cuts.absolute.zone"), "Corefile:6: no plugin .* can change"},
		"no listen":  {"ddnsrecv\nlivezone db", "Corefile:6 .*listen ADDRESS:PORT"},
		"bad listen": {"ddnsrecv {\nlisten localhost\n}\nlivezone db", "Corefile:7 .*not an IP address and a port"},
		"same port":  {"ddnsrecv {\nlisten 127.0.0.1:PORT\n}\nlivezone db", "has that port"},
		"no keys":    {"ddnsrecv {\nlisten LISTEN\nkeys missing\n}\nlivezone db", "keys: .*missing"},
		"no deleg":   {"ddnsrecv {\nlisten LISTEN\nallow_deleg\n}\nlivezone db", "allow_deleg needs `deleg`"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			testbed.WriteFile(t, dir, "db", parentsZone)
			fill := strings.NewReplacer("PORT", fmt.Sprint(testbed.Port(t)), "LISTEN", testbed.Addr(testbed.Port(t)))
			out := testbed.FailToStart(t, dir, fill.Replace("example.:PORT {\nbind 127.0.0.1\nzonecut {\nchecks local\n}\n"+c.lines+"\n}"))
			if !regexp.MustCompile(c.want).MatchString(out) {
				t.Errorf("want %q in %q", c.want, out)
			}
		})
	}
}
