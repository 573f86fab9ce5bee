package testbed

import (
	"bytes"
	"net"
	"sync"
	"testing"
)

// Proxy passes TCP connections on to servers on loopback, and can fail as a network does.
type Proxy struct {
	// Addrs has an address for each target.
	Addrs []string

	mu        sync.Mutex
	cut, deaf bool
	closed    bool
	barred    map[string]bool
	links     map[*link]struct{}
}

type link struct {
	client, server net.Conn
	opening        []byte // the first bytes from the client
	lossy          bool   // bytes have been dropped, so no later ones may pass that way
}

const openingSize = 1024

// StartProxy runs a proxy for each ADDRESS:PORT until the test ends.
func StartProxy(t testing.TB, targets ...string) *Proxy {
	t.Helper()
	p := &Proxy{barred: map[string]bool{}, links: map[*link]struct{}{}}
	for _, target := range targets {
		mustLoopback(t, target)
		listener, err := net.Listen("tcp", Addr(Port(t)))
		must(t, err)
		t.Cleanup(func() { listener.Close() })
		p.Addrs = append(p.Addrs, listener.Addr().String())
		go func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				go p.serve(client, target)
			}
		}()
	}
	t.Cleanup(func() { p.change(func() { p.closed = true }) })
	return p
}

// Cut drops all bytes in both directions, and tells neither side.
func (p *Proxy) Cut() { p.change(func() { p.cut = true }) }

// DropReplies lets bytes reach the servers, and drops what they send.
func (p *Proxy) DropReplies() { p.change(func() { p.deaf = true }) }

// Restore lets bytes pass again, and closes the connections that have lost some.
func (p *Proxy) Restore() { p.change(func() { p.cut, p.deaf = false, false }) }

// bar is Cut, or Restore, for the connections whose first bytes hold the text.
func (p *Proxy) bar(text string, barred bool) { p.change(func() { p.barred[text] = barred }) }

func (p *Proxy) change(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	for l := range p.links {
		if p.closed || l.lossy && !p.drops(l, true) {
			l.close()
		}
	}
}

func (l *link) close() {
	l.client.Close()
	l.server.Close()
}

func (p *Proxy) drops(l *link, reply bool) bool {
	for text, barred := range p.barred {
		if barred && bytes.Contains(l.opening, []byte(text)) {
			return true
		}
	}
	return p.closed || p.cut || p.deaf && reply
}

func (p *Proxy) serve(client net.Conn, target string) {
	server, err := net.Dial("tcp", target)
	if err != nil {
		client.Close()
		return
	}
	l := &link{client: client, server: server}
	p.change(func() { p.links[l] = struct{}{} })
	go p.pass(l, server, client, true)
	p.pass(l, client, server, false)
	p.change(func() { delete(p.links, l) })
}

func (p *Proxy) pass(l *link, from, to net.Conn, reply bool) {
	defer l.close()
	buffer := make([]byte, 32<<10)
	for dropping := false; ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		p.mu.Lock()
		if !reply {
			l.opening = append(l.opening, buffer[:min(n, openingSize-len(l.opening))]...)
		}
		dropping = dropping || p.drops(l, reply)
		l.lossy = l.lossy || dropping
		p.mu.Unlock()
		if !dropping {
			if _, err := to.Write(buffer[:n]); err != nil {
				return
			}
		}
	}
}
