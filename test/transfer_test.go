package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	xfrSecret   = "c2VjcmV0LW9mLXRoZS10cmFuc2Zlci10ZXN0cy0wMDE="
	otherSecret = "c2VjcmV0LW9mLXRoZS10cmFuc2Zlci10ZXN0cy0wMDI="

	xfrTSIG    = "tsig {\nsecret xfr. " + xfrSecret + "\nsecret other. " + otherSecret + "\nrequire AXFR IXFR\n}\n"
	xfrKeyBIND = `key "xfr." { algorithm hmac-sha256; secret "` + xfrSecret + `"; };` + "\n"
	xfrKeyKnot = "key:\n  - id: xfr.\n    algorithm: hmac-sha256\n    secret: " + xfrSecret + "\n"

	// slowTimers leave it to NOTIFY to start every transfer but the first.
	slowTimers = "86400 86400 864000"
	// xfrBulk makes a transfer take several messages.
	xfrBulk = "$GENERATE 1-2500 host$ TXT \"a line of text that fills the zone's transfer\"\n"
)

func xfrZone(serial uint32, timers, records string) string {
	return fmt.Sprintf("$ORIGIN example.\n$TTL 300\n@ SOA ns h %d %s 300\n@ NS ns\nns A 127.0.0.1\n%s\n", serial, timers, records)
}

// xfrNode is a CoreDNS that serves example. with TSIG.
type xfrNode struct {
	*testbed.CoreDNS
	t             *testing.T
	dir           string
	port          int
	addr, metrics string
}

func newXfrNode(t *testing.T) *xfrNode {
	port := testbed.Port(t)
	return &xfrNode{t: t, dir: t.TempDir(), port: port, addr: testbed.Addr(port), metrics: testbed.Addr(testbed.Port(t))}
}

// corefile has livezone with its FILE and options, and further lines for the block.
func (n *xfrNode) corefile(file, options string, more ...string) string {
	return fmt.Sprintf("example.:%d {\nbind 127.0.0.1\nzonecut {\nreach 127.0.0.0/8 ::1/128\nchecks local\n}\nprometheus %s\n%s"+
		"transfer {\nto *\n}\nlivezone %s {\nreload 20ms\n%s\n}\n%s\n}\n", n.port, n.metrics, xfrTSIG, file, options, strings.Join(more, "\n"))
}

func (n *xfrNode) start(file, options string, more ...string) *xfrNode {
	n.t.Helper()
	n.CoreDNS = testbed.StartCoreDNS(n.t, n.dir, n.corefile(file, options, more...))
	return n
}

func (n *xfrNode) reload(file, options string, more ...string) {
	n.t.Helper()
	if err := n.Reload(n.corefile(file, options, more...)); err != nil {
		n.t.Fatal(err)
	}
}

func (n *xfrNode) write(text string) { testbed.WriteFile(n.t, n.dir, "db", text) }

func (n *xfrNode) wantMetric(want float64, name string, labels ...string) {
	n.t.Helper()
	testbed.Eventually(n.t, func() error {
		if got := testbed.Metric(n.t, n.metrics, "coredns_livezone_"+name, labels...); got != want {
			return fmt.Errorf("%s%v is %v, want %v", name, labels, got, want)
		}
		return nil
	})
}

// transferOf sends a transfer request, signed with the key unless that is "".
func transferOf(addr, key string, request *dns.Msg) (records []dns.RR, err error) {
	client := dns.Transfer{ReadTimeout: testbed.Patience}
	if key != "" {
		client.TsigSecret = map[string]string{"xfr.": xfrSecret, "other.": otherSecret, "tenant.": otherSecret}
		request.SetTsig(key, dns.HmacSHA256, 300, time.Now().Unix())
	}
	envelopes, err := client.In(request, addr)
	if err != nil {
		return nil, err
	}
	for envelope := range envelopes {
		records, err = append(records, envelope.RR...), envelope.Error
	}
	return records, err
}

func axfrRequest() *dns.Msg { return new(dns.Msg).SetAxfr("example.") }

func ixfrRequest(serial uint32) *dns.Msg { return new(dns.Msg).SetIxfr("example.", serial, ".", ".") }

func recordLines(records []dns.RR) (lines []string) {
	for _, record := range records {
		lines = append(lines, strings.Join(strings.Fields(strings.ToLower(record.String())), " "))
	}
	return lines
}

// awaitSameZone waits until two servers transfer the same records.
func awaitSameZone(t *testing.T, primary, secondary string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		var zones [2][]string
		for i, addr := range []string{primary, secondary} {
			records, err := transferOf(addr, "xfr.", axfrRequest())
			if err != nil {
				return fmt.Errorf("%s: %w", addr, err)
			}
			zones[i] = slices.Sorted(slices.Values(recordLines(records)))
		}
		if !slices.Equal(zones[0], zones[1]) {
			return fmt.Errorf("%s has %d records, and %s has %d or others", primary, len(zones[0]), secondary, len(zones[1]))
		}
		return nil
	})
}

// awaitTXT waits until a server has this text at v.example., and returns its serial.
func awaitTXT(t *testing.T, addr, text string) (serial uint32) {
	t.Helper()
	testbed.Eventually(t, func() error {
		reply, err := testbed.TryAsk(addr, "v.example.", dns.TypeTXT)
		if err == nil && (len(reply.Answer) != 1 || reply.Answer[0].(*dns.TXT).Txt[0] != text) {
			err = fmt.Errorf("%s does not have %q:\n%s", addr, text, reply)
		}
		if err != nil {
			return err
		}
		if reply = testbed.Ask(t, addr, "example.", dns.TypeSOA); len(reply.Answer) == 0 {
			return fmt.Errorf("%s has no SOA:\n%s", addr, reply)
		}
		serial = reply.Answer[0].(*dns.SOA).Serial
		return nil
	})
	return serial
}

// xfrEdits add and remove records and cuts, and change a TTL alone.
var xfrEdits = []string{
	"v TXT 0\nchild NS ns.child\nns.child A 127.0.0.2\nwww A 192.0.2.1\nwww A 192.0.2.2",
	"v TXT 1\nchild NS ns.child\nchild DS 1 13 2 " + strings.Repeat("ab", 32) + "\nns.child A 127.0.0.2\nwww A 192.0.2.1\nwww A 192.0.2.3",
	"v TXT 2\nwww 60 A 192.0.2.1\nwww 60 A 192.0.2.3\n@ MX 1 www\n_s._tcp SRV 1 2 3 www",
	"v TXT 3\nwww CNAME ns",
}

func TestPeersFollowByIXFR(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(t *testing.T, addr string, primary int){
		"knot": func(t *testing.T, addr string, primary int) {
			testbed.StartKnot(t, t.TempDir(), addr, xfrKeyKnot+fmt.Sprintf("remote:\n  - id: p\n    address: 127.0.0.1@%d\n    key: xfr.\n"+
				"acl:\n  - id: a\n    key: xfr.\n    action: [notify, transfer]\nzone:\n  - domain: example.\n    master: p\n    acl: a\n", primary))
		},
		"bind": func(t *testing.T, addr string, primary int) {
			testbed.StartBIND(t, t.TempDir(), addr, xfrKeyBIND+fmt.Sprintf(`zone "example." { type secondary; file "copy";
				primaries { 127.0.0.1 port %d key "xfr."; }; allow-transfer { key "xfr."; }; };`, primary))
		},
		"nsd": func(t *testing.T, addr string, primary int) {
			testbed.StartNSD(t, t.TempDir(), addr, fmt.Sprintf("key:\n  name: xfr.\n  algorithm: hmac-sha256\n  secret: %q\nzone:\n  name: example.\n"+
				"  request-xfr: 127.0.0.1@%d xfr.\n  allow-notify: 127.0.0.1 xfr.\n  provide-xfr: 127.0.0.1 xfr.\n", xfrSecret, primary))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, peer := newXfrNode(t), testbed.Addr(testbed.Port(t))
			primary.write(xfrZone(1, slowTimers, xfrBulk+xfrEdits[0]))
			// The first secondary is down, which must not hold up the second.
			primary.start("db", fmt.Sprintf("sign nsec3\nnotify %s %s key xfr.", testbed.Addr(testbed.Port(t)), peer), "cache", "minimal", "loadbalance")
			start(t, peer, primary.port)
			awaitTXT(t, peer, "0")
			primary.wantMetric(1, "transfers_out_total", `type="axfr"`)
			for i, edit := range xfrEdits[1:] {
				primary.write(xfrZone(1, slowTimers, xfrBulk+edit))
				awaitTXT(t, peer, fmt.Sprint(i+1))
			}
			primary.wantMetric(1, "transfers_out_total", `type="axfr"`)
			if count := testbed.Metric(t, primary.metrics, "coredns_livezone_transfers_out_total", `type="ixfr"`); count < 3 {
				t.Errorf("%v incremental transfers for three edits", count)
			}
			awaitSameZone(t, primary.addr, peer)
		})
	}
}

func TestIXFRFromTheJournal(t *testing.T) {
	t.Parallel()
	const last = 1<<32 - 1
	primary := newXfrNode(t)
	primary.write(xfrZone(last-1, slowTimers, "v TXT 0\nwww A 192.0.2.1\nwww A 192.0.2.2"))
	primary.start("db", "")
	for i, edit := range []string{"www A 192.0.2.1", "www 60 A 192.0.2.1", "www 60 A 192.0.2.1"} {
		primary.write(xfrZone(last-1, slowTimers, fmt.Sprintf("v TXT %d\n%s", i+1, edit)))
		awaitTXT(t, primary.addr, fmt.Sprint(i+1))
	}
	primary.Kill()
	primary.Restart()

	soa := func(serial uint32) string {
		return fmt.Sprintf("example. 300 in soa ns.example. h.example. %d %s 300", serial, slowTimers)
	}
	v := func(n int) string { return fmt.Sprintf(`v.example. 300 in txt "%d"`, n) }
	whole := []string{soa(1), "example. 300 in ns ns.example.", "ns.example. 300 in a 127.0.0.1", v(3), "www.example. 60 in a 192.0.2.1", soa(1)}
	check := func(serial uint32, want ...string) {
		t.Helper()
		records, err := transferOf(primary.addr, "xfr.", ixfrRequest(serial))
		if got := recordLines(records); err != nil || !slices.Equal(got, want) {
			t.Errorf("from serial %d: %v\n%s", serial, err, strings.Join(got, "\n"))
		}
	}
	check(last-1, soa(1),
		soa(last-1), v(0), "www.example. 300 in a 192.0.2.2", soa(last), v(1),
		soa(last), v(1), "www.example. 300 in a 192.0.2.1", soa(0), v(2), "www.example. 60 in a 192.0.2.1",
		soa(0), v(2), soa(1), v(3), soa(1))
	check(1, soa(1))
	check(7, soa(1))
	check(0, whole...)

	overUDP := ixfrRequest(last).SetTsig("xfr.", dns.HmacSHA256, 300, time.Now().Unix())
	reply, _, err := (&dns.Client{Timeout: testbed.Patience, TsigSecret: map[string]string{"xfr.": xfrSecret}}).Exchange(overUDP, primary.addr)
	if err != nil || reply.IsTsig() == nil || !slices.Equal(recordLines(reply.Answer), []string{soa(1)}) {
		t.Errorf("over UDP: %v\n%s", err, reply)
	}

	// miekg/dns does not know serial arithmetic, so dig asks for these.
	wholeFrom := func(serial uint32) {
		t.Helper()
		out, err := testbed.Run(t, testbed.Need(t, "dig"), "@127.0.0.1", "-p", fmt.Sprint(primary.port), "-y", "hmac-sha256:xfr.:"+xfrSecret,
			"example.", fmt.Sprint("IXFR=", serial))
		if err != nil || !strings.Contains(out, fmt.Sprintf("XFR size: %d records", len(whole))) {
			t.Errorf("from serial %d: %v\n%s", serial, err, out)
		}
	}
	wholeFrom(last - 2)
	primary.reload("db", "journal 0")
	wholeFrom(last - 1)
}

func TestTransfersNeedTheZonesKey(t *testing.T) {
	t.Parallel()
	primary := newXfrNode(t)
	primary.write(xfrZone(1, slowTimers, ""))
	tenant := func(key string) string {
		return fmt.Sprintf("}\ntenant.:%d {\nbind 127.0.0.1\nwhoami\ntsig {\nsecret %s %s\n}", primary.port, key, otherSecret)
	}
	check := func(allowed ...string) {
		t.Helper()
		for _, key := range []string{"", "xfr.", "other.", "tenant."} {
			for _, request := range []*dns.Msg{axfrRequest(), ixfrRequest(1)} {
				if records, err := transferOf(primary.addr, key, request); (len(records) > 0) != slices.Contains(allowed, key) {
					t.Errorf("with the key %q: %d records, %v", key, len(records), err)
				}
			}
		}
	}
	primary.start("db", "", tenant("tenant."))
	check("xfr.", "other.")
	primary.reload("db", "transfer_key xfr.", tenant("tenant."))
	check("xfr.")
	if err := primary.Reload(primary.corefile("db", "", tenant("xfr."))); err == nil || !strings.Contains(err.Error(), "two secrets") {
		t.Errorf("one name for two secrets: %v", err)
	}
}

func TestOwnNotifyReplacesThatOfTransfer(t *testing.T) {
	t.Parallel()
	primary, addr := newXfrNode(t), testbed.Addr(testbed.Port(t))
	conn, err := net.ListenPacket("udp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	primary.write(xfrZone(1, slowTimers, ""))
	corefile := primary.corefile("db", "notify "+addr+" key xfr. algorithm hmac-sha512 source 127.0.0.7")
	primary.CoreDNS = testbed.StartCoreDNS(t, primary.dir, strings.Replace(corefile, "to *", "to "+addr, 1))
	// Nothing is acknowledged, so the second message comes well after any of transfer's.
	for range 2 {
		raw, notify := make([]byte, dns.MinMsgSize), new(dns.Msg)
		_ = conn.SetReadDeadline(time.Now().Add(testbed.Patience))
		size, from, err := conn.ReadFrom(raw)
		if err != nil || notify.Unpack(raw[:size]) != nil {
			t.Fatalf("no NOTIFY: %v", err)
		}
		if err := dns.TsigVerify(raw[:size], xfrSecret, "", false); err != nil || notify.Opcode != dns.OpcodeNotify ||
			notify.IsTsig().Algorithm != dns.HmacSHA512 || !strings.HasPrefix(from.String(), "127.0.0.7:") {
			t.Errorf("from %s: %v\n%s", from, err, notify)
		}
	}
}
