package reach

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
)

var peer = Configured(netip.MustParseAddrPort("127.0.0.1:53"))

func TestGuardKeepsLearnedAddressesFromTheDialFunction(t *testing.T) {
	tests := []struct {
		reach            string
		allowed, refused string
	}{
		{"", "8.8.8.8 ::ffff:8.8.8.8 2001:500:2::c 64:ff9b::808:808 172.32.0.1 2001:4:112::1",
			"0.0.0.0 127.0.0.1 10.1.2.3 172.31.0.1 192.168.1.1 100.64.0.1 169.254.1.1 224.0.0.251 255.255.255.255 " +
				"192.0.2.1 198.51.100.1 203.0.113.1 198.19.0.1 :: ::1 fd00::1 fe80::1 fec0::1 ff02::fb 2001:db8::1 3fff::33 " +
				"::ffff:127.0.0.1 ::ffff:10.0.0.1 ::ffff:192.0.2.1 ::127.0.0.1 64:ff9b::a00:1 2002:7f00:1::1 2001::1 2001:500:2::c%lo"},
		{"127.0.0.0/8 ::1", "127.9.9.9 ::1 ::ffff:127.0.0.1", "8.8.8.8 10.0.0.1 ::2"},
		{"::/0", "fd00::1", "::ffff:10.0.0.1"},
		{"::ffff:10.0.0.0/104", "10.0.0.1", "11.0.0.1"},
	}
	for _, test := range tests {
		guard, err := ParseGuard(strings.Fields(test.reach))
		if err != nil {
			t.Fatal(err)
		}
		dialed := errors.New("dialed")
		dialer := Dialer{Guard: guard, Dial: func(context.Context, string, netip.AddrPort) (net.Conn, error) { return nil, dialed }}
		try := func(target Target) error {
			_, err := dialer.Exchange(t.Context(), target, query(), Options{})
			return err
		}
		for text := range strings.FieldsSeq(test.allowed) {
			if err := try(Learned(netip.AddrPortFrom(netip.MustParseAddr(text), 53))); !errors.Is(err, dialed) {
				t.Errorf("reach %q, %s: %v", test.reach, text, err)
			}
		}
		for text := range strings.FieldsSeq(test.refused) {
			addr := netip.AddrPortFrom(netip.MustParseAddr(text), 53)
			if err := try(Learned(addr)); !errors.Is(err, ErrGuarded) || !strings.Contains(err.Error(), "reach") {
				t.Errorf("reach %q, learned %s: %v", test.reach, text, err)
			}
			if err := try(Configured(addr)); !errors.Is(err, dialed) {
				t.Errorf("reach %q, configured %s: %v", test.reach, text, err)
			}
		}
	}
	if _, err := ParseGuard([]string{"10.0.0.0/33"}); err == nil {
		t.Error("a bad prefix was accepted")
	}
}

func query() *dns.Msg {
	return new(dns.Msg).SetQuestion("www.example.", dns.TypeA).SetEdns0(UDPSize, true)
}

// script is a peer in memory. It logs each message as its network, with "+edns".
type script struct {
	mu    sync.Mutex
	log   []string
	reply func(network string, query *dns.Msg, nth int) []*dns.Msg
}

func (s *script) dial(_ context.Context, network string, _ netip.AddrPort) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		buf := make([]byte, dns.MaxMsgSize)
		for {
			n, err := far.Read(buf)
			query := new(dns.Msg)
			if err != nil || query.Unpack(buf[map[string]int{"tcp": 2}[network]:n]) != nil {
				return
			}
			s.mu.Lock()
			s.log = append(s.log, network+map[bool]string{true: "+edns"}[query.IsEdns0() != nil])
			nth := len(s.log)
			s.mu.Unlock()
			for _, reply := range s.reply(network, query, nth) {
				packed, _ := reply.Pack()
				if network == "tcp" {
					packed = append(binary.BigEndian.AppendUint16(nil, uint16(len(packed))), packed...)
				}
				_, _ = far.Write(packed)
			}
		}
	}()
	return near, nil
}

func TestExchange(t *testing.T) {
	good := func(q *dns.Msg) *dns.Msg {
		reply := new(dns.Msg).SetReply(q)
		reply.Authoritative = true
		reply.Question[0].Name = strings.ToUpper(q.Question[0].Name)
		return reply
	}
	bad := func(q *dns.Msg, spoil func(*dns.Msg)) *dns.Msg {
		reply := new(dns.Msg).SetReply(q)
		spoil(reply)
		return reply
	}
	tests := []struct {
		name  string
		opts  Options
		reply func(string, *dns.Msg, int) []*dns.Msg
		log   string
		err   error
	}{
		{"mismatches are skipped", Options{}, func(_ string, q *dns.Msg, _ int) []*dns.Msg {
			return []*dns.Msg{
				bad(q, func(m *dns.Msg) { m.Id++ }),
				bad(q, func(m *dns.Msg) { m.Response = false }),
				bad(q, func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify }),
				bad(q, func(m *dns.Msg) { m.Question[0].Name = "other.example." }),
				bad(q, func(m *dns.Msg) { m.Question[0].Qtype++ }),
				bad(q, func(m *dns.Msg) { m.Question[0].Qclass++ }),
				bad(q, func(m *dns.Msg) { m.Question, m.Rcode = nil, dns.RcodeNameError }),
				good(q),
			}
		}, "udp+edns", nil},
		{"truncation", Options{}, func(network string, q *dns.Msg, _ int) []*dns.Msg {
			if network == "udp" {
				return []*dns.Msg{bad(q, func(m *dns.Msg) { m.Truncated = true })}
			}
			return []*dns.Msg{good(q)}
		}, "udp+edns tcp+edns", nil},
		{"no EDNS", Options{}, func(_ string, q *dns.Msg, _ int) []*dns.Msg {
			if q.IsEdns0() != nil {
				return []*dns.Msg{bad(q, func(m *dns.Msg) { m.Question, m.Rcode = nil, dns.RcodeFormatError })}
			}
			return []*dns.Msg{good(q)}
		}, "udp+edns udp", nil},
		{"lost datagram", Options{}, func(_ string, q *dns.Msg, nth int) []*dns.Msg {
			return []*dns.Msg{good(q)}[:nth-1]
		}, "udp+edns udp+edns", nil},
		{"silence", Options{}, func(string, *dns.Msg, int) []*dns.Msg { return nil }, "udp+edns udp+edns", ErrSilent},
		{"TCP only", Options{TCP: true}, func(_ string, q *dns.Msg, _ int) []*dns.Msg { return []*dns.Msg{good(q)} }, "tcp+edns", nil},
		{"TCP mismatch", Options{TCP: true}, func(_ string, q *dns.Msg, _ int) []*dns.Msg {
			return []*dns.Msg{bad(q, func(m *dns.Msg) { m.Id++ })}
		}, "tcp+edns", ErrGarbled},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := &script{reply: test.reply}
				reply, err := Dialer{Dial: server.dial}.Exchange(t.Context(), peer, query(), test.opts)
				synctest.Wait()
				if !errors.Is(err, test.err) || err == nil && !reply.Authoritative {
					t.Errorf("got %v, %v; want error %v", reply, err, test.err)
				}
				if got := strings.Join(server.log, " "); got != test.log {
					t.Errorf("sent %q, want %q", got, test.log)
				}
			})
		})
	}
}

func TestFailuresAreToldApart(t *testing.T) {
	for cause, want := range map[error]error{
		syscall.ENETUNREACH: ErrUnroutable, syscall.EAFNOSUPPORT: ErrUnroutable, syscall.ECONNREFUSED: ErrRefused,
		syscall.EHOSTUNREACH: ErrSilent, syscall.EMFILE: syscall.EMFILE,
	} {
		dialer := Dialer{Dial: func(context.Context, string, netip.AddrPort) (net.Conn, error) {
			return nil, &net.OpError{Op: "dial", Err: cause}
		}}
		if _, err := dialer.Exchange(t.Context(), peer, query(), Options{}); !errors.Is(err, want) {
			t.Errorf("%v gave %v, want %v", cause, err, want)
		}
	}
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Millisecond, cancel)
		silent := &script{reply: func(string, *dns.Msg, int) []*dns.Msg { return nil }}
		if _, err := (Dialer{Dial: silent.dial}).Exchange(ctx, peer, query(), Options{}); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled exchange gave %v", err)
		}
	})
}

func TestRealSocketsVaryPortAndIDAndKeepRawBytes(t *testing.T) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	ports := make(chan int, 100)
	go func() {
		buf := make([]byte, 512)
		for {
			n, from, err := conn.ReadFromUDP(buf)
			if err != nil {
				return
			}
			ports <- from.Port
			buf[2] |= 0x80
			_, _ = conn.WriteToUDP(buf[:n], from)
		}
	}()
	dialer := Dialer{Guard: NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")})}
	target, patient := Learned(conn.LocalAddr().(*net.UDPAddr).AddrPort()), Options{Timeout: time.Minute}
	var ids, seen []int
	same := query()
	for range 8 {
		reply, err := dialer.Exchange(t.Context(), target, same, patient)
		if err != nil {
			t.Fatal(err)
		}
		ids, seen = append(ids, int(reply.Id)), append(seen, <-ports)
	}
	if len(slices.Compact(ids)) < 4 || len(slices.Compact(seen)) < 4 {
		t.Errorf("IDs %v, ports %v", ids, seen)
	}
	message, _ := new(dns.Msg).SetUpdate("ExAmple.").Pack()
	reply, err := dialer.ExchangeRaw(t.Context(), target, message, patient)
	message[2] |= 0x80
	if err != nil || !bytes.Equal(reply, message) {
		t.Errorf("got %x, %v; want %x", reply, err, message)
	}
}

func FuzzAnswers(f *testing.F) {
	asked, _ := query().Pack()
	echoed := slices.Clone(asked)
	echoed[2] |= 0x80
	f.Add(echoed)
	f.Fuzz(func(t *testing.T, raw []byte) {
		reply := new(dns.Msg)
		if !answers(raw, asked) || reply.Unpack(raw) != nil || len(reply.Question) == 0 {
			return
		}
		if q := reply.Question[0]; !strings.EqualFold(q.Name, "www.example.") || q.Qtype != dns.TypeA {
			t.Errorf("accepted a reply to %v", q)
		}
	})
}
