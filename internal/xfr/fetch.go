package xfr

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
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
)

// Limits bound one transfer. A zero field has its default.
type Limits struct {
	// Bytes counts the records without compression.
	Bytes int64
	Time  time.Duration
}

// The defaults of Limits, and how long a primary may keep a secondary waiting.
const (
	DefaultBytes = 2 << 30
	DefaultTime  = 30 * time.Minute

	connectTimeout = 3 * time.Second
	idleTimeout    = 15 * time.Second
)

// Client asks primaries for one zone.
type Client struct {
	Origin dnsname.Name
	Dialer reach.Dialer
	Limits Limits
	// Drop, if set, names the types to leave out.
	Drop func(rrtype uint16) bool
}

// Version is what a primary says of its zone.
type Version struct {
	Serial uint32
	// Expire is the EDNS EXPIRE option, or nil.
	Expire *uint32
	// Asked is when the question was sent.
	Asked time.Time
}

func (c Client) query(qtype uint16) *dns.Msg {
	return &dns.Msg{Question: []dns.Question{{Name: c.Origin.String(), Qtype: qtype, Qclass: dns.ClassINET}}}
}

// Version asks for the zone's SOA: over UDP, and over TCP if that stays silent.
func (c Client) Version(ctx context.Context, primary Peer) (Version, error) {
	asked := time.Now()
	query := c.query(dns.TypeSOA).SetEdns0(reach.UDPSize, false)
	query.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EXPIRE{Code: dns.EDNS0EXPIRE, Empty: true}}
	reply, err := primary.exchange(ctx, c.Dialer, query, false)
	if errors.Is(err, reach.ErrSilent) || errors.Is(err, rcodeError{rcode: dns.RcodeFormatError}) {
		reply, err = primary.exchange(ctx, c.Dialer, c.query(dns.TypeSOA), true)
	}
	if err != nil {
		return Version{}, err
	}
	for _, f := range reply.answers {
		if soa, err := reply.record(f); err == nil && soa.Type == dns.TypeSOA && soa.Name == c.Origin && reply.authoritative() {
			return Version{Serial: soa.serial(), Expire: reply.expire, Asked: asked}, nil
		}
	}
	return Version{}, fmt.Errorf("%s: it gave no authoritative SOA for the zone", primary)
}

// finalError marks a failure that asking for the whole zone would not mend.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// Fetch transfers the zone: by AXFR if held is nil, and else by IXFR from that SOA.
func (c Client) Fetch(ctx context.Context, primary Peer, held *Record) (*Transfer, error) {
	slots := paceOf(primary).transfers
	if err := slots.Acquire(ctx, 1); err != nil {
		return nil, finalError{err}
	}
	defer slots.Release(1)
	limit := cmp.Or(c.Limits.Time, DefaultTime)
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it took longer than the limit of %s (max_transfer_time)", limit))
	defer cancel()

	connecting, connected := context.WithTimeout(ctx, connectTimeout)
	defer connected()
	conn, err := primary.via(c.Dialer).Connect(connecting, "tcp", reach.Configured(primary.Addr))
	if err != nil {
		return nil, finalError{err}
	}
	hangUp := func() { _ = conn.Close() } // all that matters has been read by then
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	query, a := c.query(dns.TypeAXFR), &assembler{origin: c.Origin, drop: c.Drop}
	if held != nil {
		query, a.incremental, a.From = c.query(dns.TypeIXFR), true, held.serial()
		query.Ns = held.Set().AppendRecords(nil, c.Origin.String())
	}
	switch err = c.receive(conn, primary, query, a); {
	case err == nil:
		return &a.Transfer, nil
	case ctx.Err() != nil:
		err = finalError{context.Cause(ctx)}
	case errors.Is(err, os.ErrDeadlineExceeded):
		// A lone SOA and then silence is how some primaries decline an IXFR.
		if err = fmt.Errorf("it sent nothing for %s", idleTimeout); a.phase != deciding {
			err = finalError{err}
		}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.ErrClosedPipe), errors.Is(err, syscall.ECONNRESET):
		err = errors.New("it hung up before the end of the transfer")
	}
	if a.builder != nil { // this was the whole zone already
		err = finalError{err}
	}
	return nil, fmt.Errorf("%s: %w", primary, err)
}

func (c Client) receive(conn net.Conn, primary Peer, query *dns.Msg, a *assembler) error {
	request, replies, err := primary.request(query)
	if err != nil {
		return err
	}
	if _, err := conn.Write(appendSized(nil, request)); err != nil {
		return err
	}
	limit, size := cmp.Or(c.Limits.Bytes, DefaultBytes), int64(0)
	buf := make([]byte, dns.MaxMsgSize)
	for a.phase != closed {
		raw, err := readMessage(conn, buf)
		if err != nil {
			return err
		}
		if !answers(raw, request, c.Origin) {
			return errors.New("a message does not match the question")
		}
		m, err := accept(raw, replies)
		if err != nil {
			return err
		}
		size += headerLen
		for _, f := range m.answers {
			record, err := m.record(f)
			if err == nil {
				err = a.add(record)
			}
			if err != nil {
				return err
			}
			size += int64(record.Name.WireLen() + recordHeaderLen + len(record.Rdata))
		}
		if size > limit {
			return finalError{fmt.Errorf("the transfer is over the limit of %d octets (max_transfer_size)", limit)}
		}
		if a.nothingNew() {
			return finalError{fmt.Errorf("it has nothing after serial %d to transfer", a.From)}
		}
	}
	if !replies.settled() {
		return errors.New("the last message has no TSIG")
	}
	return nil
}

func readMessage(conn net.Conn, buf []byte) ([]byte, error) {
	if err := conn.SetReadDeadline(time.Now().Add(idleTimeout)); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(conn, buf[:2]); err != nil {
		return nil, err
	}
	buf = buf[:binary.BigEndian.Uint16(buf)]
	_, err := io.ReadFull(conn, buf)
	return buf, err
}

// answers reports whether a message is part of the reply to a transfer request.
// It may leave the question out (RFC 5936 section 2.2.2).
func answers(raw, request []byte, origin dnsname.Name) bool {
	const isResponse, responseAndOpcode = 0x80, 0xf8
	if len(raw) < headerLen || !bytes.Equal(raw[:2], request[:2]) || raw[2]&responseAndOpcode != isResponse {
		return false
	}
	questions := binary.BigEndian.Uint16(raw[questionCount:])
	name, _, err := dnsname.FromWire(raw[headerLen:])
	return questions == 0 || questions == 1 && err == nil && name == origin
}
