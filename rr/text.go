package rr

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

const (
	maxLabel = 63
	maxName  = 255
	maxRdata = 65535
)

// ErrRelativeName is the cause when a name is relative and no origin is known.
var ErrRelativeName = errors.New("this parser is not told the origin (nor are stock file and auto): " +
	"write the name in full with a final dot, or load the zone with livezone")

// splitFields cuts text at white space that is neither quoted nor escaped. The
// fields keep their quotes and escapes.
func splitFields(text string) ([]string, error) {
	var fields []string
	start, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '(' || c == ')' || c == ';':
			return nil, fmt.Errorf("%q must be quoted or escaped", c)
		case c == ' ' || c == '\t' || c == '\r' || c == '\n':
			if i > start {
				fields = append(fields, text[start:i])
			}
			start = i + 1
		}
	}
	if quoted {
		return nil, errors.New("a quote is not closed")
	}
	if start < len(text) {
		fields = append(fields, text[start:])
	}
	return fields, nil
}

// unescape reads the \X or \DDD that starts text, and returns its length too.
func unescape(text string) (octet byte, length int, err error) {
	if len(text) < 2 {
		return 0, 0, errors.New("a backslash has nothing after it")
	}
	if text[1] < '0' || text[1] > '9' {
		return text[1], 2, nil
	}
	digits := text[1:min(4, len(text))]
	value, err := strconv.ParseUint(digits, 10, 8)
	if err != nil || len(digits) < 3 {
		return 0, 0, fmt.Errorf(`bad escape %+q: \DDD takes three digits, up to 255`, digits)
	}
	return byte(value), 4, nil
}

// decodeString reads a char-string of RFC 9460 appendix A.
func decodeString(text string) (string, error) {
	if len(text) >= 2 && text[0] == '"' && text[len(text)-1] == '"' {
		text = text[1 : len(text)-1]
	}
	if !strings.ContainsAny(text, `\"`) {
		return text, nil
	}
	out := make([]byte, 0, len(text))
	for text != "" {
		octet, length := text[0], 1
		switch octet {
		case '"':
			return "", errors.New("quotes must enclose the whole value")
		case '\\':
			var err error
			if octet, length, err = unescape(text); err != nil {
				return "", err
			}
		}
		out, text = append(out, octet), text[length:]
	}
	return string(out), nil
}

// encodeString writes a char-string that needs no quotes, because the parser of
// miekg/dns cannot tell where quotes stood.
func encodeString(value string) string {
	var out []byte
	for _, c := range []byte(value) {
		switch {
		case c == '\\':
			out = append(out, c, c)
		case c <= ' ' || c > '~' || strings.IndexByte(`"();`, c) >= 0:
			out = fmt.Appendf(out, `\%03d`, c)
		default:
			out = append(out, c)
		}
	}
	return string(out)
}

// splitList reads a comma-separated list of RFC 9460 appendix A.1.
func splitList(value string) ([]string, error) {
	var items []string
	var item []byte
	for i := 0; i <= len(value); i++ {
		switch {
		case i == len(value) || value[i] == ',':
			if len(item) == 0 {
				return nil, errors.New("the list has an empty item")
			}
			items, item = append(items, string(item)), item[:0]
		case value[i] != '\\':
			item = append(item, value[i])
		case i+1 < len(value) && (value[i+1] == ',' || value[i+1] == '\\'):
			i++
			item = append(item, value[i])
		default:
			return nil, errors.New(`lists are escaped twice: write \\, for a comma and \\\\ for the backslash of a name's escape`)
		}
	}
	return items, nil
}

var itemEscaper = strings.NewReplacer(`\`, `\\`, `,`, `\,`)

// appendName appends the wire form of a name, and keeps its letter case.
func appendName(out []byte, name, origin string) ([]byte, error) {
	if name == "." {
		return append(out, 0), nil
	}
	start, absolute := len(out), false
	var err error
	if name != "@" {
		if out, absolute, err = appendLabels(out, name); err != nil {
			return nil, fmt.Errorf("name %+q: %w", name, err)
		}
	}
	if !absolute && origin == "" {
		return nil, fmt.Errorf("name %+q is relative, and %w", name, ErrRelativeName)
	}
	if !absolute && origin != "." {
		if out, _, err = appendLabels(out, origin); err != nil {
			return nil, fmt.Errorf("origin %+q: %w", origin, err)
		}
	}
	if len(out)-start >= maxName {
		return nil, fmt.Errorf("name %+q is over %d octets", name, maxName)
	}
	return append(out, 0), nil
}

// appendLabels appends all labels but the root, and says if a dot ended them.
func appendLabels(out []byte, text string) (_ []byte, absolute bool, err error) {
	for {
		at := len(out)
		out = append(out, 0)
		for text != "" && text[0] != '.' {
			octet, length := text[0], 1
			if octet == '\\' {
				if octet, length, err = unescape(text); err != nil {
					return nil, false, err
				}
			} else if octet > '~' {
				return nil, false, errors.New("it is not ASCII: write the xn-- form")
			}
			out, text = append(out, octet), text[length:]
		}
		length := len(out) - at - 1
		if length == 0 || length > maxLabel {
			return nil, false, fmt.Errorf("a label has 1 to %d octets", maxLabel)
		}
		out[at] = byte(length)
		if len(text) <= 1 {
			return out, text == ".", nil
		}
		text = text[1:]
	}
}

// cutName reads the uncompressed name that starts wire.
func cutName(wire string) (name, rest string, err error) {
	for at := 0; at < len(wire); at += 1 + int(wire[at]) {
		switch {
		case wire[at] > maxLabel:
			return "", "", errors.New("a name is compressed")
		case at >= maxName:
			return "", "", fmt.Errorf("a name is over %d octets", maxName)
		case wire[at] == 0:
			name, _, err = dns.UnpackDomainName([]byte(wire[:at+1]), 0)
			return name, wire[at+1:], err
		}
	}
	return "", "", errors.New("a name is cut short")
}

// genericMark starts RDATA in the form of RFC 3597 section 5.
const genericMark = `\#`

func genericText(rdata string) string {
	return strings.TrimSpace(fmt.Sprintf("%s %d %x", genericMark, len(rdata), rdata))
}

// parseGeneric reads the fields after genericMark.
func parseGeneric(fields []string) ([]byte, error) {
	if len(fields) == 0 {
		return nil, errors.New(`\# needs a length`)
	}
	length, err := strconv.ParseUint(fields[0], 10, 16)
	if err != nil {
		return nil, fmt.Errorf(`\# length %+q is not a number up to %d`, fields[0], maxRdata)
	}
	rdata, err := hex.DecodeString(strings.Join(fields[1:], ""))
	if err != nil {
		return nil, errors.New(`\# data is not pairs of hexadecimal digits`)
	}
	if len(rdata) != int(length) {
		return nil, fmt.Errorf(`\# announces %d octets and has %d`, length, len(rdata))
	}
	return rdata, nil
}
