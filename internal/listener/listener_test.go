package listener

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

var transports = []string{"udp", "tcp"}

func TestScreening(t *testing.T) {
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			h := listen(t, Limits{MaxMessage: 4000})
			c := h.dial(transport)
			response := message(2, 5000)
			response[flagsAt] |= flagQR
			c.send(response)
			c.send(response[:40])
			c.send(message(3, headerLen-1))
			c.send(message(4, 4001))
			c.expect([]byte{0, 4, flagQR | dns.OpcodeUpdate<<3, dns.RcodeRefused, 0, 0, 0, 0, 0, 0, 0, 0})
			c.send(message(5, 4000))
			c.expect(message(5, 4000))
			h.waitDrops(DropResponse, 2)
			h.waitDrops(DropShort, 1)
			h.waitDrops(DropOversized, 1)

			h.SetLimits(Limits{MaxMessage: 4001})
			c.send(message(6, 4001))
			c.expect(message(6, 4001))

			withEDNS := message(7, 4002)
			copy(withEDNS[additionalCountAt:], []byte{0, 2})
			c.send(withEDNS)
			if reply, err := c.ReadMsg(); err != nil || !strings.Contains(reply.String(), "4002 octets, and may have 4001 (the server's option max_message)") {
				t.Errorf("got %v, %v", reply, err)
			}
		})
	}
}

func TestAddresses(t *testing.T) {
	for _, c := range []struct{ bind, ask string }{
		{"127.0.0.2", "127.0.0.2"}, {"0.0.0.0", "127.0.0.2"}, {"::", "127.0.0.2"}, {"::", "::1"}, {"::1", "::1"},
	} {
		t.Run(c.bind+" asked at "+c.ask, func(t *testing.T) {
			asked := freeAddr(t, c.ask)
			probe, err := net.ListenPacket("udp", net.JoinHostPort(c.ask, "0"))
			if err != nil {
				t.Skipf("this machine lacks %s: %v", c.ask, err)
			}
			probe.Close()
			l, err := Listen(netip.AddrPortFrom(netip.MustParseAddr(c.bind), asked.Port()), Limits{})
			must(t, err)
			h := attach(t, l)
			for _, transport := range transports {
				// A connected socket takes replies only from the address that it asked.
				conn, err := net.Dial(transport, asked.String())
				newClient(t, conn, err).echo()
				r, from := h.lastRequest(), netip.MustParseAddrPort(conn.LocalAddr().String())
				if r.Local.String() != asked.String() || r.Remote.String() != from.String() || r.Remote.Network() != transport ||
					r.Source != from.Addr() || r.Stream != (transport == "tcp") {
					t.Errorf("%s from %s: %+v", transport, from, r)
				}
			}
		})
	}
}

func TestBinding(t *testing.T) {
	l, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), Limits{})
	must(t, err)
	h := attach(t, l)
	h.dial("udp").echo()
	h.dial("tcp").echo()
	if _, err := Listen(l.Addr(), Limits{}); err == nil {
		t.Error("a port was bound twice")
	}

	addr := freeAddr(t, "127.0.0.1")
	squatter, err := net.ListenPacket("udp", addr.String())
	must(t, err)
	if _, err := Listen(addr, Limits{}); err == nil {
		t.Fatal("a taken UDP port went unnoticed")
	}
	must(t, squatter.Close())
	for range 2 {
		l, err := Listen(addr, Limits{})
		must(t, err)
		must(t, l.Close())
	}
}

func TestReplacingTheHandler(t *testing.T) {
	log.SetOutput(io.Discard)
	defer log.SetOutput(os.Stderr)
	for _, transport := range transports {
		h := listen(t, Limits{})
		c := h.dial(transport)
		h.SetHandler(nil)
		c.send(message(1, 40))
		h.waitDrops(DropNoHandler, 1)
		h.SetHandler(func(_ context.Context, r *Request) []byte {
			switch r.Wire[1] {
			case 2:
				panic("a bug")
			case 3:
				return nil
			}
			return message(9, 20)
		})
		c.send(message(2, 40))
		h.waitDrops(DropPanic, 1)
		c.send(message(3, 40))
		c.send(message(4, 40))
		c.expect(message(9, 20))
	}
}

func TestCloseWaitsAndSendsReplies(t *testing.T) {
	h := listen(t, Limits{})
	idle, udp, tcp := h.dial("tcp"), h.dial("udp"), h.dial("tcp")
	udp.send(message(slow, 40))
	tcp.send(message(slow, 40))
	h.waitHeld(2)
	closed := make(chan error, 1)
	go func() { closed <- h.Close() }()
	idle.expectClosed()
	if len(closed) > 0 {
		t.Fatal("Close did not wait")
	}
	h.release()
	must(t, <-closed)
	udp.expect(message(slow, 40))
	tcp.expect(message(slow, 40))
	tcp.expectClosed()
}

func TestPipelining(t *testing.T) {
	c := listen(t, Limits{}).dial("tcp")
	c.send(message(slow, 40))
	for range 2 * maxPipelined {
		c.echo()
	}
}

func TestHalfClosedClientGetsAllReplies(t *testing.T) {
	const inFlight, count = 3, 2 * maxPipelined
	h := listen(t, Limits{MaxInFlight: 2 * inFlight})
	c := h.dial("tcp")
	for i := range byte(count) {
		c.send(message(slow+i, 40))
	}
	must(t, c.Conn.Conn.(*net.TCPConn).CloseWrite())
	h.waitHeld(inFlight)
	h.dial("udp").echo()
	h.waitHeld(inFlight)
	h.release()
	ids := map[byte]bool{}
	for range count {
		ids[c.receive()[1]] = true
	}
	if len(ids) != count {
		t.Errorf("%d different replies, want %d", len(ids), count)
	}
	c.expectClosed()
}

func TestDatagramsLeaveRoomForConnections(t *testing.T) {
	h := listen(t, Limits{MaxInFlight: 4})
	udp := h.dial("udp")
	for range 10 {
		udp.send(message(slow, 40))
	}
	h.waitDrops(DropBusy, 8)
	h.waitHeld(2)
	h.dial("tcp").echo()
}

func TestLongestIdleMakesRoom(t *testing.T) {
	h := listen(t, Limits{MaxConnections: 3})
	busy, older, newer := h.dialFrom(2), h.dialFrom(3), h.dialFrom(4)
	busy.send(message(slow, 40))
	h.waitHeld(1)
	newer.echo()
	older.echo()
	h.dialFrom(5).echo()
	newer.expectClosed()
	older.echo()
	h.waitDrops(DropEvicted, 1)
	h.release()
	busy.expect(message(slow, 40))
}

func TestLimitPerSource(t *testing.T) {
	h := listen(t, Limits{MaxConnectionsPerSource: 1})
	bystander, first, second := h.dialFrom(2), h.dialFrom(3), h.dialFrom(3)
	first.expectClosed()
	second.send(message(slow, 40))
	h.waitHeld(1)
	h.dialFrom(3).expectClosed()
	h.waitDrops(DropConnections, 1)
	bystander.echo()
}

func TestIdleTimeout(t *testing.T) {
	h := listen(t, Limits{})
	busy := h.dial("tcp")
	busy.send(message(slow, 40))
	h.waitHeld(1)
	h.SetLimits(Limits{IdleTimeout: 20 * time.Millisecond})
	h.dial("tcp").expectClosed()

	// Each octet comes well within the timeout, but the message never ends.
	trickle := h.dial("tcp").Conn.Conn
	for sent := 0; ; sent++ {
		if _, err := trickle.Write([]byte{0x20}); err != nil {
			break
		}
		if sent == 0x2000 {
			t.Fatal("trickling keeps a connection open")
		}
		time.Sleep(2 * time.Millisecond)
	}
	h.release()
	busy.expect(message(slow, 40))
	busy.expectClosed()
}

func TestClientThatDoesNotRead(t *testing.T) {
	h := listen(t, Limits{MaxInFlight: 2})
	var handled atomic.Int64
	h.SetHandler(func(_ context.Context, r *Request) []byte {
		if r.Wire[1] == 1 {
			return r.Wire
		}
		handled.Add(1)
		return make([]byte, dns.MaxMsgSize)
	})
	deaf := h.dial("tcp")
	for range 1000 { // more replies than socket buffers hold
		deaf.send(message(2, headerLen))
	}
	h.waitFor("handled", maxPipelined, func() int { return min(int(handled.Load()), maxPipelined) })
	h.dial("tcp").echo()
	must(t, h.Close())
}

func TestTLS(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{"parent.example"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	certificate, err := x509.ParseCertificate(der)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(certificate)

	var config atomic.Pointer[tls.Config]
	l, err := ListenTLS(freeAddr(t, "127.0.0.1"), Limits{IdleTimeout: testbed.Patience}, config.Load)
	must(t, err)
	h := attach(t, l)
	h.dial("tcp").expectClosed()

	config.Store(&tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}})
	plain := h.dial("tcp")
	plain.send(message(1, 40))
	plain.expectClosed()
	h.waitDrops(DropHandshake, 2)

	h.dial("tcp") // never shakes hands, and must hold up neither others nor Close
	conn, err := tls.Dial("tcp", l.Addr().String(), &tls.Config{RootCAs: roots, ServerName: "parent.example"})
	newClient(t, conn, err).echo()
	if !h.lastRequest().Stream {
		t.Error("TLS is not marked as a stream")
	}
}
