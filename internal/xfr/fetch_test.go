package xfr

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/wire"
)

const testSecret = "c2VjcmV0LW9mLXRoZS10ZXN0cw=="

var (
	origin     = dnsname.MustParse("example.")
	testKey, _ = NewKey(dnsname.MustParse("xfr."), "", testSecret)
	peerCount  atomic.Uint32
)

// newPeer returns a peer that shares its pace with no other test.
func newPeer(key *Key) Peer {
	return Peer{Addr: netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), uint16(peerCount.Add(1))), Key: key}
}

// parseRecords reads records between commas. A number stands for the SOA with
// that serial, and "TYPE HEX" for RDATA that goes out as it is.
func parseRecords(text string) (records []dns.RR) {
	for item := range strings.SplitSeq(text, ",") {
		words := strings.Fields(item)
		switch {
		case len(words) == 0:
			continue
		case len(words) == 1:
			item = "@ SOA ns h " + words[0] + " 100 10 1000 5"
		case len(words) == 2:
			header := dns.RR_Header{Name: "example.", Rrtype: dns.StringToType[words[0]], Class: dns.ClassINET}
			records = append(records, &dns.RFC3597{Hdr: header, Rdata: strings.Trim(words[1], "-")})
			continue
		}
		record, err := dns.NewRR("$ORIGIN example.\n$TTL 60\n" + strings.TrimSpace(item))
		if err != nil {
			panic(err)
		}
		records = append(records, record)
	}
	return records
}

func soaRecord(serial uint32) *Record {
	rdata, _ := wire.Pack(parseRecords(fmt.Sprint(serial))[0])
	return &Record{Name: origin, Type: dns.TypeSOA, TTL: 60, Rdata: rdata}
}

// serving returns a network in memory, on which serve takes each request.
func serving(serve func(conn net.Conn, to netip.AddrPort, request *dns.Msg, send func([]byte))) reach.Dialer {
	return reach.Dialer{Dial: func(_ context.Context, network string, to netip.AddrPort) (net.Conn, error) {
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			buf, request := make([]byte, dns.MaxMsgSize), new(dns.Msg)
			n, _ := far.Read(buf)
			raw, send := buf[:n], func(raw []byte) { _, _ = far.Write(raw) }
			if network == "tcp" && n > 2 {
				raw, send = raw[2:], func(raw []byte) { _, _ = far.Write(appendSized(nil, raw)) }
			}
			if request.Unpack(raw) == nil && (request.IsTsig() == nil || dns.TsigVerify(raw, testSecret, "", false) == nil) {
				serve(far, to, request, send)
			}
		}()
		return near, nil
	}}
}

func awaitHangUp(conn net.Conn) { _, _ = conn.Read(make([]byte, 1)) }

// spanning signs, with miekg/dns, a message that follows unsigned ones.
type spanning struct{ unsigned []byte }

func (s spanning) Generate(covered []byte, _ *dns.TSIG) ([]byte, error) {
	prior := 2 + int(binary.BigEndian.Uint16(covered))
	return testMAC(slices.Concat(covered[:prior], s.unsigned, covered[prior:])), nil
}

func (spanning) Verify([]byte, *dns.TSIG) error { return errors.ErrUnsupported }

// play sends a script of messages between bars. A word and a colon before one
// say what is wrong with it.
func play(conn net.Conn, request *dns.Msg, send func([]byte), script string) {
	mac, unsigned := request.IsTsig().MAC, []byte(nil)
	for i, part := range strings.Split(script, "|") {
		fault, text, found := strings.Cut(part, ":")
		if fault = strings.TrimSpace(fault); !found {
			fault, text = "", part
		}
		m := new(dns.Msg).SetReply(request)
		m.Answer, m.Compress, m.Authoritative = parseRecords(text), true, true
		key, signed := "xfr.", time.Now().Unix()
		switch fault {
		case "stall":
			awaitHangUp(conn)
		case "slow":
			time.Sleep(10 * time.Second)
		case "unsigned":
			raw, _ := m.Pack()
			unsigned = append(unsigned, raw...)
			send(raw)
			continue
		case "refused":
			m.Rcode = dns.RcodeRefused
		case "id":
			m.Id++
		case "question":
			m.Question = []dns.Question{{Name: "other.", Qtype: dns.TypeAXFR, Qclass: dns.ClassINET}}
		case "bare":
			m.Question = nil
		case "key":
			key = "other."
		case "late":
			signed -= 301
		}
		raw, next, _ := dns.TsigGenerateWithProvider(m.SetTsig(key, dns.HmacSHA256, 300, signed), spanning{unsigned}, mac, i > 0)
		if mac, unsigned = next, nil; fault == "altered" {
			raw[3] ^= 0x80
		}
		if fault != "lost" {
			send(raw)
		}
	}
}

func describe(transfer *Transfer) string {
	text := fmt.Sprintf("serial %d:", transfer.SOA.serial())
	if transfer.Zone != nil {
		for node := range transfer.Zone.Nodes() {
			text += fmt.Sprint(" ", node.Name(), len(node.AppendAll(nil)))
		}
	}
	for _, change := range transfer.Changes {
		text += map[bool]string{true: " -", false: " +"}[change.Delete] + change.Name.String()
	}
	return fmt.Sprintf("%s, %d outside", text, transfer.Outside)
}

func TestFetch(t *testing.T) {
	const a, b = "a A 192.0.2.1", "b MX 1 a"
	const whole = "serial 3: example.1 a.example.1 b.example.1, 0 outside"
	many := func(count int, part string) string { return strings.Repeat("|"+part, count) }
	for _, c := range []struct {
		ixfr         bool
		script, want string
	}{
		{false, "3," + a + "," + b + ",3", whole},
		{false, "3|bare:" + a + "|bare:|" + b + "," + a + "|3", whole},
		{false, "3,3", "serial 3: example.1, 0 outside"},
		{false, "3,other. A 192.0.2.1,3", "serial 3: example.1, 1 outside"},
		{false, "3" + many(99, "unsigned:"+a) + "|" + b + "|unsigned:" + a + "|3", whole},
		{true, "3|" + a + "," + b + ",3", whole},
		{true, "3,1," + a + ",2|" + b + ",2,3," + a + ",3", "serial 3: -a.example. +b.example. +a.example., 0 outside"},
		{true, "3|1|3|3", "serial 3:, 0 outside"},

		{false, "unsigned:3|3", "has no TSIG"},
		{false, "3|unsigned:3", "last message has no TSIG"},
		{false, "3" + many(100, "unsigned:"+a) + "|3", "more than 99"},
		{false, "3|altered:" + a + "|3", "does not verify"},
		{false, "3|lost:" + a + "|3", "does not verify"},
		{false, "3|key:3", "not signed with the key xfr."},
		{false, "late:3,3", "off by 5m1s"},
		{false, "3|id:3", "does not match"},
		{false, "question:3,3", "does not match"},
		{false, "3|refused:", "REFUSED"},
		{false, "3," + a, "hung up"},
		{false, "3|stall:", "nothing for 15s"},
		{false, "3" + many(7, "slow:"+a) + "|3", "limit of 1m0s (max_transfer_time)"},
		{false, "3" + many(400, a) + "|3", "limit of 8000 octets (max_transfer_size)"},
		{false, a + ",3", "does not start"},
		{false, "3," + a + ",4", "another SOA"},
		{false, "3,3," + a, "follow the closing SOA"},
		{false, "3,sub SOA ns h 3 1 1 1 1,3", "SOA record for sub.example."},
		{false, "3,a CH TXT x,3", "class is CH"},
		{false, "3,ANY 00,3", "no zone can hold"},
		{false, "3,A -,3", "RDATA is missing"},
		{false, "3,A 0102030405,3", "example. A"},
		{false, "3,MX 0001,3", "cut short"},
		{false, "3,NS c0ff,3", "name is malformed"},
		{false, "3,DS 00010d02abcd,3", "32 octets"},
		{false, "SOA 000000000003,3", "cut short"},
		{true, "1", "nothing after serial 1"},
		{true, "3,3", "does not fit"},
		{true, "3,2,3,3", "does not fit"},
		{true, "3,1,2,7,3,3", "does not fit"},
		{true, "3,1,2,3", "does not fit"},
		{true, "3,1," + a + ",3", "hung up"},
	} {
		synctest.Test(t, func(t *testing.T) {
			client := Client{Origin: origin, Limits: Limits{Bytes: 8000, Time: time.Minute}}
			client.Dialer = serving(func(conn net.Conn, _ netip.AddrPort, request *dns.Msg, send func([]byte)) {
				play(conn, request, send, c.script)
			})
			var held *Record
			if c.ixfr {
				held = soaRecord(1)
			}
			transfer, err := client.Fetch(t.Context(), newPeer(testKey), held)
			if err == nil && describe(transfer) != c.want {
				t.Errorf("%.80s: got %s, want %s", c.script, describe(transfer), c.want)
			} else if err != nil && (transfer != nil || !strings.Contains(err.Error(), c.want)) {
				t.Errorf("%.80s: got %v, want %s", c.script, err, c.want)
			}
			time.Sleep(time.Hour) // for the script to end
		})
	}
}

func FuzzMessage(f *testing.F) {
	m := new(dns.Msg).SetAxfr("example.").SetEdns0(1232, false)
	m.Answer, m.Compress = parseRecords(`3,a MX 1 a,n NAPTR 1 1 "u" "s" "r" a,a NSEC b A,3`), true
	seed, _ := m.SetTsig("xfr.", dns.HmacSHA256, 300, 1).Pack()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, replies := testKey.sign(seed, time.Now())
		if _, err := accept(raw, replies); err == nil {
			t.Error("a message without the key was accepted")
		}
		m, err := accept(raw, nil)
		for i := 0; err == nil && i < len(m.answers); i++ {
			if record, err := m.record(m.answers[i]); err == nil {
				if again, err := wire.Pack(record.Set().AppendRecords(nil, ".")[0]); err != nil || again != record.Rdata {
					t.Errorf("%x would be served as %x (%v)", record.Rdata, again, err)
				}
			}
		}
	})
}

func testMAC(covered []byte) []byte {
	digest := hmac.New(sha256.New, []byte("secret-of-the-tests"))
	digest.Write(covered)
	return digest.Sum(nil)
}
