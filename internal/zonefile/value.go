package zonefile

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	maxLabel = 63
	maxTTL   = math.MaxInt32 // RFC 2181 section 8

	typeWALLET = 262 // miekg/dns has no name for it
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func decimal(text []byte, most uint32) (uint32, bool) {
	var n uint64
	for _, c := range text {
		if n = n*10 + uint64(c-'0'); !isDigit(c) || n > uint64(most) {
			return 0, false
		}
	}
	return uint32(n), len(text) > 0
}

func parseNumber(t token, most uint32) (uint32, error) {
	n, ok := decimal(t.text, most)
	if !ok {
		return 0, fmt.Errorf("%s is not a number from 0 to %d", t, most)
	}
	return n, nil
}

func parseTTL(t token) (uint32, error) {
	ttl, err := parsePeriod(t, maxTTL)
	if err != nil {
		return 0, fmt.Errorf("TTL %w", err)
	}
	return ttl, nil
}

var unitSeconds = [256]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 7 * 86400}

// parsePeriod reads seconds, or BIND's units as in 1h30m.
func parsePeriod(t token, most uint32) (uint32, error) {
	var total uint64
	for rest := t.text; ; {
		end, unit := 0, uint64(1)
		for end < len(rest) && isDigit(rest[end]) {
			end++
		}
		n, ok := decimal(rest[:end], most)
		if end < len(rest) {
			unit = unitSeconds[rest[end]|('a'-'A')]
			end++
		}
		if total += uint64(n) * unit; !ok || unit == 0 || total > uint64(most) {
			return 0, fmt.Errorf("%s is not a time such as 3600 or 1h30m, up to %d seconds", t, most)
		}
		if rest = rest[end:]; len(rest) == 0 {
			return uint32(total), nil
		}
	}
}

// parseTimestamp reads the two forms of RFC 4034 section 3.2.
func parseTimestamp(t token) (uint32, error) {
	const layout = "20060102150405"
	if len(t.text) != len(layout) {
		return parseNumber(t, math.MaxUint32)
	}
	when, err := time.Parse(layout, string(t.text))
	if err != nil {
		return 0, fmt.Errorf("%s is not a time of the form YYYYMMDDHHmmSS", t)
	}
	return uint32(when.Unix()), nil // serial arithmetic: it wraps
}

func parseType(t token) (uint16, error) {
	var buf [16]byte
	upper := append(buf[:0], t.text...)
	for i, c := range upper {
		if 'a' <= c && c <= 'z' {
			upper[i] -= 'a' - 'A'
		}
	}
	if rrtype, ok := dns.StringToType[string(upper)]; ok {
		return rrtype, nil
	}
	if t.is("WALLET") {
		return typeWALLET, nil
	}
	const generic = "TYPE"
	if len(upper) > len(generic) && string(upper[:len(generic)]) == generic {
		if n, ok := decimal(upper[len(generic):], math.MaxUint16); ok {
			return uint16(n), nil
		}
	}
	return 0, fmt.Errorf("unknown record type %s", t)
}

// Mnemonics that BIND reads, without their hyphens.
var (
	algorithms = map[string]uint32{
		"RSAMD5": 1, "DH": 2, "DSA": 3, "RSASHA1": 5, "NSEC3DSA": 6, "DSANSEC3SHA1": 6,
		"NSEC3RSASHA1": 7, "RSASHA1NSEC3SHA1": 7, "RSASHA256": 8, "RSASHA512": 10, "ECCGOST": 12,
		"ECDSAP256SHA256": 13, "ECDSA256": 13, "ECDSAP384SHA384": 14, "ECDSA384": 14,
		"ED25519": 15, "ED448": 16, "INDIRECT": 252, "PRIVATEDNS": 253, "PRIVATEOID": 254,
	}
	digestTypes = map[string]uint32{"SHA1": 1, "SHA256": 2, "GOST": 3, "SHA384": 4}
)

func parseMnemonic(t token, mnemonics map[string]uint32) (uint32, error) {
	if n, ok := decimal(t.text, math.MaxUint8); ok {
		return n, nil
	}
	if n, ok := mnemonics[strings.ToUpper(strings.ReplaceAll(string(t.text), "-", ""))]; ok {
		return n, nil
	}
	return 0, fmt.Errorf("%s is neither a known algorithm nor a number from 0 to 255", t)
}

// unescape reads the \X or \DDD that starts text, and returns its length too.
func unescape(text []byte) (octet byte, length int, err error) {
	if len(text) >= 2 && !isDigit(text[1]) {
		return text[1], 2, nil
	}
	if len(text) >= 4 {
		if n, ok := decimal(text[1:4], math.MaxUint8); ok {
			return byte(n), 4, nil
		}
	}
	return 0, 0, errors.New(`the escape \DDD takes three digits, up to 255`)
}

func appendUnescaped(out []byte, t token) (_ []byte, err error) {
	for rest := t.text; len(rest) > 0; {
		octet, length := rest[0], 1
		if octet == '\\' {
			if octet, length, err = unescape(rest); err != nil {
				return nil, fmt.Errorf("%s: %w", t, err)
			}
		}
		out, rest = append(out, octet), rest[length:]
	}
	return out, nil
}

// appendName appends the wire form of a name, and keeps its letter case.
func appendName(out []byte, t token, origin []byte) ([]byte, error) {
	start := len(out)
	switch {
	case t.quoted:
		return nil, fmt.Errorf("name %s may not be quoted", t)
	case string(t.text) == "@":
		return append(out, origin...), nil
	case string(t.text) == ".":
		return append(out, 0), nil
	}
	for rest := t.text; ; rest = rest[1:] {
		if len(rest) == 0 {
			out = append(out, 0)
			break
		}
		var err error
		if out, rest, err = appendLabel(out, rest); err != nil {
			return nil, fmt.Errorf("name %s: %w", t, err)
		}
		if len(rest) == 0 {
			out = append(out, origin...)
			break
		}
	}
	if len(out)-start > dnsname.MaxWire {
		return nil, fmt.Errorf("name %s is over %d octets", t, dnsname.MaxWire)
	}
	return out, nil
}

// appendLabel takes text up to its first unescaped dot.
func appendLabel(out, text []byte) (_, rest []byte, err error) {
	at := len(out)
	out = append(out, 0)
	for len(text) > 0 && text[0] != '.' {
		octet, length := text[0], 1
		if octet == '\\' {
			if octet, length, err = unescape(text); err != nil {
				return nil, nil, err
			}
		} else if octet > '~' {
			// Its octets would depend on the editor, and no resolver asks for them.
			return nil, nil, errors.New(`it is not ASCII: write the xn-- form, or \DDD for raw octets`)
		}
		out, text = append(out, octet), text[length:]
	}
	length := len(out) - at - 1
	if length == 0 || length > maxLabel {
		return nil, nil, fmt.Errorf("a label has 1 to %d octets, not %d", maxLabel, length)
	}
	out[at] = byte(length)
	return out, text, nil
}
