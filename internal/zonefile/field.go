package zonefile

import (
	"bytes"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
)

const maxString = 255

var base32Hex = base32.HexEncoding.WithPadding(base32.NoPadding)

// appendFields appends the RDATA that tokens spell in layout.
func appendFields(out []byte, layout []field, tokens []token, origin []byte) (_ []byte, err error) {
	for _, f := range layout {
		switch {
		case len(tokens) == 0 && f.kind < kindOptionalBase64:
			return nil, fmt.Errorf("the %s is missing", f.name)
		case f.kind >= kindStrings:
			out, err = appendRest(out, f.kind, tokens)
			tokens = nil
		default:
			out, err = appendField(out, f.kind, tokens[0], origin)
			tokens = tokens[1:]
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.name, err)
		}
	}
	if len(tokens) > 0 {
		return nil, fmt.Errorf("%s follows the last field (a comment starts with a semicolon)", tokens[0])
	}
	return out, nil
}

func appendField(out []byte, k kind, t token, origin []byte) ([]byte, error) {
	switch k {
	case kindName:
		return appendName(out, t, origin)
	case kindIPv4, kindIPv6:
		return appendAddress(out, k, t)
	case kindTail:
		return appendUnescaped(out, t)
	case kindString, kindSalt, kindHash:
		return appendCounted(out, k, t)
	default:
		n, err := parseInteger(k, t)
		var buf [4]byte
		binary.BigEndian.PutUint32(buf[:], n)
		return append(out, buf[len(buf)-fixedSize[k]:]...), err
	}
}

func parseInteger(k kind, t token) (uint32, error) {
	switch k {
	case kindPeriod:
		return parsePeriod(t, math.MaxUint32)
	case kindTimestamp:
		return parseTimestamp(t)
	case kindAlgorithm:
		return parseMnemonic(t, algorithms)
	case kindDigestType:
		return parseMnemonic(t, digestTypes)
	case kindType:
		rrtype, err := parseType(t)
		return uint32(rrtype), err
	default:
		return parseNumber(t, math.MaxUint32>>(32-8*fixedSize[k]))
	}
}

func appendAddress(out []byte, k kind, t token) ([]byte, error) {
	addr, err := netip.ParseAddr(string(t.text))
	switch {
	case err == nil && addr.BitLen() == 8*fixedSize[k] && addr.Zone() == "":
		return addr.AppendBinary(out)
	case k == kindIPv4:
		return nil, fmt.Errorf("%s is not an IPv4 address", t)
	default:
		return nil, fmt.Errorf("%s is not an IPv6 address", t)
	}
}

// appendCounted appends a field that starts with its length in one octet.
func appendCounted(out []byte, k kind, t token) (_ []byte, err error) {
	at := len(out)
	out = append(out, 0)
	switch {
	case k == kindString:
		out, err = appendUnescaped(out, t)
	case k == kindHash:
		upper := bytes.ToUpper(t.text)
		out, err = base32Hex.AppendDecode(out, upper)
		// The decoder drops a last group that is too short, without a word.
		if err != nil || len(upper) == 0 || base32Hex.EncodedLen(len(out)-at-1) != len(upper) {
			err = fmt.Errorf("%s is not base32hex", t)
		}
	case !t.is("-"):
		out, err = appendHex(out, []token{t})
	}
	if err != nil {
		return nil, err
	}
	if len(out)-at-1 > maxString {
		return nil, fmt.Errorf("%s is over %d octets", t, maxString)
	}
	out[at] = byte(len(out) - at - 1)
	return out, nil
}

func appendRest(out []byte, k kind, tokens []token) ([]byte, error) {
	switch k {
	case kindStrings:
		return appendStrings(out, tokens)
	case kindBitmap:
		return appendBitmap(out, tokens)
	case kindHex:
		return appendHex(out, tokens)
	default:
		text := concat(tokens)
		out, err := base64.StdEncoding.AppendDecode(out, text)
		if err != nil || len(tokens) > 0 && len(text) == 0 {
			return nil, fmt.Errorf("%s is not base64", token{text: text})
		}
		return out, nil
	}
}

func concat(tokens []token) []byte {
	if len(tokens) == 1 {
		return tokens[0].text
	}
	var text []byte
	for _, t := range tokens {
		text = append(text, t.text...)
	}
	return text
}

func appendHex(out []byte, tokens []token) ([]byte, error) {
	text := concat(tokens)
	out, err := hex.AppendDecode(out, text)
	if err != nil || len(tokens) > 0 && len(text) == 0 {
		return nil, fmt.Errorf("%s is not pairs of hexadecimal digits", token{text: text})
	}
	return out, nil
}

// appendStrings splits a string that is too long, such as a pasted DKIM key.
func appendStrings(out []byte, tokens []token) ([]byte, error) {
	for _, t := range tokens {
		if !t.quoted && bytes.HasPrefix(t.text, []byte("“")) {
			return nil, errors.New(`it starts with a typographic quote: use "`)
		}
		text, err := appendUnescaped(nil, t)
		if err != nil {
			return nil, err
		}
		if len(text) == 0 {
			out = append(out, 0)
		}
		for chunk := range slices.Chunk(text, maxString) {
			out = append(append(out, byte(len(chunk))), chunk...)
		}
	}
	return out, nil
}

// appendBitmap appends types, given in any order, as RFC 4034 section 4.1.2 has it.
func appendBitmap(out []byte, tokens []token) ([]byte, error) {
	types := make([]uint16, 0, 16)
	for _, t := range tokens {
		rrtype, err := parseType(t)
		if err != nil {
			return nil, err
		}
		types = append(types, rrtype)
	}
	slices.Sort(types)
	lengthAt := 0
	for i, rrtype := range types {
		if i == 0 || rrtype>>8 != types[i-1]>>8 {
			out = append(out, byte(rrtype>>8), 0)
			lengthAt = len(out) - 1
		}
		for out[lengthAt] <= byte(rrtype)/8 {
			out = append(out, 0)
			out[lengthAt]++
		}
		out[len(out)-1] |= 0x80 >> (rrtype % 8)
	}
	return out, nil
}
