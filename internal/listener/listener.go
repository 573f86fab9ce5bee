// Package listener receives DNS messages over UDP, TCP and TLS, and hands them
// on as the bytes that arrived, which is what a SIG(0) signature covers.
//
// All that the network can make it hold is bounded by Limits. Idle connections
// cannot lock a client out, and a flood of datagrams cannot starve connections.
// It never answers a response. Its handler and limits can be replaced while it
// runs, so that it can outlive a configuration.
package listener

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

// Request is one message, which has at least a header and is not a response.
type Request struct {
	// Wire is the message as it arrived. The handler may keep it.
	Wire []byte
	// Remote and Local are *net.UDPAddr, or *net.TCPAddr if Stream is set.
	Remote, Local net.Addr
	// Source is the sender's address, never IPv4-mapped. Unless Stream is set
	// it may be forged.
	Source netip.Addr
	// Stream is true for TCP and TLS.
	Stream bool
}

// Handler returns the reply to a request, or nil for none. Making the reply fit
// a datagram is up to it. ctx ends when the listener is closed.
type Handler func(ctx context.Context, r *Request) (reply []byte)

// Listener serves one address. Its methods are safe for concurrent use.
type Listener struct {
	addr      netip.AddrPort
	udp       *net.UDPConn // nil with TLS
	tcp       *net.TCPListener
	getConfig func() *tls.Config // nil without TLS

	ctx      context.Context
	cancel   context.CancelFunc
	routines sync.WaitGroup
	close    func() error

	changing    sync.Mutex // held by those who replace settings
	settings    atomic.Pointer[settings]
	connections connectionTable
}

// settings is replaced as a whole, and never changed.
type settings struct {
	Limits
	handler                    Handler
	dropped                    func(DropReason)
	datagramSlots, streamSlots slots
}

// Listen binds UDP and TCP; port 0 picks one that is free for both. It fails if
// another socket has the port. [::] takes IPv4 too. Messages are dropped until
// SetHandler is called.
func Listen(addr netip.AddrPort, limits Limits) (*Listener, error) {
	for triesLeft := 10; ; triesLeft-- {
		l, err := bindTCP(addr)
		if err != nil {
			return nil, err
		}
		if l.udp, err = bindUDP(l.addr); err == nil {
			l.start(limits)
			return l, nil
		}
		l.tcp.Close()
		if addr.Port() != 0 || !errors.Is(err, syscall.EADDRINUSE) || triesLeft == 0 {
			return nil, err
		}
	}
}

// ListenTLS is Listen for DNS over TLS (RFC 7858). getConfig is called for each
// connection, which is closed if it returns nil.
func ListenTLS(addr netip.AddrPort, limits Limits, getConfig func() *tls.Config) (*Listener, error) {
	if getConfig == nil {
		return nil, errors.New("a TLS listener needs a TLS configuration")
	}
	l, err := bindTCP(addr)
	if err != nil {
		return nil, err
	}
	l.getConfig = getConfig
	l.start(limits)
	return l, nil
}

func bindTCP(addr netip.AddrPort) (*Listener, error) {
	if !addr.IsValid() {
		return nil, errors.New("no address to listen on")
	}
	ip := addr.Addr().Unmap()
	tcp, err := net.ListenTCP(network("tcp", ip), net.TCPAddrFromAddrPort(netip.AddrPortFrom(ip, addr.Port())))
	if err != nil {
		return nil, err
	}
	return &Listener{addr: netip.AddrPortFrom(ip, tcp.Addr().(*net.TCPAddr).AddrPort().Port()), tcp: tcp}, nil
}

// network keeps package net from taking 0.0.0.0 to mean IPv6 as well.
func network(transport string, ip netip.Addr) string {
	if ip.Is4() {
		return transport + "4"
	}
	return transport
}

func (l *Listener) start(limits Limits) {
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.close = sync.OnceValue(l.shutDown)
	l.settings.Store(new(settings))
	l.SetLimits(limits)
	l.routines.Go(l.acceptConnections)
	if l.udp != nil {
		l.routines.Go(l.readDatagrams)
	}
}

// Addr returns the address that is bound.
func (l *Listener) Addr() netip.AddrPort { return l.addr }

// SetHandler replaces the handler; nil has messages dropped. It does not wait
// for messages that the old one has been given.
func (l *Listener) SetHandler(handler Handler) {
	l.change(func(s *settings) { s.handler = handler })
}

// SetLimits replaces the limits, for the messages and connections to come.
func (l *Listener) SetLimits(limits Limits) {
	l.change(func(s *settings) {
		s.Limits = limits.withDefaults()
		if l.udp == nil {
			s.streamSlots = s.streamSlots.resized(s.MaxInFlight)
			return
		}
		s.datagramSlots = s.datagramSlots.resized(s.MaxInFlight / 2)
		s.streamSlots = s.streamSlots.resized(s.MaxInFlight - s.MaxInFlight/2)
	})
}

// SetDropped replaces the hook that is told of each drop. It is called from
// many goroutines, and must not block.
func (l *Listener) SetDropped(dropped func(reason DropReason)) {
	l.change(func(s *settings) { s.dropped = dropped })
}

func (l *Listener) change(edit func(*settings)) {
	l.changing.Lock()
	defer l.changing.Unlock()
	next := *l.settings.Load()
	edit(&next)
	l.settings.Store(&next)
}

// Close stops reading, ends the handlers' context, waits for them, sends their
// replies and frees the port. It may be called again, but not by a handler.
func (l *Listener) Close() error { return l.close() }

func (l *Listener) shutDown() error {
	l.cancel()
	err := l.tcp.Close()
	if l.udp != nil {
		err = errors.Join(err, l.udp.SetReadDeadline(longAgo))
	}
	l.routines.Wait()
	if l.udp != nil {
		err = errors.Join(err, l.udp.Close())
	}
	return err
}

// longAgo is a deadline that interrupts a read.
var longAgo = time.Unix(1, 0)

// survives logs a socket's error and pauses, so that a lasting one does not
// spin. It returns false once the listener is closed.
func (l *Listener) survives(err error) bool {
	if l.ctx.Err() != nil {
		return false
	}
	log.Printf("[ERROR] Listener on %s: %v", l.addr, err)
	select {
	case <-l.ctx.Done():
		return false
	case <-time.After(250 * time.Millisecond):
		return true
	}
}

func (l *Listener) drop(reason DropReason) {
	if dropped := l.settings.Load().dropped; dropped != nil {
		dropped(reason)
	}
}

const (
	headerLen         = 12
	flagsAt           = 2
	additionalCountAt = 10
	flagQR            = 0x80
	opcodeBits        = 0x78
)

// screen judges a message by its size and its header. The reason is "" if it
// is to be handled; otherwise there may be a reply.
func (s *settings) screen(header []byte, size int) (reason DropReason, reply []byte) {
	switch {
	case size < headerLen:
		return DropShort, nil
	case header[flagsAt]&flagQR != 0:
		return DropResponse, nil
	case s.handler == nil:
		return DropNoHandler, nil
	case size > s.MaxMessage:
		return DropOversized, s.refuseSize(header, size)
	}
	return "", nil
}

// refuseSize names the limit to a client that has EDNS. Only the header is read,
// so the sign of that is an additional record besides the signature.
func (s *settings) refuseSize(header []byte, size int) []byte {
	refusal := &dns.Msg{MsgHdr: dns.MsgHdr{
		Id: binary.BigEndian.Uint16(header), Response: true, Opcode: int(header[flagsAt]&opcodeBits) >> 3, Rcode: dns.RcodeRefused,
	}}
	if binary.BigEndian.Uint16(header[additionalCountAt:]) == 2 {
		text := fmt.Sprintf("the message has %d octets, and may have %d (the server's option max_message)", size, s.MaxMessage)
		refusal.SetEdns0(dns.MinMsgSize, false).IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{ExtraText: text}}
	}
	packed, _ := refusal.Pack() // it has no name that could fail
	return packed
}

// handle runs the present handler, which may not be the one that screen saw.
func (l *Listener) handle(r *Request) []byte {
	defer func() {
		if cause := recover(); cause != nil {
			log.Printf("[ERROR] Recovered from panic in listener on %s: %q\n%s", l.addr, fmt.Sprint(cause), debug.Stack())
			l.drop(DropPanic)
		}
	}()
	handler := l.settings.Load().handler
	if handler == nil {
		l.drop(DropNoHandler)
		return nil
	}
	return handler(l.ctx, r)
}
