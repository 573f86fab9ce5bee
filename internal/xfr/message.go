package xfr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonefile"
)

// Offsets in a message's header, and the octets between an owner and its RDATA.
const (
	questionCount   = 4
	answerCount     = 6
	authorityCount  = 8
	additionalCount = 10
	headerLen       = 12
	recordHeaderLen = 10
)

var errCutShort = errors.New("the message is cut short")

// Record is a record of class IN whose RDATA is well-formed.
type Record struct {
	Name  dnsname.Name
	Type  uint16
	TTL   uint32
	Rdata wire.Rdata
}

// Kind returns the kind of the RRset that the record belongs in.
func (r Record) Kind() zone.Kind { return zone.KindOf(r.Type, r.Rdata) }

// Set returns an RRset of just this record.
func (r Record) Set() zone.RRset { return zone.NewRRset(r.Kind(), r.TTL, r.Rdata) }

func (r Record) serial() uint32 { return zone.ReadSOA(r.Set()).Serial }

// message is a reply whose frame has been read. Its records are read from the
// octets, since miekg/dns takes RDATA that is cut short and fills it up.
type message struct {
	raw     []byte
	rcode   int
	answers []frame
	tsig    *dns.TSIG
	tsigAt  int
	// expire is the EDNS EXPIRE option, or nil.
	expire *uint32
}

// frame says where a record's owner, fixed fields and end are.
type frame struct{ owner, fields, end int }

func (m *message) uint16At(at int) uint16 { return binary.BigEndian.Uint16(m.raw[at:]) }

func (m *message) authoritative() bool { return m.raw[2]&0x04 != 0 }

// rcodeError is a reply that declines.
type rcodeError struct {
	rcode, tsig int
}

func (e rcodeError) Error() string {
	name := func(rcode int) string {
		if text, known := dns.RcodeToString[rcode]; known {
			return text
		}
		return "rcode " + strconv.Itoa(rcode)
	}
	if e.tsig != 0 {
		return fmt.Sprintf("it answered %s, with the TSIG error %s: compare the key and the clocks", name(e.rcode), name(e.tsig))
	}
	return "it answered " + name(e.rcode)
}

// accept reads the next reply, and returns it if it is authentic and has NOERROR.
func accept(raw []byte, replies *verifier) (*message, error) {
	m := &message{raw: raw}
	if err := m.read(); err != nil {
		return nil, err
	}
	switch {
	case m.tsig != nil && m.tsig.Error != dns.RcodeSuccess:
		return nil, rcodeError{m.rcode, int(m.tsig.Error)}
	case m.rcode != dns.RcodeSuccess:
		return nil, rcodeError{rcode: m.rcode}
	case raw[2]&0x02 != 0:
		return nil, errors.New("the reply is truncated")
	}
	return m, replies.verify(m, time.Now())
}

func (m *message) read() error {
	if len(m.raw) < headerLen {
		return errCutShort
	}
	m.rcode = int(m.raw[3] & 0x0f)
	at := headerLen
	for range m.uint16At(questionCount) {
		at = m.skipName(at) + 4
	}
	answers, authorities := int(m.uint16At(answerCount)), int(m.uint16At(authorityCount))
	for i := range answers + authorities + int(m.uint16At(additionalCount)) {
		f := frame{owner: at, fields: m.skipName(at)}
		if at = f.fields + recordHeaderLen; at <= len(m.raw) {
			at += int(m.uint16At(at - 2))
		}
		switch f.end = at; {
		case at > len(m.raw):
			return errCutShort
		case m.tsig != nil:
			return errors.New("the message has records after its TSIG")
		case i < answers:
			m.answers = append(m.answers, f)
		case i >= answers+authorities:
			if err := m.readAdditional(f); err != nil {
				return err
			}
		}
	}
	if at != len(m.raw) {
		return errors.New("the message is not as long as its records")
	}
	return nil
}

func (m *message) readAdditional(f frame) error {
	if rrtype := m.uint16At(f.fields); rrtype != dns.TypeTSIG && rrtype != dns.TypeOPT {
		return nil
	}
	record, _, err := dns.UnpackRR(m.raw, f.owner)
	switch record := record.(type) {
	case *dns.TSIG:
		m.tsig, m.tsigAt = record, f.owner
	case *dns.OPT:
		m.rcode |= record.ExtendedRcode()
		for _, option := range record.Option {
			if expire, ok := option.(*dns.EDNS0_EXPIRE); ok && !expire.Empty {
				m.expire = &expire.Expire
			}
		}
	}
	return err
}

// skipName returns where a name ends, which may be past the message.
func (m *message) skipName(at int) int {
	for at < len(m.raw) && m.raw[at] != 0 {
		if m.raw[at] >= 0xc0 {
			return at + 2
		}
		at += 1 + int(m.raw[at])
	}
	return at + 1
}

// appendName appends the name at an offset without its compression.
func (m *message) appendName(out []byte, at int) ([]byte, error) {
	// Each pointer has to lead further back than the last, so none loops.
	for start, earliest := len(out), at; len(out)-start < dnsname.MaxWire && at < len(m.raw); {
		switch size := int(m.raw[at]); {
		case size == 0:
			return append(out, 0), nil
		case size < 0x40 && at+size < len(m.raw):
			out, at = append(out, m.raw[at:at+1+size]...), at+1+size
		case size >= 0xc0 && at+1 < len(m.raw) && int(m.uint16At(at)&0x3fff) < earliest:
			at = int(m.uint16At(at) & 0x3fff)
			earliest = at
		default:
			at = len(m.raw)
		}
	}
	return nil, errors.New("a domain name is malformed")
}

// record reads one of the answers.
func (m *message) record(f frame) (r Record, err error) {
	var room [512]byte
	owner, err := m.appendName(room[:0], f.owner)
	if err == nil {
		r.Name, _, err = dnsname.FromWire(owner)
	}
	if err != nil {
		return r, err
	}
	r.Type = m.uint16At(f.fields)
	if r.TTL = binary.BigEndian.Uint32(m.raw[f.fields+4:]); r.TTL >= 1<<31 {
		r.TTL = 0 // RFC 2181 section 8
	}
	var octets []byte
	switch class := m.uint16At(f.fields + 2); {
	case class != dns.ClassINET:
		err = fmt.Errorf("its class is %s", dns.Class(class))
	case r.Type == dns.TypeNone || r.Type == dns.TypeOPT || r.Type >= 128 && r.Type <= 255:
		err = errors.New("no zone can hold this type")
	default:
		if octets, err = m.appendRdata(room[:0], r.Type, f.fields+recordHeaderLen, f.end); err == nil {
			r.Rdata, err = zonefile.CheckRdata(r.Type, octets)
		}
	}
	if err != nil {
		return r, fmt.Errorf("the record %s %s: %w", r.Name, dns.Type(r.Type), err)
	}
	return r, nil
}

// appendRdata undoes the compression that RFC 3597 section 4 allows.
func (m *message) appendRdata(out []byte, rrtype uint16, at, end int) ([]byte, error) {
	offset, names := wire.EmbeddedNames(rrtype, m.raw[at:end])
	for ; names > 0; names, offset = names-1, 0 {
		next := m.skipName(at + offset)
		if next > end {
			return nil, errors.New("the RDATA is cut short")
		}
		var err error
		if out, err = m.appendName(append(out, m.raw[at:at+offset]...), at+offset); err != nil {
			return nil, err
		}
		at = next
	}
	return append(out, m.raw[at:end]...), nil
}
