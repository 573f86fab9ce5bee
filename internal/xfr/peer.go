// Package xfr is the protocol between a primary and a secondary: AXFR (RFC
// 5936), IXFR (RFC 1995) and NOTIFY (RFC 1996) with TSIG (RFC 8945), and the SOA
// timers (RFC 1034 section 4.3.5, RFC 7314).
//
// It holds no zone. A transfer is handed on only once all of it has arrived,
// is well-formed and, where the peer has a key, is signed to its last message.
// Each peer has a goroutine of its own, so one that is down delays no other.
package xfr

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/zonecut/zonecut/internal/reach"
)

// Peer is a primary or a secondary that the operator named.
type Peer struct {
	Addr netip.AddrPort
	// Key, unless it is nil, signs every message to and from the peer.
	Key *Key
	// Source, if it is valid, is the address to send from.
	Source netip.Addr
}

func (p Peer) String() string { return p.Addr.String() }

// Logger is where events are written.
type Logger interface {
	Infof(format string, v ...any)
	Warningf(format string, v ...any)
}

func (p Peer) via(dialer reach.Dialer) reach.Dialer {
	if dialer.Dial == nil && p.Source.IsValid() {
		dialer.Dial = func(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
			local := netip.AddrPortFrom(p.Source, 0)
			from := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(local)}
			if network == "tcp" {
				from.LocalAddr = net.TCPAddrFromAddrPort(local)
			}
			return from.DialContext(ctx, network, addr.String())
		}
	}
	return dialer
}

// request packs a message under a fresh ID, signed if the peer has a key.
func (p Peer) request(query *dns.Msg) (packed []byte, replies *verifier, err error) {
	query.Id = dns.Id()
	if packed, err = query.Pack(); err != nil || p.Key == nil {
		return packed, nil, err
	}
	packed, replies = p.Key.sign(packed, time.Now())
	return packed, replies, nil
}

// exchange returns the peer's authentic reply to query, if its rcode is NOERROR.
func (p Peer) exchange(ctx context.Context, dialer reach.Dialer, query *dns.Msg, tcp bool) (*message, error) {
	if err := paceOf(p).messages.Wait(ctx); err != nil {
		return nil, err
	}
	packed, replies, err := p.request(query)
	if err != nil {
		return nil, err
	}
	raw, err := p.via(dialer).ExchangeRaw(ctx, reach.Configured(p.Addr), packed, reach.Options{TCP: tcp})
	if err != nil {
		return nil, err
	}
	reply, err := accept(raw, replies)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p, err)
	}
	return reply, nil
}

// What all zones of the process together may ask of one peer.
const (
	messagesPerSecond = 200
	messageBurst      = 20
	transfersAtOnce   = 8
)

type pace struct {
	messages  *rate.Limiter
	transfers *semaphore.Weighted
}

var paces sync.Map // by netip.AddrPort

func paceOf(p Peer) pace {
	stored, _ := paces.LoadOrStore(p.Addr, pace{rate.NewLimiter(messagesPerSecond, messageBurst), semaphore.NewWeighted(transfersAtOnce)})
	return stored.(pace)
}

// signal wakes one goroutine, once however often it was raised meanwhile.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// pause returns after a time, or sooner if wake is raised or ctx ends.
func pause(ctx context.Context, length time.Duration, wake signal) (woken bool) {
	timer := time.NewTimer(length)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-wake:
		return true
	}
	return false
}

// spacing is the least time between two rounds with a peer, however fast the
// zone changes or NOTIFY messages come.
const spacing = 50 * time.Millisecond
