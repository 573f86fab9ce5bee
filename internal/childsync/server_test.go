package childsync

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

var (
	child = dnsname.MustParse("child.example.")
	now   = time.Date(2026, 1, 10, 0, 0, 0, 0, time.UTC)

	// The tests' keys go by a letter. Z is a ZSK, and E has another algorithm.
	keys = map[rune]*dnskey.Private{
		'A': must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)), 'B': must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)),
		'C': must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)), 'Z': must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsZSK)),
		'E': must(dnskey.Generate(dnskey.Ed25519, dnskey.FlagsKSK)),
	}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// parse reads records that are parted by ";". One such as "CDS A" or "CDS B 4"
// names a key and a digest type, and one that starts with its type is at the apex.
func parse(text string) []dns.RR {
	var records []dns.RR
	for line := range strings.SplitSeq(text, ";") {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		if key := keys[rune(fields[1][0])]; key != nil && len(fields[1]) == 1 && dns.StringToType[fields[0]] != 0 {
			rdata := key.Public().Rdata()
			if strings.HasSuffix(fields[0], "DS") {
				rdata = must(key.Public().DS(child, append(fields, "2")[2][0]-'0'))
			}
			records = append(records, must(wire.Unpack(child.String(), dns.StringToType[fields[0]], 300, rdata)))
			continue
		}
		if dns.StringToType[fields[0]] != 0 {
			line = "@ " + line
		}
		parser := dns.NewZoneParser(strings.NewReader("$TTL 300\n"+strings.TrimSpace(line)+"\n"), child.String(), "")
		record, _ := parser.Next()
		records = append(records, must(record, parser.Err()))
	}
	return records
}

func delegationOf(text string) delegation.Delegation {
	d := delegation.New(child)
	for _, set := range validate.Group(parse(text)) {
		d = d.With(set.Name, zone.NewRRset(zone.Of(set.Type), set.TTL, set.Rdata...))
	}
	return d
}

// server is a name server whose every signature a test can choose.
type server struct {
	records string
	// published are the keys of its DNSKEY set. Of them ksk sign that set, cds
	// the CDS and CDNSKEY sets, and Z the rest.
	published, ksk, cds string
	// age is that of the signatures; they last ten days.
	age    time.Duration
	serial uint32
	edit   func(qtype uint16, reply *dns.Msg)
}

func (s server) signed(records []dns.RR, by string) []dns.RR {
	set := validate.Group(records)[0]
	for _, letter := range by {
		key, inception := keys[letter], uint32(now.Add(-time.Hour-s.age).Unix())
		header := wire.SigHeader{
			Covered: set.Type, Algorithm: uint8(key.Public().Algorithm), Labels: wire.SigLabels(set.Name), TTL: 300,
			Inception: inception, Expiration: inception + 864000, KeyTag: key.Public().Tag(), Signer: child,
		}
		signature := must(key.Sign(wire.AppendSignedData(nil, header, set.Name, set.Rdata)))
		records = append(records, must(wire.Unpack(set.Name.String(), dns.TypeRRSIG, 300, wire.Rdata(append(header.Append(nil), signature...)))))
	}
	return records
}

func (s server) ask(name dnsname.Name, qtype uint16) (*dns.Msg, error) {
	text := fmt.Sprintf("SOA ns hostmaster %d 1 1 1 1; %s", cmp.Or(s.serial, 10), s.records)
	for _, letter := range cmp.Or(s.published, "AZ") {
		text += "; DNSKEY " + string(letter)
	}
	reply, types := new(dns.Msg), []uint16{dns.TypeRRSIG, dns.TypeNSEC}
	for _, record := range parse(text) {
		if header := record.Header(); strings.EqualFold(header.Name, name.String()) {
			if types = append(types, header.Rrtype); header.Rrtype == qtype {
				reply.Answer = append(reply.Answer, record)
			}
		}
	}
	ksk := cmp.Or(s.ksk, "A")
	if len(reply.Answer) > 0 {
		by := map[uint16]string{dns.TypeDNSKEY: ksk, dns.TypeCDS: cmp.Or(s.cds, ksk), dns.TypeCDNSKEY: cmp.Or(s.cds, ksk)}
		reply.Answer = s.signed(reply.Answer, cmp.Or(by[qtype], "Z"))
	} else {
		slices.Sort(types)
		header := dns.RR_Header{Name: name.String(), Rrtype: dns.TypeNSEC, Class: dns.ClassINET, Ttl: 300}
		reply.Ns = s.signed([]dns.RR{&dns.NSEC{Hdr: header, NextDomain: "a." + name.String(), TypeBitMap: slices.Compact(types)}}, "Z")
	}
	if s.edit != nil {
		s.edit(qtype, reply)
	}
	return reply, nil
}

// stripping takes the signatures from the replies for a type.
func stripping(rrtype uint16) func(uint16, *dns.Msg) {
	return func(qtype uint16, reply *dns.Msg) {
		if isSignature := func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeRRSIG }; qtype == rrtype {
			reply.Answer, reply.Ns = slices.DeleteFunc(reply.Answer, isSignature), slices.DeleteFunc(reply.Ns, isSignature)
		}
	}
}

func having(records ...string) []server {
	var servers []server
	for _, text := range records {
		servers = append(servers, server{records: text})
	}
	return servers
}

// wantVerdict takes want as the delegation after a Change, or else as a part of the reason.
func wantVerdict(t *testing.T, got Verdict, finding Finding, want string) {
	t.Helper()
	switch {
	case got.Finding != finding:
		t.Errorf("%s (%s), want %s", got.Finding, got.Reason, finding)
	case finding == Change && !got.After.Equal(delegationOf(want)):
		t.Errorf("changes to %v, want %v", got.After.Records(), delegationOf(want).Records())
	case finding != Change && !strings.Contains(got.Reason, want):
		t.Errorf("the reason is %q, want %q in it", got.Reason, want)
	}
}
