package listener

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

// Messages whose ID is at least slow are held in the handler until release.
const slow = 100

// harness is a listener whose handler echoes.
type harness struct {
	*Listener
	t       *testing.T
	held    chan struct{}
	release func()

	mu    sync.Mutex
	drops map[DropReason]int
	last  *Request
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func freeAddr(t *testing.T, host string) netip.AddrPort {
	t.Helper()
	return netip.AddrPortFrom(netip.MustParseAddr(host), uint16(testbed.Port(t)))
}

func listen(t *testing.T, limits Limits) *harness {
	t.Helper()
	if limits.IdleTimeout == 0 {
		limits.IdleTimeout = time.Hour
	}
	l, err := Listen(freeAddr(t, "127.0.0.1"), limits)
	must(t, err)
	return attach(t, l)
}

func attach(t *testing.T, l *Listener) *harness {
	t.Helper()
	gate := make(chan struct{})
	h := &harness{
		Listener: l, t: t, held: make(chan struct{}, 100),
		release: sync.OnceFunc(func() { close(gate) }), drops: map[DropReason]int{},
	}
	l.SetDropped(func(reason DropReason) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.drops[reason]++
	})
	l.SetHandler(func(_ context.Context, r *Request) []byte {
		h.mu.Lock()
		h.last = r
		h.mu.Unlock()
		if r.Wire[1] >= slow {
			h.held <- struct{}{}
			<-gate
		}
		return r.Wire
	})
	t.Cleanup(func() {
		h.release()
		must(t, l.Close())
		if l.connections.all.open != 0 || len(l.connections.sources) != 0 {
			t.Error("the table is not empty after Close")
		}
	})
	return h
}

func (h *harness) waitFor(what string, want int, count func() int) {
	h.t.Helper()
	testbed.Eventually(h.t, func() error {
		if got := count(); got != want {
			return fmt.Errorf("%s: %d, want %d", what, got, want)
		}
		return nil
	})
}

func (h *harness) waitHeld(want int) {
	h.t.Helper()
	h.waitFor("held", want, func() int { return len(h.held) })
}

func (h *harness) waitDrops(reason DropReason, want int) {
	h.t.Helper()
	h.waitFor(string(reason), want, func() int {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.drops[reason]
	})
}

func (h *harness) lastRequest() *Request {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.last
}

// message returns an UPDATE header, padded to size.
func message(id byte, size int) []byte {
	return append([]byte{0, id, dns.OpcodeUpdate << 3}, bytes.Repeat([]byte{'x'}, size-3)...)
}

type client struct {
	dns.Conn
	t *testing.T
}

func newClient(t *testing.T, conn net.Conn, err error) *client {
	t.Helper()
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	return &client{dns.Conn{Conn: conn, UDPSize: dns.MaxMsgSize}, t}
}

func (h *harness) dial(transport string) *client {
	h.t.Helper()
	conn, err := net.Dial(transport, h.Addr().String())
	return newClient(h.t, conn, err)
}

// dialFrom connects from 127.0.0.host.
func (h *harness) dialFrom(host byte) *client {
	h.t.Helper()
	conn, err := net.DialTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, host)}, net.TCPAddrFromAddrPort(h.Addr()))
	return newClient(h.t, conn, err)
}

func (c *client) send(wire []byte) {
	c.t.Helper()
	_, err := c.Write(wire)
	must(c.t, err)
}

func (c *client) receive() []byte {
	c.t.Helper()
	wire, err := c.ReadMsgHeader(nil)
	must(c.t, err)
	return wire
}

func (c *client) expect(want []byte) {
	c.t.Helper()
	if got := c.receive(); !bytes.Equal(got, want) {
		c.t.Fatalf("got %.20x (%d octets), want %.20x (%d)", got, len(got), want, len(want))
	}
}

func (c *client) echo() {
	c.t.Helper()
	c.send(message(1, 40))
	c.expect(message(1, 40))
}

func (c *client) expectClosed() {
	c.t.Helper()
	if _, err := c.ReadMsgHeader(nil); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection is open: %v", err)
	}
}
