// Package update reads an UPDATE message (RFC 2136) as a proposal for one
// delegation. It does no I/O, and its errors are *delegation.Refusal.
package update

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// MaxRecords is the most prerequisites and updates, together, in one message.
const MaxRecords = 256

// Record is a line of the prerequisite or the update section. Its class says
// what it asks for.
type Record struct {
	Name        dnsname.Name
	Type, Class uint16
	TTL         uint32
	Rdata       wire.Rdata
}

// Request is a well-formed UPDATE.
type Request struct {
	Prerequisites, Updates []Record
}

// Parse checks the form of an UPDATE for a zone (sections 3.1, 3.2 and 3.4.1).
func Parse(message *dns.Msg, origin dnsname.Name) (Request, error) {
	var request Request
	if len(message.Question) != 1 || message.Question[0].Qtype != dns.TypeSOA {
		return request, formErr("the zone section must hold one name, of type SOA")
	}
	if name, err := dnsname.Parse(message.Question[0].Name); err != nil || name != origin || message.Question[0].Qclass != dns.ClassINET {
		return request, delegation.Reject(dns.RcodeNotAuth, "the zone section names %s; it must name the parent zone, such as %s", name, origin).
			WithEDE(dns.ExtendedErrorCodeNotAuthoritative)
	}
	if count := len(message.Answer) + len(message.Ns); count > MaxRecords {
		return request, delegation.Refuse("the message has %d records, and may have %d", count, MaxRecords)
	}
	var err error
	if request.Prerequisites, err = readSection(message.Answer, origin, Record.isPrerequisite); err == nil {
		request.Updates, err = readSection(message.Ns, origin, Record.isUpdate)
	}
	return request, err
}

func readSection(section []dns.RR, origin dnsname.Name, wellFormed func(Record) bool) ([]Record, error) {
	records := make([]Record, 0, len(section))
	for _, line := range section {
		header := line.Header()
		name, err := dnsname.Parse(header.Name)
		record := Record{Name: name, Type: header.Rrtype, Class: header.Class, TTL: header.Ttl}
		if err == nil && header.Rdlength > 0 {
			record.Rdata, err = wire.Pack(line)
		}
		switch {
		case err != nil:
			return nil, formErr("%s %s cannot be read", name, dns.Type(record.Type))
		case !name.Within(origin):
			return nil, delegation.Reject(dns.RcodeNotZone, "%s is outside the zone %s", name, origin)
		case !wellFormed(record):
			return nil, formErr("%s %s %s: RFC 2136 has no such combination of class, type, TTL and RDATA",
				name, dns.Class(record.Class), dns.Type(record.Type))
		}
		records = append(records, record)
	}
	return records, nil
}

func (r Record) isData() bool {
	return r.Type != dns.TypeNone && r.Type != dns.TypeOPT && (r.Type < 128 || r.Type > 255) // RFC 6895 section 3.1
}

// hasRdata allows for DELEG, whose RDATA may be empty.
func (r Record) hasRdata() bool { return r.isData() && (r.Rdata != "" || r.Type == rr.TypeDELEG) }

func (r Record) namesSets() bool { return r.Rdata == "" && (r.isData() || r.Type == dns.TypeANY) }

func (r Record) isPrerequisite() bool {
	if r.Class == dns.ClassINET {
		return r.TTL == 0 && r.hasRdata()
	}
	return r.TTL == 0 && (r.Class == dns.ClassANY || r.Class == dns.ClassNONE) && r.namesSets()
}

func (r Record) isUpdate() bool {
	switch r.Class {
	case dns.ClassINET:
		return r.hasRdata()
	case dns.ClassNONE:
		return r.TTL == 0 && r.hasRdata()
	}
	return r.Class == dns.ClassANY && r.TTL == 0 && r.namesSets()
}

func formErr(format string, args ...any) error {
	return delegation.Reject(dns.RcodeFormatError, format, args...)
}

// CheckScope refuses updates outside child's delegation
// (draft-ietf-dnsop-delegation-mgmt-via-ddns section 7.1).
func (r Request) CheckScope(child dnsname.Name) error {
	for _, record := range r.Updates {
		if !record.Name.Within(child) {
			return delegation.Refuse("the key of %s cannot change %s: it speaks only for the delegation of its own name", child, record.Name)
		}
		if record.Type != dns.TypeANY && !delegation.Holds(child, record.Name, record.Type) {
			return delegation.Refuse("%s %s is no part of the delegation of %s, which is NS, DS and DELEG at that name, and glue",
				record.Name, dns.Type(record.Type), child)
		}
	}
	return nil
}

// CheckPrerequisites is section 3.2.
func (r Request) CheckPrerequisites(z delegation.Zone) error {
	var exact []Record
	for _, record := range r.Prerequisites {
		node := z.Node(record.Name)
		what, exists := record.Name.String()+" "+dns.Type(record.Type).String(), node.Has(record.Type)
		missing, present := dns.RcodeNXRrset, dns.RcodeYXRrset
		if record.Type == dns.TypeANY {
			what, exists, missing, present = record.Name.String(), !node.Empty(), dns.RcodeNameError, dns.RcodeYXDomain
		}
		switch {
		case record.Class == dns.ClassINET:
			exact = append(exact, record)
		case record.Class == dns.ClassANY && !exists:
			return delegation.Reject(missing, "a prerequisite is not met: %s does not exist", what)
		case record.Class == dns.ClassNONE && exists:
			return delegation.Reject(present, "a prerequisite is not met: %s exists", what)
		}
	}
	for _, record := range exact {
		wanted := zone.RRset{Kind: zone.Of(record.Type)}
		for _, other := range exact {
			if other.Name == record.Name && other.Type == record.Type {
				wanted = wanted.With(other.Rdata)
			}
		}
		if !z.Node(record.Name).Set(record.Type).SameRecords(wanted) {
			return delegation.Reject(dns.RcodeNXRrset, "a prerequisite is not met: %s %s has other records", record.Name, wanted.Kind)
		}
	}
	return nil
}

// Apply returns the delegation after the updates, which are in its scope (section 3.4.2).
func (r Request) Apply(d delegation.Delegation) delegation.Delegation {
	for _, record := range r.Updates {
		node := d.Node(record.Name)
		switch set := node.Set(record.Type); record.Class {
		case dns.ClassINET:
			d = d.With(record.Name, set.With(record.Rdata).WithTTL(record.TTL))
		case dns.ClassNONE:
			d = d.With(record.Name, set.Without(record.Rdata))
		default:
			for held := range node.Sets() {
				if record.Type == dns.TypeANY || record.Type == held.Type {
					d = d.With(record.Name, zone.RRset{Kind: held.Kind})
				}
			}
		}
	}
	return d
}
