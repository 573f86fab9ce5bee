package zonefile

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// kind is the form of one field of RDATA.
type kind uint8

const (
	kindUint8 kind = iota
	kindUint16
	kindUint32
	kindPeriod
	kindTimestamp
	kindAlgorithm
	kindDigestType
	kindType
	kindIPv4
	kindIPv6
	kindName
	kindString
	kindSalt
	kindHash
	kindTail // one string, with no length octet

	// These take all remaining tokens.
	kindStrings
	kindHex
	kindBase64
	// These too, and there may be none.
	kindOptionalBase64
	kindBitmap
)

var fixedSize = [kindBitmap + 1]int{
	kindUint8: 1, kindUint16: 2, kindUint32: 4, kindPeriod: 4, kindTimestamp: 4,
	kindAlgorithm: 1, kindDigestType: 1, kindType: 2, kindIPv4: 4, kindIPv6: 16,
}

type field struct {
	name string
	kind kind
}

var (
	targetLayout = []field{{"target", kindName}}
	hostLayout   = []field{{"preference", kindUint16}, {"host", kindName}}
	textLayout   = []field{{"text", kindStrings}}
	dsLayout     = []field{{"key tag", kindUint16}, {"algorithm", kindAlgorithm}, {"digest type", kindDigestType}, {"digest", kindHex}}
	keyLayout    = []field{{"flags", kindUint16}, {"protocol", kindUint8}, {"algorithm", kindAlgorithm}, {"key", kindBase64}}
	tlsaLayout   = []field{{"usage", kindUint8}, {"selector", kindUint8}, {"matching type", kindUint8}, {"data", kindHex}}
	// svcbLayout serves only to check the RFC 3597 form.
	svcbLayout = []field{{"priority", kindUint16}, {"target", kindName}, {"parameters", kindTail}}
)

// layouts has the types that this package reads itself, because they are common
// or because miekg/dns reads them too loosely or too strictly.
var layouts = map[uint16][]field{
	dns.TypeA:          {{"address", kindIPv4}},
	dns.TypeAAAA:       {{"address", kindIPv6}},
	dns.TypeNS:         targetLayout,
	dns.TypeCNAME:      targetLayout,
	dns.TypeDNAME:      targetLayout,
	dns.TypePTR:        targetLayout,
	dns.TypeMX:         hostLayout,
	dns.TypeKX:         hostLayout,
	dns.TypeRT:         hostLayout,
	dns.TypeLP:         hostLayout,
	dns.TypeAFSDB:      hostLayout,
	dns.TypeTXT:        textLayout,
	dns.TypeSPF:        textLayout,
	typeWALLET:         textLayout,
	dns.TypeDS:         dsLayout,
	dns.TypeCDS:        dsLayout,
	dns.TypeDNSKEY:     keyLayout,
	dns.TypeCDNSKEY:    keyLayout,
	dns.TypeTLSA:       tlsaLayout,
	dns.TypeSMIMEA:     tlsaLayout,
	dns.TypeDHCID:      {{"data", kindBase64}},
	dns.TypeOPENPGPKEY: {{"key", kindBase64}},
	dns.TypeRP:         {{"mailbox", kindName}, {"text name", kindName}},
	dns.TypeHINFO:      {{"CPU", kindString}, {"OS", kindString}},
	dns.TypeNSEC:       {{"next name", kindName}, {"types", kindBitmap}},
	dns.TypeCAA:        {{"flags", kindUint8}, {"tag", kindString}, {"value", kindTail}},
	dns.TypeURI:        {{"priority", kindUint16}, {"weight", kindUint16}, {"target", kindTail}},
	dns.TypeCSYNC:      {{"serial", kindUint32}, {"flags", kindUint16}, {"types", kindBitmap}},
	dns.TypeSSHFP:      {{"algorithm", kindUint8}, {"type", kindUint8}, {"fingerprint", kindHex}},
	dns.TypeSRV:        {{"priority", kindUint16}, {"weight", kindUint16}, {"port", kindUint16}, {"target", kindName}},
	dns.TypeZONEMD:     {{"serial", kindUint32}, {"scheme", kindUint8}, {"algorithm", kindUint8}, {"digest", kindHex}},
	dns.TypeKEY:        {{"flags", kindUint16}, {"protocol", kindUint8}, {"algorithm", kindAlgorithm}, {"key", kindOptionalBase64}},
	dns.TypeNSEC3PARAM: {{"algorithm", kindUint8}, {"flags", kindUint8}, {"iterations", kindUint16}, {"salt", kindSalt}},
	dns.TypeNSEC3: {
		{"algorithm", kindUint8}, {"flags", kindUint8}, {"iterations", kindUint16}, {"salt", kindSalt},
		{"next hash", kindHash}, {"types", kindBitmap},
	},
	dns.TypeSOA: {
		{"primary server", kindName}, {"mailbox", kindName}, {"serial", kindUint32},
		{"refresh", kindPeriod}, {"retry", kindPeriod}, {"expire", kindPeriod}, {"minimum", kindPeriod},
	},
	dns.TypeNAPTR: {
		{"order", kindUint16}, {"preference", kindUint16}, {"flags", kindString}, {"service", kindString},
		{"regexp", kindString}, {"replacement", kindName},
	},
	dns.TypeRRSIG: {
		{"type covered", kindType}, {"algorithm", kindAlgorithm}, {"labels", kindUint8}, {"original TTL", kindPeriod},
		{"expiration", kindTimestamp}, {"inception", kindTimestamp}, {"key tag", kindUint16},
		{"signer", kindName}, {"signature", kindBase64},
	},
}

// checkComplete reports whether rdata has every field of layout. miekg/dns
// takes RDATA that stops between two fields.
func checkComplete(layout []field, rdata []byte) error {
	for _, f := range layout {
		size := fixedSize[f.kind]
		switch f.kind {
		case kindName:
			var err error
			if _, size, err = dnsname.FromWire(rdata); err != nil {
				return fmt.Errorf("%s: %w", f.name, err)
			}
		case kindString, kindSalt, kindHash:
			if size = 1; len(rdata) > 0 {
				size += int(rdata[0])
			}
		case kindStrings, kindHex, kindBase64:
			size = 1
		default:
		}
		if size > len(rdata) {
			return fmt.Errorf("the %s is missing or cut short", f.name)
		}
		rdata = rdata[size:]
	}
	return nil
}
