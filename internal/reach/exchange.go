package reach

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	// DefaultTimeout is how long one transport waits, unless Options say otherwise.
	DefaultTimeout = 2 * time.Second
	// UDPSize is the EDNS buffer size that avoids fragmentation on nearly every path.
	UDPSize = 1232

	headerLen = 12
)

// Options tune one exchange.
type Options struct {
	// TCP skips UDP.
	TCP bool
	// Timeout bounds each transport that is tried; the context bounds them all.
	Timeout time.Duration
}

// Exchange sends query, which it does not change, under a fresh random ID, and
// returns the reply that matches it. A datagram is sent once more at half the
// timeout. It turns to TCP if the reply is truncated or unreadable, and drops
// EDNS if the server shows that it lacks it. A signed message needs ExchangeRaw.
func (d Dialer) Exchange(ctx context.Context, target Target, query *dns.Msg, opts Options) (*dns.Msg, error) {
	reply, err := d.exchangeMsg(ctx, target, *query, opts)
	if err != nil || query.IsEdns0() == nil || !lacksEDNS(reply) {
		return reply, err
	}
	plain := *query
	plain.Extra = slices.DeleteFunc(slices.Clone(query.Extra), func(record dns.RR) bool {
		return record.Header().Rrtype == dns.TypeOPT
	})
	return d.exchangeMsg(ctx, target, plain, opts)
}

// lacksEDNS follows RFC 6891 section 7. Silence is not taken as such a sign.
func lacksEDNS(reply *dns.Msg) bool {
	return reply.IsEdns0() == nil && (reply.Rcode == dns.RcodeFormatError || reply.Rcode == dns.RcodeNotImplemented)
}

func (d Dialer) exchangeMsg(ctx context.Context, target Target, query dns.Msg, opts Options) (*dns.Msg, error) {
	query.Id = dns.Id()
	packed, err := query.Copy().Pack() // Pack writes to the OPT record
	if err != nil {
		return nil, fmt.Errorf("query has no wire form: %w", err)
	}
	if !opts.TCP {
		raw, err := d.roundTrip(ctx, "udp", target, packed, opts, true)
		if err != nil {
			return nil, err
		}
		if reply := new(dns.Msg); !truncated(raw) && reply.Unpack(raw) == nil {
			return reply, nil
		}
	}
	raw, err := d.roundTrip(ctx, "tcp", target, packed, opts, false)
	if err != nil {
		return nil, err
	}
	if truncated(raw) {
		return nil, fmt.Errorf("%s: %w: truncated over TCP", target, ErrGarbled)
	}
	reply := new(dns.Msg)
	if err := reply.Unpack(raw); err != nil {
		return nil, fmt.Errorf("%s: %w: %w", target, ErrGarbled, err)
	}
	return reply, nil
}

// ExchangeRaw sends message exactly as it is, once for each transport, and
// returns the bytes of the reply that matches it, so that signatures over either
// stay good. It uses TCP for a message too long for UDP or after a truncated reply.
func (d Dialer) ExchangeRaw(ctx context.Context, target Target, message []byte, opts Options) ([]byte, error) {
	if len(message) < headerLen || len(message) > dns.MaxMsgSize {
		return nil, fmt.Errorf("%d octets are no DNS message", len(message))
	}
	if !opts.TCP && len(message) <= UDPSize {
		reply, err := d.roundTrip(ctx, "udp", target, message, opts, false)
		if err != nil || !truncated(reply) {
			return reply, err
		}
	}
	return d.roundTrip(ctx, "tcp", target, message, opts, false)
}

func (d Dialer) roundTrip(ctx context.Context, network string, target Target, message []byte, opts Options, resend bool) ([]byte, error) {
	timeout := cmp.Or(opts.Timeout, DefaultTimeout)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := ctx.Err(); err != nil {
		return nil, classify(ctx, target, err)
	}
	conn, err := d.Connect(ctx, network, target)
	if err != nil {
		return nil, err
	}
	hangUp := func() { _ = conn.Close() } // all that matters has been read by then
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	var reply []byte
	switch {
	case network == "tcp":
		reply, err = overStream(conn, message)
	case resend:
		if err = conn.SetReadDeadline(time.Now().Add(timeout / 2)); err == nil {
			reply, err = overDatagrams(conn, message)
		}
		if errors.Is(err, os.ErrDeadlineExceeded) && conn.SetReadDeadline(time.Time{}) == nil {
			reply, err = overDatagrams(conn, message)
		}
	default:
		reply, err = overDatagrams(conn, message)
	}
	if err != nil {
		return nil, classify(ctx, target, cmp.Or(ctx.Err(), err))
	}
	return reply, nil
}

var datagramBuffers = sync.Pool{New: func() any { return new([dns.MaxMsgSize]byte) }}

// overDatagrams waits past datagrams that do not match, so that a blind forger
// cannot end the exchange.
func overDatagrams(conn net.Conn, message []byte) ([]byte, error) {
	if _, err := conn.Write(message); err != nil {
		return nil, err
	}
	buf := datagramBuffers.Get().(*[dns.MaxMsgSize]byte)
	defer datagramBuffers.Put(buf)
	for {
		n, err := conn.Read(buf[:])
		if err != nil {
			return nil, err
		}
		if answers(buf[:n], message) {
			return bytes.Clone(buf[:n]), nil
		}
	}
}

func overStream(conn net.Conn, message []byte) ([]byte, error) {
	framed := binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(message)), uint16(len(message)))
	if _, err := conn.Write(append(framed, message...)); err != nil {
		return nil, err
	}
	var length [2]byte
	if _, err := io.ReadFull(conn, length[:]); err != nil {
		return nil, err
	}
	reply := make([]byte, binary.BigEndian.Uint16(length[:]))
	if _, err := io.ReadFull(conn, reply); err != nil {
		return nil, err
	}
	if !answers(reply, message) {
		return nil, fmt.Errorf("%w: it does not match the question", ErrGarbled)
	}
	return reply, nil
}

func truncated(message []byte) bool { return message[2]&0x02 != 0 }

func opcode(message []byte) int { return int(message[2] >> 3 & 0x0f) }

// answers reports whether reply has the ID, opcode and question of query (RFC
// 5452 section 9.1). Only a reply that asserts nothing about a name, or one to
// an UPDATE (RFC 2136 section 3.8), may leave the question out.
func answers(reply, query []byte) bool {
	if len(reply) < headerLen || reply[2]&0x80 == 0 || !bytes.Equal(reply[:2], query[:2]) || opcode(reply) != opcode(query) {
		return false
	}
	if binary.BigEndian.Uint16(reply[4:]) == 0 {
		switch reply[3] & 0x0f {
		case dns.RcodeFormatError, dns.RcodeServerFailure, dns.RcodeNotImplemented, dns.RcodeRefused, dns.RcodeNotAuth:
			return true
		}
		return truncated(reply) || opcode(query) == dns.OpcodeUpdate
	}
	asked, askedOK := question(query)
	echoed, echoedOK := question(reply)
	return askedOK && echoedOK && asked == echoed
}

type questionKey struct {
	name         dnsname.Name
	typeAndClass [4]byte
}

func question(message []byte) (questionKey, bool) {
	name, length, err := dnsname.FromWire(message[headerLen:])
	rest := message[headerLen+length:]
	if err != nil || binary.BigEndian.Uint16(message[4:]) != 1 || len(rest) < 4 {
		return questionKey{}, false
	}
	return questionKey{name, [4]byte(rest)}, true
}
