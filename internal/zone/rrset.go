package zone

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// Kind tells the RRsets of one name apart. Signatures form one RRset for each
// type that they cover.
type Kind struct {
	Type   uint16
	Covers uint16 // zero unless Type is RRSIG
}

// Of returns the kind of ordinary records of a type.
func Of(rrtype uint16) Kind { return Kind{Type: rrtype} }

// SignaturesOf returns the kind of the signatures over a type.
func SignaturesOf(rrtype uint16) Kind { return Kind{Type: dns.TypeRRSIG, Covers: rrtype} }

// KindOf returns the kind of the RRset that a record belongs in.
func KindOf(rrtype uint16, rdata wire.Rdata) Kind {
	if rrtype == dns.TypeRRSIG && len(rdata) >= 2 {
		return SignaturesOf(uint16At(string(rdata)))
	}
	return Of(rrtype)
}

// Compare orders kinds by type, then by covered type.
func (k Kind) Compare(other Kind) int {
	return cmp.Or(cmp.Compare(k.Type, other.Type), cmp.Compare(k.Covers, other.Covers))
}

func (k Kind) String() string {
	if k.Covers != 0 {
		return "RRSIG(" + dns.Type(k.Covers).String() + ")"
	}
	return dns.Type(k.Type).String()
}

// hashed reports whether RRsets of this kind live in the NSEC3 chain, whose
// names are no part of the zone's name space (RFC 5155 section 7.2.8).
func (k Kind) hashed() bool { return k.Type == dns.TypeNSEC3 || k.Covers == dns.TypeNSEC3 }

// RRset is a set of records of one kind, in canonical order. It is a value:
// equal sets are ==, and methods return a new one. An empty set stands for
// "no such RRset".
type RRset struct {
	Kind
	TTL uint32
	// Derived marks a set that the server computed from the zone's own data.
	Derived bool
	packed  string // each RDATA behind its 16-bit length
}

// NewRRset returns the set of the given records; repeated ones count once.
func NewRRset(kind Kind, ttl uint32, records ...wire.Rdata) RRset {
	if len(records) == 0 {
		return RRset{Kind: kind}
	}
	if !slices.IsSorted(records) {
		records = slices.Sorted(slices.Values(records))
	}
	var buf [256]byte
	packed := buf[:0]
	for i, rdata := range records {
		if i == 0 || rdata != records[i-1] {
			packed = append(binary.BigEndian.AppendUint16(packed, uint16(len(rdata))), rdata...)
		}
	}
	return RRset{Kind: kind, TTL: ttl, packed: string(packed)}
}

// Empty reports whether the set has no records.
func (s RRset) Empty() bool { return s.packed == "" }

// All yields the records in canonical order.
func (s RRset) All() iter.Seq[wire.Rdata] {
	return func(yield func(wire.Rdata) bool) {
		for rest := s.packed; rest != ""; {
			end := 2 + int(uint16At(rest))
			if !yield(wire.Rdata(rest[2:end])) {
				return
			}
			rest = rest[end:]
		}
	}
}

// First returns the first record, or "" if there is none.
func (s RRset) First() wire.Rdata {
	for rdata := range s.All() {
		return rdata
	}
	return ""
}

// Len counts the records.
func (s RRset) Len() int {
	count := 0
	for range s.All() {
		count++
	}
	return count
}

// Contains reports whether the set holds a record.
func (s RRset) Contains(rdata wire.Rdata) bool {
	for held := range s.All() {
		if held == rdata {
			return true
		}
	}
	return false
}

// SameRecords reports whether two sets are equal but for their TTL.
func (s RRset) SameRecords(other RRset) bool { return s.packed == other.packed }

// With returns the set with more records.
func (s RRset) With(records ...wire.Rdata) RRset {
	return s.holding(append(slices.Collect(s.All()), records...))
}

// Without returns the set less a record.
func (s RRset) Without(rdata wire.Rdata) RRset {
	return s.holding(slices.DeleteFunc(slices.Collect(s.All()), func(held wire.Rdata) bool { return held == rdata }))
}

func (s RRset) holding(records []wire.Rdata) RRset {
	next := NewRRset(s.Kind, s.TTL, records...)
	next.Derived = s.Derived && !next.Empty()
	return next
}

// WithTTL returns the set with another TTL. An empty set has none.
func (s RRset) WithTTL(ttl uint32) RRset {
	if !s.Empty() {
		s.TTL = ttl
	}
	return s
}

// AppendRecords appends the set as miekg/dns records.
func (s RRset) AppendRecords(out []dns.RR, owner string) []dns.RR {
	out = slices.Grow(out, s.Len())
	for rdata := range s.All() {
		record, err := wire.Unpack(owner, s.Type, s.TTL, rdata)
		if err != nil {
			record = wire.Opaque(owner, s.Type, s.TTL, rdata)
		}
		out = append(out, record)
	}
	return out
}

func uint16At(s string) uint16 { return uint16(s[0])<<8 | uint16(s[1]) }

func uint32At(s string) uint32 { return uint32(uint16At(s))<<16 | uint32(uint16At(s[2:])) }

// Hosts yields the names of an NS RRset.
func (s RRset) Hosts() iter.Seq[dnsname.Name] {
	return func(yield func(dnsname.Name) bool) {
		for rdata := range s.All() {
			if host, _, err := dnsname.FromWire(string(rdata)); err == nil && !yield(host) {
				return
			}
		}
	}
}

// HasHost reports whether an NS RRset names host.
func (s RRset) HasHost(host dnsname.Name) bool { return s.Contains(wire.Rdata(host.AppendWire(nil))) }
