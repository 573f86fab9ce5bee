// Package dnsname holds domain names in a form in which the questions that a
// zone asks are string operations: equal names are ==, DNSSEC's canonical order
// (RFC 4034 section 6.1) is <, and an ancestor is a prefix.
package dnsname

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// Name is an absolute, lower-case domain name. The zero value is the root.
//
// It holds the labels from the root down, each followed by a zero octet. So
// that this octet sorts first and ends a label only, 0 and 1 inside a label
// are written as 1,1 and 1,2. Make one with Parse or FromWire, not from text.
type Name string

// Root is the name ".".
const Root Name = ""

const (
	endOfLabel = 0
	escape     = 1

	maxLabel = 63
	// MaxWire is the longest that a name may be on the wire.
	MaxWire = 255
)

// Parse reads a name in presentation form. The last dot may be left out.
func Parse(text string) (Name, error) {
	if name, ok := parsePlain(text); ok {
		return name, nil
	}
	return parseEscaped(text)
}

func parseEscaped(text string) (Name, error) {
	if text == "" {
		return Root, errors.New("empty domain name")
	}
	var buf [MaxWire + 1]byte
	end, err := dns.PackDomainName(dns.Fqdn(text), buf[:], 0, nil, false)
	if err != nil || end > MaxWire {
		return Root, fmt.Errorf("%q is not a domain name: a label has 1 to 63 octets and a name at most 255", text)
	}
	name, _, err := FromWire(buf[:end])
	return name, err
}

// MustParse is Parse for names that are known to be good.
func MustParse(text string) Name {
	name, err := Parse(text)
	if err != nil {
		panic(err)
	}
	return name
}

// FromWire reads the uncompressed name at the start of wire, and returns how
// many octets it took.
func FromWire[T string | []byte](wire T) (Name, int, error) {
	var starts [MaxWire / 2]uint8
	labels, at := 0, 0
	for {
		switch {
		case at >= len(wire):
			return Root, 0, errors.New("domain name is cut short")
		case wire[at] > maxLabel:
			return Root, 0, errors.New("domain name is compressed or has a label over 63 octets")
		case wire[at] == 0:
			var buf [2 * MaxWire]byte
			key := buf[:0]
			for i := labels - 1; i >= 0; i-- {
				start := int(starts[i]) + 1
				key = appendLabel(key, wire[start:start+int(wire[start-1])])
			}
			return Name(key), at + 1, nil
		case at+int(wire[at])+2 > MaxWire:
			return Root, 0, errors.New("domain name is over 255 octets")
		}
		starts[labels] = uint8(at)
		labels++
		at += int(wire[at]) + 1
	}
}

func appendLabel[T string | []byte](key []byte, label T) []byte {
	for i := range len(label) {
		switch c := label[i]; {
		case c <= escape:
			key = append(key, escape, c+1)
		case 'A' <= c && c <= 'Z':
			key = append(key, c+'a'-'A')
		default:
			key = append(key, c)
		}
	}
	return append(key, endOfLabel)
}

// Child returns label.n, where label is raw octets. It fails if the result is
// no legal name.
func (n Name) Child(label string) (Name, error) {
	if label == "" || len(label) > maxLabel || n.WireLen()+len(label)+1 > MaxWire {
		return Root, fmt.Errorf("label %q below %s makes no legal name", label, n)
	}
	return Name(appendLabel([]byte(n), label)), nil
}

// Wildcard returns *.n. It is meant for lookups, so its length is not checked.
func (n Name) Wildcard() Name { return n + "*\x00" }

// IsWildcard reports whether the leftmost label is *.
func (n Name) IsWildcard() bool { return n[len(n.Parent()):] == "*\x00" }

// Move returns n, which is within from, with to in the place of from. It fails
// if the result is too long.
func (n Name) Move(from, to Name) (Name, error) {
	moved := to + n[len(from):]
	if moved.WireLen() > MaxWire {
		return Root, fmt.Errorf("%s below %s is over 255 octets", n[len(from):], to)
	}
	return moved, nil
}

// Parent returns n without its leftmost label. The root is its own parent.
func (n Name) Parent() Name {
	if n == Root {
		return Root
	}
	return n[:strings.LastIndexByte(string(n[:len(n)-1]), endOfLabel)+1]
}

// Toward returns the name one label below n on the way to its descendant.
func (n Name) Toward(descendant Name) Name {
	return descendant[:len(n)+strings.IndexByte(string(descendant[len(n):]), endOfLabel)+1]
}

// Within reports whether n is ancestor or lies below it.
func (n Name) Within(ancestor Name) bool { return strings.HasPrefix(string(n), string(ancestor)) }

// Below reports whether n lies strictly below ancestor.
func (n Name) Below(ancestor Name) bool { return len(n) > len(ancestor) && n.Within(ancestor) }

// Labels counts the labels of n; the root has none.
func (n Name) Labels() int { return strings.Count(string(n), "\x00") }

// Label returns the raw octets of the leftmost label; "" for the root.
func (n Name) Label() string {
	if n == Root {
		return ""
	}
	return string(appendRaw(nil, n[len(n.Parent()):len(n)-1]))
}

func appendRaw(out []byte, label Name) []byte {
	for i := 0; i < len(label); i++ {
		if label[i] == escape && i+1 < len(label) {
			i++
			out = append(out, label[i]-1)
		} else {
			out = append(out, label[i])
		}
	}
	return out
}

// WireLen returns the length of n on the wire.
func (n Name) WireLen() int {
	length := len(n) + 1
	for i := 0; i < len(n); i++ {
		if n[i] == escape {
			length--
			i++
		}
	}
	return length
}

// AppendWire appends n in uncompressed wire form.
func (n Name) AppendWire(out []byte) []byte {
	for n != Root {
		parent, at := n.Parent(), len(out)
		out = appendRaw(append(out, 0), n[len(parent):len(n)-1])
		out[at] = byte(len(out) - at - 1)
		n = parent
	}
	return append(out, 0)
}

// String returns the presentation form. It is printable ASCII whatever the
// labels hold, so it is safe in a log.
func (n Name) String() string {
	if text, ok := n.plainString(); ok {
		return text
	}
	return n.escapedString()
}

func (n Name) escapedString() string {
	var buf [MaxWire + 2]byte
	text, _, err := dns.UnpackDomainName(n.AppendWire(buf[:0]), 0)
	if err != nil {
		return fmt.Sprintf("%q", string(n))
	}
	return text
}

// MarshalText gives the presentation form to JSON and its like.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = Parse(string(text))
	return err
}

// Closest returns the entry of name, or else of its nearest ancestor that has one.
func Closest[V any](entries map[Name]V, name Name) (Name, V, bool) {
	for {
		if value, found := entries[name]; found || name == Root {
			return name, value, found
		}
		name = name.Parent()
	}
}
