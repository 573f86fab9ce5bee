package test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const announcing = "dsync {\nendpoint CDS NOTIFY 5359 ns.example.\n}"

func (n *xfrNode) asPrimary() string { return "primary " + n.addr + " key xfr.\n" }

func (n *xfrNode) asSecondary() string { return "notify " + n.addr + " key xfr.\n" }

func (n *xfrNode) awaitRcode(want int) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		if reply := testbed.Ask(n.t, n.addr, "example.", dns.TypeSOA); reply.Rcode != want {
			return fmt.Errorf("want %s:\n%s", dns.RcodeToString[want], reply)
		}
		return nil
	})
}

// silentServer returns an address that takes messages and never answers.
func silentServer(t *testing.T) string {
	addr := testbed.Addr(testbed.Port(t))
	datagrams, err1 := net.ListenPacket("udp", addr)
	streams, err2 := net.Listen("tcp", addr)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { datagrams.Close(); streams.Close() })
	return addr
}

func TestLivezoneFollowsPeers(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(t *testing.T, dir, addr string, secondary int){
		"knot": func(t *testing.T, dir, addr string, secondary int) {
			testbed.StartKnot(t, dir, addr, xfrKeyKnot+fmt.Sprintf("remote:\n  - id: s\n    address: 127.0.0.1@%d\n    key: xfr.\n"+
				"acl:\n  - id: a\n    key: xfr.\n    action: [update, transfer]\npolicy:\n  - id: hashed\n    nsec3: on\n"+
				"zone:\n  - domain: example.\n    file: db\n    notify: s\n    acl: a\n    dnssec-signing: on\n    dnssec-policy: hashed\n", secondary))
		},
		"bind": func(t *testing.T, dir, addr string, secondary int) {
			testbed.StartBIND(t, dir, addr, xfrKeyBIND+fmt.Sprintf(`zone "example." { type primary; file "db"; allow-update { key "xfr."; };
				also-notify { 127.0.0.1 port %d key "xfr."; }; allow-transfer { key "xfr."; }; };`, secondary))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			secondary, dir, peer := newXfrNode(t), t.TempDir(), testbed.Addr(testbed.Port(t))
			text := "v TXT 0\nMixed MX 1 NS.Example.\n"
			for i := range 1500 {
				text += fmt.Sprintf("host%d TXT \"a line of text that fills the zone's transfer\"\n", i)
			}
			testbed.WriteFile(t, dir, "db", xfrZone(1, slowTimers, text))
			start(t, dir, peer, secondary.port)
			secondary.start("-", fmt.Sprintf("primary %s %s key xfr.", silentServer(t), peer))
			awaitTXT(t, secondary.addr, "0")
			for i, script := range []string{
				"update add child.example. 300 NS ns.child.example.\nupdate add ns.child.example. 300 A 127.0.0.2",
				"update add mixed.example. 60 MX 2 ns.example.\nupdate delete host7.example.",
				"update delete child.example.\nupdate delete mixed.example. MX 1 ns.example.",
			} {
				script += fmt.Sprintf("\nupdate delete v.example.\nupdate add v.example. 300 TXT %d", i+1)
				if out, err := testbed.Nsupdate(t, peer, "", "example.", script, "-y", "hmac-sha256:xfr.:"+xfrSecret); err != nil {
					t.Fatalf("%v\n%s", err, out)
				}
				awaitTXT(t, secondary.addr, fmt.Sprint(i+1))
			}
			awaitSameZone(t, peer, secondary.addr)
			secondary.wantMetric(1, "transfers_in_total", `type="axfr"`)
			secondary.wantMetric(0, "transfers_in_total", `result="failed"`)
		})
	}
}

func TestChainOfZonecutsFollowsDELEG(t *testing.T) {
	t.Parallel()
	first, second, third := newXfrNode(t), newXfrNode(t), newXfrNode(t)
	cuts, err := os.ReadFile(conformanceFile(t, "cuts.zone"))
	if err != nil {
		t.Fatal(err)
	}
	first.write(string(cuts) + "\nv.example. 300 TXT 0\nnew.example. 300 DELEG server-ipv4=127.0.0.9\n")
	first.start("db", "sign\n"+second.asSecondary(), "deleg")
	second.start("-", first.asPrimary()+third.asSecondary(), "deleg")
	// The third has its key from a file, and no tsig plugin.
	testbed.WriteFile(t, third.dir, "xfr.key", xfrKeyBIND)
	third.CoreDNS = testbed.StartCoreDNS(t, third.dir, strings.Replace(third.corefile("-", "tsig_keys xfr.key\n"+second.asPrimary(), "deleg"), xfrTSIG, "", 1))
	awaitTXT(t, third.addr, "0")

	first.write(string(cuts) + "\nv.example. 300 TXT 1\nnew.example. 300 DELEG server-ipv4=127.0.0.10\n")
	awaitTXT(t, third.addr, "1")
	referral := testbed.Ask(t, third.addr, "www.new.example.", dns.TypeA, testbed.DE, testbed.DO)
	if want := testbed.Ask(t, first.addr, "www.new.example.", dns.TypeA, testbed.DE, testbed.DO); len(want.Ns) < 2 || fmt.Sprint(referral.Ns) != fmt.Sprint(want.Ns) {
		t.Errorf("the referral is\n%s\nwant\n%s", referral, want)
	}
	first.write(string(cuts))
	testbed.Eventually(t, func() error {
		if testbed.Ask(t, third.addr, "v.example.", dns.TypeTXT).Rcode != dns.RcodeNameError {
			return errors.New("the record is still there")
		}
		return nil
	})
	awaitSameZone(t, first.addr, second.addr)
	for _, follower := range []*xfrNode{second, third} {
		follower.wantMetric(1, "transfers_in_total", `type="axfr"`)
	}
	if strings.Contains(second.Log(), "TSIG") {
		t.Errorf("a reply to a NOTIFY was not signed:\n%s", second.Log())
	}
}

func TestSecondaryServesPreSignedZoneAsKnotDoes(t *testing.T) {
	t.Parallel()
	primary, secondary := newXfrNode(t), newXfrNode(t)
	primary.start(conformanceFile(t, "cuts.nsec3.zone"), "", "deleg")
	secondary.start("-", primary.asPrimary(), "deleg").awaitRcode(dns.RcodeSuccess)
	primary.Stop()
	secondary.Kill()
	secondary.Restart()
	checkAnswers(t, secondary.port, "cuts.nsec3.jsonl")
}

func TestSecondaryExpires(t *testing.T) {
	t.Parallel()
	primary, secondary, ready := newXfrNode(t), newXfrNode(t), testbed.Addr(testbed.Port(t))
	outOfService := func() {
		t.Helper()
		if reply := testbed.Ask(t, secondary.addr, "ns.example.", dns.TypeA); reply.Rcode != dns.RcodeServerFailure {
			t.Errorf("it answers:\n%s", reply)
		}
		if records, err := transferOf(secondary.addr, "xfr.", axfrRequest()); len(records) > 0 || err == nil {
			t.Errorf("it transfers %d records", len(records))
		}
		if status, _ := testbed.Get(t, ready, "/ready"); status == http.StatusOK {
			t.Error("it is ready")
		}
	}
	secondary.start("db", primary.asPrimary(), "deleg", "ready "+ready+" {\nmonitor continuously\n}")
	outOfService()

	primary.write(xfrZone(0, "1 1 3", "v TXT 0"))
	awaitTXT(t, primary.start("db", "").addr, "0")
	awaitTXT(t, secondary.addr, "0")
	primary.write(xfrZone(0, "1 1 3", "v TXT 1"))
	if serial := awaitTXT(t, secondary.addr, "1"); serial != 1 { // by the refresh timer alone
		t.Errorf("serial %d", serial)
	}
	primary.Stop()
	secondary.awaitRcode(dns.RcodeServerFailure)
	secondary.WaitLog("has expired")
	outOfService()
	secondary.Kill()
	secondary.Restart()
	outOfService()

	primary.Restart()
	secondary.awaitRcode(dns.RcodeSuccess)
	secondary.wantMetric(0, "transfers_in_total")
	if _, err := os.Stat(filepath.Join(secondary.dir, "db")); err == nil {
		t.Error("the zone file was written")
	}
}

func TestExpiryIsHandedDownAChain(t *testing.T) {
	t.Parallel()
	primary, second, third := newXfrNode(t), newXfrNode(t), newXfrNode(t)
	primary.write(xfrZone(1, slowTimers, "v TXT 0"))
	primary.start("db", "")
	awaitTXT(t, second.start("-", primary.asPrimary()).addr, "0")
	expiry := func(n *xfrNode) float64 {
		return testbed.Metric(t, n.metrics, "coredns_livezone_copy_expiry_timestamp_seconds")
	}
	const aged = 864000 - 4
	testbed.Eventually(t, func() error {
		if left := expiry(second) - float64(time.Now().Unix()); left < 0 || left > aged {
			return fmt.Errorf("the copy has %v s left", left)
		}
		return nil
	})
	awaitTXT(t, third.start("-", second.asPrimary()).addr, "0")
	third.wantMetric(1, "primary_up")
	if got, want := expiry(third), expiry(second); got > want || got < want-testbed.Patience.Seconds() {
		t.Errorf("the third expires at %.0f, and the second at %.0f", got, want)
	}
}

func TestSecondaryTakesNotifyOnlyFromPrimaries(t *testing.T) {
	t.Parallel()
	primary, secondary := newXfrNode(t), newXfrNode(t)
	primary.write(xfrZone(1, slowTimers, "v TXT 0"))
	primary.start("db", "")
	secondary.start("-", primary.asPrimary())
	awaitTXT(t, secondary.addr, "0")
	primary.write(xfrZone(1, slowTimers, "v TXT 1"))
	awaitTXT(t, primary.addr, "1")
	for _, c := range []struct {
		from, key, secret string
		want              int
	}{
		{"127.0.0.1", "", "", dns.RcodeRefused},
		{"127.0.0.1", "other.", otherSecret, dns.RcodeRefused},
		{"127.0.0.1", "xfr.", otherSecret, dns.RcodeNotAuth},
		{"127.0.0.2", "xfr.", xfrSecret, dns.RcodeRefused},
		{"127.0.0.1", "xfr.", xfrSecret, dns.RcodeSuccess},
	} {
		awaitTXT(t, secondary.addr, "0")
		client := dns.Client{Timeout: testbed.Patience, Dialer: &net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(c.from)}}}
		notify := new(dns.Msg).SetNotify("example.")
		if c.key != "" {
			client.TsigSecret = map[string]string{c.key: c.secret}
			notify.SetTsig(c.key, dns.HmacSHA256, 300, time.Now().Unix())
		}
		if reply, _, err := client.Exchange(notify, secondary.addr); reply == nil || reply.Rcode != c.want {
			t.Errorf("%+v: %v\n%s", c, err, reply)
		}
	}
	awaitTXT(t, secondary.addr, "1")
}

func TestSecondaryRecoversFromAnotherHistory(t *testing.T) {
	t.Parallel()
	one, other, secondary := newXfrNode(t), newXfrNode(t), newXfrNode(t)
	one.write(xfrZone(1, slowTimers, "v TXT one"))
	other.write(xfrZone(1, slowTimers, "v TXT other"))
	one.start("db", "")
	other.start("db", secondary.asSecondary())
	secondary.start("-", one.asPrimary())
	awaitTXT(t, secondary.addr, "one")
	secondary.reload("-", one.asPrimary()+other.asPrimary())
	other.write(xfrZone(1, slowTimers, "v TXT next"))
	awaitTXT(t, secondary.addr, "next")
	secondary.WaitLog("does not fit the copy")
	awaitSameZone(t, other.addr, secondary.addr)

	// The first primary lags now, and while another does not, that is no rollback.
	secondary.reload("-", one.asPrimary()+other.asPrimary()+"follow_rollback")
	secondary.WaitLog("its serial 1 is before the copy's 2")
	secondary.wantMetric(1, "primary_up", `primary="`+other.addr+`"`)
	awaitTXT(t, secondary.addr, "next")
	secondary.reload("-", one.asPrimary()+"follow_rollback\nmax_transfer_size 100")
	secondary.WaitLog("over the limit of 100 octets")
	awaitTXT(t, secondary.addr, "next")
	secondary.reload("-", one.asPrimary()+"follow_rollback")
	if serial := awaitTXT(t, secondary.addr, "one"); serial != 1 {
		t.Errorf("serial %d", serial)
	}
}

func TestBumpInTheWireSigner(t *testing.T) {
	t.Parallel()
	primary, restored, signer, edge := newXfrNode(t), newXfrNode(t), newXfrNode(t), newXfrNode(t)
	serial := uint32(0)
	step := func(text string) {
		t.Helper()
		next := awaitTXT(t, edge.addr, text)
		if next <= serial {
			t.Errorf("at %s the serial went from %d to %d", text, serial, next)
		}
		serial = next
		records, err := transferOf(edge.addr, "xfr.", axfrRequest())
		if err != nil {
			t.Fatal(err)
		}
		var dump strings.Builder
		for _, record := range records[1:] {
			if rrtype := record.Header().Rrtype; dns.Type(rrtype).String() == "DSYNC" {
				record = asUnknown(t, record)
			}
			fmt.Fprintln(&dump, strings.ReplaceAll(record.String(), "DSYNC", "TYPE66")) // ldns lacks the name
		}
		if out, err := testbed.Run(t, testbed.Need(t, "ldns-verify-zone"), testbed.WriteFile(t, edge.dir, "dump", dump.String())); err != nil {
			t.Errorf("at %s: %v\n%s", text, err, out)
		}
	}
	// The primary signs too, so its signatures and chain have to be replaced.
	primary.write(xfrZone(100, slowTimers, xfrEdits[0]))
	primary.start("db", "sign nsec3\n"+signer.asSecondary())
	signer.start("-", primary.asPrimary())
	awaitTXT(t, signer.addr, "0")
	options := "sign\nfollow_rollback\n" + edge.asSecondary()
	dsync := []string{announcing}
	signer.reload("-", primary.asPrimary()+options, dsync...)
	signer.wantMetric(2, "transfers_in_total", `type="axfr"`, `result="ok"`)
	edge.start("-", signer.asPrimary())
	step("0")
	for i, edit := range xfrEdits[1:] {
		primary.write(xfrZone(100, slowTimers, edit))
		step(fmt.Sprint(i + 1))
		signer.wantMetric(0, "transfers_in_total", `result="failed"`)
		if i == 0 {
			signer.Kill()
			signer.Restart()
		}
	}
	signer.wantMetric(0, "transfers_in_total", `type="axfr"`)

	restored.write(xfrZone(5, slowTimers, "v TXT restored"))
	restored.start("db", signer.asSecondary())
	signer.reload("-", restored.asPrimary()+options, dsync...)
	step("restored")
	restored.write(xfrZone(5, slowTimers, "v TXT edited"))
	step("edited")

	signer.write(xfrZone(1, slowTimers, "v TXT filed"))
	signer.reload("db", "sign\n"+edge.asSecondary(), dsync...)
	step("filed")
	signer.reload("db", restored.asPrimary()+options, dsync...)
	step("edited")
	edge.wantMetric(1, "transfers_in_total", `type="axfr"`)
	if reply := testbed.Ask(t, edge.addr, "child._dsync.example.", 66, testbed.DO); len(reply.Answer) < 2 {
		t.Errorf("the published records are not served with a signature:\n%s", reply)
	}
}

func asUnknown(t *testing.T, record dns.RR) dns.RR {
	unknown := new(dns.RFC3597)
	if err := unknown.ToRFC3597(record); err != nil {
		t.Fatal(err)
	}
	return unknown
}

func TestSecondaryRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	n := newXfrNode(t)
	primary := "primary " + testbed.Addr(testbed.Port(t))
	for _, c := range []struct{ options, more, want string }{
		{"", "", "needs a `primary`"},
		{primary + " key missing.", "", "there is no key missing."},
		{primary + " key xfr. algorithm hmac-md5", "", "is not one of hmac-sha1"},
		{primary + " key", "", "usage: ADDRESS..."},
		{"primary ns.example.", "", "is not a server's address"},
		{primary + "\n" + primary, "", "is given twice"},
		{primary + "\njournal lots", "", "is not a size"},
		{primary + "\ndeleg_from_ns", "deleg", "unless it has `sign`"},
		{primary, announcing, "or let this livezone `sign`"},
		{primary + "\nsign", "ddnsrecv {\nlisten " + testbed.Addr(testbed.Port(t)) + "\n}", "with `primary` or `webhook` in the `zonecut` directive"},
	} {
		if out := testbed.FailToStart(t, n.dir, n.corefile("-", c.options, c.more)); !strings.Contains(out, c.want) {
			t.Errorf("%q: want %q, got\n%s", c.options, c.want, out)
		}
	}
}
