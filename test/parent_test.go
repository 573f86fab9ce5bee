package test

import (
	"encoding/binary"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	someDigest  = "87428FC522803D31065E7BCE3CF03FE475096631E5E07BBD7A0FDE60C4CF25C7"
	parentsZone = `$TTL 300
@          SOA   ns hostmaster 1 3600 600 864000 300
@          NS    ns
ns         A     127.0.0.1
www        A     127.0.0.80
child      NS    ns1.child
child      NS    ns2.child
child      DS    1 13 2 ` + someDigest + `
ns1.child  A     127.0.1.1
ns2.child  A     127.0.1.2
sibling    NS    ns2.child
both       NS    ns.elsewhere.test.
both       DELEG server-ipv4=127.0.1.3
`
)

// parentServer is the zone example. with ddnsrecv, under `checks local`.
type parentServer struct {
	*testbed.CoreDNS
	t                      *testing.T
	dir                    string
	dns, updates, metrics  string
	settings, ddnsrecv, in string // more lines for zonecut, ddnsrecv and the block
}

// newParentServer writes the zone. Keys and lines can be added before start.
func newParentServer(t *testing.T) *parentServer {
	t.Helper()
	p := &parentServer{t: t, dir: t.TempDir()}
	p.dns, p.updates, p.metrics = testbed.Addr(testbed.Port(t)), testbed.Addr(testbed.Port(t)), testbed.Addr(testbed.Port(t))
	testbed.WriteFile(t, p.dir, "db", parentsZone)
	testbed.WriteFile(t, p.dir, "keys/README", "")
	return p
}

func (p *parentServer) corefile() string {
	_, port, _ := net.SplitHostPort(p.dns)
	return fmt.Sprintf(`example.:%s {
	bind 127.0.0.1
	prometheus %s
	zonecut {
		checks local
		reach 127.0.0.0/8 ::1/128
		%s
	}
	deleg
	dsync {
		target updater.example. 127.0.0.1
	}
	ddnsrecv {
		listen %s
		keys keys
		reload 50ms
		%s
	}
	livezone db {
		reload 50ms
	}
	transfer {
		to *
	}
	%s
}`, port, p.metrics, p.settings, p.updates, p.ddnsrecv, p.in)
}

func (p *parentServer) start() *parentServer {
	p.t.Helper()
	p.CoreDNS = testbed.StartCoreDNS(p.t, p.dir, p.corefile())
	return p
}

// signingKey is a child's key, as files for nsupdate and in memory.
type signingKey struct {
	*dnskey.Private
	name dnsname.Name
	path string
}

// trust makes a key in the keys folder.
func (p *parentServer) trust(name string, algorithm dnskey.Algorithm) signingKey {
	return newSigningKey(p.t, filepath.Join(p.dir, "keys"), name, algorithm)
}

func newSigningKey(t *testing.T, dir, name string, algorithm dnskey.Algorithm) signingKey {
	t.Helper()
	key := signingKey{name: dnsname.MustParse(name)}
	var err error
	if key.Private, err = dnskey.Generate(algorithm, dnskey.FlagsHost); err == nil {
		key.path, err = dnskey.WritePair(dir, key.name, dns.TypeKEY, key.Private)
	}
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// nsupdate sends a change that must be accepted.
func (p *parentServer) nsupdate(key, script string, flags ...string) {
	p.t.Helper()
	if out, err := testbed.Nsupdate(p.t, p.updates, key, "example.", script, flags...); err != nil {
		p.t.Fatalf("nsupdate: %v\n%s", err, out)
	}
}

// records returns the zone's records at and below a name, by AXFR, as sorted lines.
func (p *parentServer) records(below string) []string {
	p.t.Helper()
	envelopes, err := new(dns.Transfer).In(new(dns.Msg).SetAxfr("example."), p.dns)
	if err != nil {
		p.t.Fatal(err)
	}
	var lines []string
	for envelope := range envelopes {
		if envelope.Error != nil {
			p.t.Fatal(envelope.Error)
		}
		for _, record := range envelope.RR {
			if dns.IsSubDomain(below, record.Header().Name) {
				lines = append(lines, strings.Replace(delegation.Line(record), " IN ", " ", 1))
			}
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

func (p *parentServer) wantRecords(below string, want ...string) {
	p.t.Helper()
	slices.Sort(want)
	if got := p.records(below); !slices.Equal(got, want) {
		p.t.Errorf("%s has\n\t%s\nwant\n\t%s", below, strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

// updateOf builds an UPDATE with EDNS from lines such as "add RECORD", "delete
// RECORD", "clear NAME TYPE" and "needs RECORD".
func updateOf(t *testing.T, lines ...string) *dns.Msg {
	t.Helper()
	message := new(dns.Msg).SetUpdate("example.")
	for _, line := range lines {
		verb, text, _ := strings.Cut(line, " ")
		if fields := strings.Fields(text); verb == "clear" {
			message.RemoveRRset([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: fields[0], Rrtype: dns.StringToType[fields[1]]}}})
			continue
		}
		record, err := dns.NewRR(text)
		if err != nil {
			t.Fatal(err)
		}
		map[string]func([]dns.RR){"add": message.Insert, "delete": message.Remove, "needs": message.Used}[verb]([]dns.RR{record})
	}
	return message.SetEdns0(1232, false)
}

// signFor signs a message for a time around now.
func (k signingKey) signFor(t *testing.T, message *dns.Msg, from, to time.Duration) []byte {
	t.Helper()
	packed, err := message.Pack()
	if err == nil {
		now := time.Now()
		packed, err = sig0.Sign(packed, k.name, k.Private, now.Add(from), now.Add(to))
	}
	if err != nil {
		t.Fatal(err)
	}
	return packed
}

func (k signingKey) sign(t *testing.T, lines ...string) []byte {
	t.Helper()
	return k.signFor(t, updateOf(t, lines...), -300*time.Second, 300*time.Second)
}

// rawReply is a reply with its bytes.
type rawReply struct {
	*dns.Msg
	wire []byte
}

// exchangeRaw sends a message as it is. Unlike sendRaw it suits any goroutine.
func exchangeRaw(network, addr string, message []byte) (rawReply, error) {
	reply := rawReply{Msg: new(dns.Msg)}
	conn, err := dns.DialTimeout(network, addr, testbed.Patience)
	if err != nil {
		return reply, err
	}
	defer func() { _ = conn.Close() }()
	conn.UDPSize = dns.MaxMsgSize
	_ = conn.SetDeadline(time.Now().Add(testbed.Patience))
	if _, err = conn.Write(message); err == nil {
		reply.wire, err = conn.ReadMsgHeader(nil)
	}
	if err == nil {
		err = reply.Unpack(reply.wire)
	}
	if err == nil && reply.Id != binary.BigEndian.Uint16(message) {
		err = dns.ErrId
	}
	return reply, err
}

func sendRaw(t *testing.T, network, addr string, message []byte) rawReply {
	t.Helper()
	reply, err := exchangeRaw(network, addr, message)
	if err != nil {
		t.Fatal(err)
	}
	return reply
}

// reason returns the reply's extended error, or a blank one.
func (r rawReply) reason() dns.EDNS0_EDE {
	if opt := r.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok {
				return *ede
			}
		}
	}
	return dns.EDNS0_EDE{}
}

// want fails the test unless the reply has the rcode, and the text in its reason.
func (r rawReply) want(t *testing.T, rcode int, text string) {
	t.Helper()
	if reason := r.reason().ExtraText; r.Rcode != rcode || !strings.Contains(reason, text) {
		t.Errorf("got %s (%q), want %s (%q)", dns.RcodeToString[r.Rcode], reason, dns.RcodeToString[rcode], text)
	}
}
