package validate

import (
	"fmt"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// RRset is a class IN RRset with its signatures, as one reply held it.
type RRset struct {
	Name dnsname.Name
	Type uint16
	TTL  uint32 // the lowest of its records
	// Records has no repeats, and Rdata[i] is the canonical form of Records[i].
	Records []dns.RR
	Rdata   []wire.Rdata
	Sigs    []Sig
}

// Sig is an RRSIG that has not been checked.
type Sig struct {
	wire.SigHeader
	Signature []byte
}

// Empty reports whether the set has no records.
func (s RRset) Empty() bool { return len(s.Records) == 0 }

// String returns the owner and the type.
func (s RRset) String() string { return fmt.Sprintf("%s %s", s.Name, dns.Type(s.Type)) }

// Section is the RRsets of one section of a reply, in the order of their first records.
type Section []RRset

// Group sorts records into RRsets. It drops other classes, what has no wire
// form, and signatures that cover nothing.
func Group(records []dns.RR) Section {
	type key struct {
		name   dnsname.Name
		rrtype uint16
		rdata  wire.Rdata
	}
	var section Section
	index, seen := map[key]int{}, map[key]bool{}
	for _, record := range records {
		header := record.Header()
		name, err := dnsname.Parse(header.Name)
		if err != nil || header.Class != dns.ClassINET || header.Rrtype == dns.TypeOPT {
			continue
		}
		rdata, err := wire.PackReceived(record)
		if err != nil || seen[key{name, header.Rrtype, rdata}] {
			continue
		}
		seen[key{name, header.Rrtype, rdata}] = true

		var sig Sig
		id := key{name: name, rrtype: header.Rrtype}
		if header.Rrtype == dns.TypeRRSIG {
			if sig.SigHeader, sig.Signature, err = wire.ParseSig(rdata); err != nil {
				continue
			}
			id.rrtype = sig.Covered
		}
		if _, ok := index[id]; !ok {
			index[id] = len(section)
			section = append(section, RRset{Name: name, Type: id.rrtype, TTL: math.MaxInt32})
		}
		set := &section[index[id]]
		if header.Rrtype == dns.TypeRRSIG {
			set.Sigs = append(set.Sigs, sig)
			continue
		}
		set.Records, set.Rdata = append(set.Records, record), append(set.Rdata, rdata)
		if set.TTL = min(set.TTL, header.Ttl); header.Ttl > math.MaxInt32 {
			set.TTL = 0 // RFC 2181 section 8
		}
	}
	return slices.DeleteFunc(section, RRset.Empty)
}

// Find returns the RRset of that name and type, which is Empty if there is none.
func (s Section) Find(name dnsname.Name, rrtype uint16) RRset {
	for _, set := range s {
		if set.Name == name && set.Type == rrtype {
			return set
		}
	}
	return RRset{Name: name, Type: rrtype}
}
