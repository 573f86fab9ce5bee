package zonefile

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// maxRdata lets a record fit in a message with any owner, OPT and TSIG.
const maxRdata = math.MaxUint16 - 1024

// rdata returns the canonical RDATA that tokens spell.
func (p *parser) rdata(rrtype uint16, tokens []token) (wire.Rdata, error) {
	var octets []byte
	var err error
	layout, trusted := layouts[rrtype], false
	switch {
	case rrtype == rr.TypeDELEG || rrtype == rr.TypeDELEGPARAM:
		octets, err = packed(rr.ParseDelegInfos(strings.Join(fields(tokens), " "), p.originText()))
		trusted = true
	case rrtype == rr.TypeDSYNC:
		octets, err = packed(rr.ParseDSYNC(strings.Join(fields(tokens), " "), p.originText()))
	case rrtype == rr.TypeHSYNCPARAM:
		octets, err = packed(rr.ParseHSYNCParams(strings.Join(fields(tokens), " ")))
	case rrtype == rr.TypeHSYNC:
		octets, err = packed(rr.ParseHSYNC(strings.Join(fields(tokens), " "), p.originText()))
	case len(tokens) > 0 && tokens[0].is(`\#`):
		octets, err = appendGeneric(p.buf[:0], rrtype, tokens[1:])
	case layout != nil:
		octets, err = appendFields(p.buf[:0], layout, spellDelete(rrtype, tokens), p.origin)
		trusted = alwaysRoundTrips(rrtype)
	default:
		octets, err = parseRare(rrtype, fields(tokens), p.originText())
	}
	if err != nil {
		return "", err
	}
	if len(octets) > maxRdata {
		return "", fmt.Errorf("RDATA of %d octets is over the limit of %d", len(octets), maxRdata)
	}
	if rrtype == dns.TypeDS || rrtype == dns.TypeCDS {
		if err := checkDigest(octets[3], octets[4:]); err != nil {
			return "", err
		}
	}
	rdata := wire.Canonical(rrtype, octets)
	if trusted {
		return rdata, nil
	}
	return rdata, trialPack(rrtype, rdata)
}

func (p *parser) originText() string {
	text, _, _ := dns.UnpackDomainName(p.origin, 0) // appendName has checked it
	return text
}

func packed(data dns.PrivateRdata, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	octets := make([]byte, data.Len())
	_, err = data.Pack(octets)
	return octets, err
}

// alwaysRoundTrips names the types that fill large zones, and that need no
// trialPack when appendFields built them. FuzzParse holds them to it.
func alwaysRoundTrips(rrtype uint16) bool {
	switch rrtype {
	case dns.TypeNS, dns.TypeA, dns.TypeAAAA, dns.TypeCNAME, dns.TypePTR, dns.TypeMX,
		dns.TypeDS, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3:
		return true
	}
	return false
}

// trialPack makes sure that the record will be served as it was read.
func trialPack(rrtype uint16, rdata wire.Rdata) error {
	record, err := wire.Unpack(".", rrtype, 0, rdata)
	if err != nil {
		return err
	}
	again, err := wire.Pack(record)
	if err == nil && again != rdata {
		err = errors.New("RDATA is malformed, or miekg/dns would alter it in an answer")
	}
	return err
}

var digestSizes = map[byte]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}

// checkDigest refuses what would make BIND drop a whole referral or transfer.
func checkDigest(digestType byte, digest []byte) error {
	if size, known := digestSizes[digestType]; known && len(digest) != size {
		return fmt.Errorf("a digest of type %d has %d octets, not %d", digestType, size, len(digest))
	}
	return nil
}

// spellDelete mends the delete signal as RFC 8078 printed it, with a lone 0 for
// the digest or key.
func spellDelete(rrtype uint16, tokens []token) []token {
	if len(tokens) == 4 && tokens[2].is("0") && tokens[3].is("0") {
		switch rrtype {
		case dns.TypeCDS:
			tokens[3].text = []byte("00")
		case dns.TypeCDNSKEY:
			tokens[3].text = []byte("AA==")
		}
	}
	return tokens
}

// appendGeneric reads what follows \# (RFC 3597 section 5).
func appendGeneric(out []byte, rrtype uint16, tokens []token) ([]byte, error) {
	if len(tokens) == 0 {
		return nil, errors.New(`\# needs a length`)
	}
	length, err := parseNumber(tokens[0], math.MaxUint16)
	if err == nil {
		out, err = appendHex(out, tokens[1:])
	}
	switch {
	case err != nil:
		return nil, err
	case len(out) != int(length):
		return nil, fmt.Errorf(`\# announces %d octets and has %d`, length, len(out))
	case length == 0 && !mayBeEmpty(rrtype):
		return nil, errNoRdata
	case rrtype == dns.TypeSVCB || rrtype == dns.TypeHTTPS:
		return out, checkComplete(svcbLayout, out)
	}
	return out, checkComplete(layouts[rrtype], out)
}

var errNoRdata = errors.New("the RDATA is missing")

func mayBeEmpty(rrtype uint16) bool {
	return rrtype == dns.TypeAPL || rrtype == rr.TypeHSYNCPARAM || rrtype == dns.TypeNULL || dns.TypeToRR[rrtype] == nil
}

// parseRare has miekg/dns read a type that has no layout.
func parseRare(rrtype uint16, words []string, origin string) (_ []byte, err error) {
	switch {
	case dns.TypeToRR[rrtype] == nil || rrtype == dns.TypeNULL:
		return nil, errors.New(`write the RDATA of this type as \# LENGTH HEX`)
	case len(words) == 0 && mayBeEmpty(rrtype):
		return nil, nil
	case len(words) == 0:
		return nil, errNoRdata
	case rrtype == dns.TypeSVCB || rrtype == dns.TypeHTTPS:
		for i := 2; i < len(words); i++ {
			if words[i], err = rr.NumberSVCBParam(words[i]); err != nil {
				return nil, err
			}
		}
	}
	line := fmt.Sprintf(". 0 IN TYPE%d %s\n", rrtype, strings.Join(words, " "))
	parser := dns.NewZoneParser(strings.NewReader(line), origin, "")
	record, ok := parser.Next()
	if !ok {
		return nil, rareError(parser.Err())
	}
	if _, more := parser.Next(); more || parser.Err() != nil {
		return nil, errors.New("text follows the last field")
	}
	rdata, err := wire.Pack(record)
	if err == nil && rdata == "" {
		err = errNoRdata
	}
	return []byte(rdata), err
}

// rareError drops the position from an error of miekg/dns, which saw one line.
func rareError(err error) error {
	if err == nil {
		return errNoRdata
	}
	text := strings.TrimPrefix(err.Error(), "dns: ")
	if at := strings.LastIndex(text, " at line: "); at >= 0 {
		text = text[:at]
	}
	if strings.HasPrefix(text, ": ") {
		text = "bad value" + text
	}
	return errors.New(text)
}
