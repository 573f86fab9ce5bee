package memdns

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"github.com/miekg/dns"
)

// Network maps addresses to servers, whatever the port. The zero value is empty.
type Network struct {
	mu      sync.Mutex
	servers map[netip.Addr]Handler
	log     []Packet
}

// Packet is a query that was sent, or a connection that nobody took.
type Packet struct {
	To    netip.Addr
	Query *dns.Msg
}

// Serve puts a server at an address, in the place of any other.
func (n *Network) Serve(addr string, handler Handler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.servers == nil {
		n.servers = map[netip.Addr]Handler{}
	}
	n.servers[netip.MustParseAddr(addr)] = handler
}

// Drain returns the packets since it was last called.
func (n *Network) Drain() []Packet {
	n.mu.Lock()
	defer n.mu.Unlock()
	log := n.log
	n.log = nil
	return log
}

func (n *Network) record(packet Packet) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.log = append(n.log, packet)
}

// Dial is a reach.DialFunc. An address without a server refuses the connection.
func (n *Network) Dial(_ context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
	n.mu.Lock()
	handler := n.servers[addr.Addr()]
	n.mu.Unlock()
	if handler == nil {
		n.record(Packet{To: addr.Addr()})
		return nil, syscall.ECONNREFUSED
	}
	near, far := net.Pipe()
	go n.serve(far, network == "tcp", addr.Addr(), handler)
	return near, nil
}

func (n *Network) serve(conn net.Conn, stream bool, addr netip.Addr, handler Handler) {
	defer conn.Close()
	framing, size := 0, dns.MinMsgSize
	if stream {
		framing = 2
	}
	for buf := make([]byte, 4096); ; {
		length, err := conn.Read(buf)
		query := new(dns.Msg)
		if err != nil || length < framing || query.Unpack(buf[framing:length]) != nil {
			return
		}
		n.record(Packet{addr, query})
		reply := handler(query)
		if reply == nil {
			continue
		}
		if opt := query.IsEdns0(); opt != nil {
			size = int(opt.UDPSize())
		}
		if !stream {
			reply.Truncate(size)
		}
		packed, err := reply.Pack()
		if err != nil {
			return
		}
		if stream {
			packed = slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(packed))), packed)
		}
		if _, err := conn.Write(packed); err != nil {
			return
		}
	}
}
