// Package wire converts between miekg/dns records and canonical RDATA, the form
// in which zones hold, compare and sign them.
package wire

import (
	"encoding/hex"
	"fmt"
	"net"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Rdata is uncompressed RDATA in the canonical form of RFC 4034 section 6.2,
// so two records of an RRset are the same exactly when their Rdata is ==.
type Rdata string

// fixedHeader is the length of a record between its owner and its RDATA.
const fixedHeader = 10

// Pack returns the canonical RDATA of record, which it does not change.
func Pack(record dns.RR) (Rdata, error) {
	record = dns.Copy(record) // PackRR writes to the header
	record.Header().Name = "."
	buf := make([]byte, dns.Len(record)+1)
	end, err := dns.PackRR(record, buf, 0, nil, false)
	if err != nil {
		return "", fmt.Errorf("%s record has no wire form: %w", dns.Type(record.Header().Rrtype), err)
	}
	return Canonical(record.Header().Rrtype, buf[1+fixedHeader:end]), nil
}

// Canonical lower-cases, in place, the names in uncompressed rdata that DNSSEC
// signs in lower case (RFC 4034 section 6.2, RFC 6840 section 5.1).
func Canonical(rrtype uint16, rdata []byte) Rdata {
	at, names := EmbeddedNames(rrtype, rdata)
	for ; names > 0 && at < len(rdata); names-- {
		for at < len(rdata) && rdata[at] != 0 {
			end := min(at+1+int(rdata[at]), len(rdata))
			for at++; at < end; at++ {
				if 'A' <= rdata[at] && rdata[at] <= 'Z' {
					rdata[at] += 'a' - 'A'
				}
			}
		}
		at++
	}
	return Rdata(rdata)
}

// EmbeddedNames says where the names that Canonical lower-cases start, and how
// many follow each other.
func EmbeddedNames(rrtype uint16, rdata []byte) (offset, count int) {
	switch rrtype {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeMB, dns.TypeMG, dns.TypeMR,
		dns.TypePTR, dns.TypeDNAME, dns.TypeNXT:
		return 0, 1
	case dns.TypeSOA, dns.TypeMINFO, dns.TypeRP:
		return 0, 2
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return 2, 1
	case dns.TypePX:
		return 2, 2
	case dns.TypeSRV:
		return 6, 1
	case dns.TypeSIG, dns.TypeRRSIG:
		return 18, 1
	case dns.TypeNAPTR:
		offset = 4
		for range 3 { // flags, service and regexp
			if offset < len(rdata) {
				offset += 1 + int(rdata[offset])
			}
		}
		return offset, 1
	}
	return 0, 0
}

// Unpack makes a class IN record. RDATA that miekg/dns cannot read is an error.
func Unpack(owner string, rrtype uint16, ttl uint32, rdata Rdata) (dns.RR, error) {
	header := dns.RR_Header{Name: owner, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl, Rdlength: uint16(len(rdata))}
	// A referral is made of these.
	switch {
	case rrtype == dns.TypeNS:
		if host, ok := dnsname.PlainText(string(rdata)); ok {
			return &dns.NS{Hdr: header, Ns: host}, nil
		}
	case rrtype == dns.TypeA && len(rdata) == net.IPv4len:
		return &dns.A{Hdr: header, A: net.IP(rdata)}, nil
	case rrtype == dns.TypeAAAA && len(rdata) == net.IPv6len:
		return &dns.AAAA{Hdr: header, AAAA: net.IP(rdata)}, nil
	}
	return unpack(header, rdata)
}

func unpack(header dns.RR_Header, rdata Rdata) (dns.RR, error) {
	record, _, err := dns.UnpackRRWithHeader(header, []byte(rdata), 0)
	if err != nil {
		return nil, fmt.Errorf("malformed %s RDATA: %w", dns.Type(header.Rrtype), err)
	}
	if text := rawText(record); text != nil {
		// miekg/dns unpacks it as it is, but packs it as text with escapes.
		if *text = strings.ReplaceAll(*text, `\`, `\\`); len(*text) > maxRawText {
			return Opaque(header.Name, header.Rrtype, header.Ttl, rdata), nil
		}
	}
	return record, nil
}

// maxRawText is the longest rawText that miekg/dns packs.
const maxRawText = 1025

// rawText returns the field that ends a CAA or URI record, or nil.
func rawText(record dns.RR) *string {
	switch record := record.(type) {
	case *dns.CAA:
		return &record.Value
	case *dns.URI:
		return &record.Target
	}
	return nil
}

// PackReceived is Pack for a record that miekg/dns unpacked from a message, in
// whose CAA and URI records a backslash is no escape.
func PackReceived(record dns.RR) (Rdata, error) {
	if rawText(record) == nil {
		return Pack(record)
	}
	record = dns.Copy(record)
	text := rawText(record)
	tail := Rdata(*text)
	*text = ""
	head, err := Pack(record)
	return head + tail, err
}

// Opaque makes a class IN record that packs to rdata, whatever that holds.
func Opaque(owner string, rrtype uint16, ttl uint32, rdata Rdata) dns.RR {
	return &dns.RFC3597{
		Hdr:   dns.RR_Header{Name: owner, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl},
		Rdata: hex.EncodeToString([]byte(rdata)),
	}
}
