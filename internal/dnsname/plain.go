package dnsname

import "strings"

// Nearly all names are letters, digits, hyphens and underscores. These paths for
// them are several times faster than those by way of the wire form, and need
// little stack, which a query's new goroutine would have to grow.

// plainOctets maps such an octet to its lower case, and all others to zero.
var plainOctets = func() (table [256]byte) {
	for _, c := range []byte("abcdefghijklmnopqrstuvwxyz0123456789-_*") {
		table[c] = c
		table[strings.ToUpper(string(c))[0]] = c
	}
	return table
}()

// parsePlain reports false for all other text, be it a name or not.
func parsePlain(text string) (Name, bool) {
	text = strings.TrimSuffix(text, ".")
	if len(text)+2 > MaxWire {
		return Root, false
	}
	var name strings.Builder
	name.Grow(len(text) + 1)
	for end := len(text); end >= 0; {
		start := strings.LastIndexByte(text[:end], '.') + 1
		if start == end || end-start > maxLabel {
			return Root, false
		}
		for i := start; i < end; i++ {
			c := plainOctets[text[i]]
			if c == 0 {
				return Root, false
			}
			name.WriteByte(c)
		}
		name.WriteByte(endOfLabel)
		end = start - 1
	}
	return Name(name.String()), true
}

func (n Name) plainString() (string, bool) {
	if n == Root || len(n)+1 > MaxWire {
		return "", false
	}
	var text strings.Builder
	text.Grow(len(n))
	for n != Root {
		parent := n.Parent()
		label := string(n[len(parent) : len(n)-1])
		if !plain(label) {
			return "", false
		}
		text.WriteString(label)
		text.WriteByte('.')
		n = parent
	}
	return text.String(), true
}

func plain(label string) bool {
	for i := range len(label) {
		if plainOctets[label[i]] == 0 {
			return false
		}
	}
	return label != "" && len(label) <= maxLabel
}

// PlainText returns the presentation form of a name on the wire, if it is such a
// name and nothing follows it.
func PlainText(wire string) (string, bool) {
	if len(wire) < 2 || len(wire) > MaxWire {
		return "", false
	}
	var text strings.Builder
	text.Grow(len(wire) - 1)
	for wire != "\x00" {
		end := 1 + int(wire[0])
		if end >= len(wire) || !plain(wire[1:end]) {
			return "", false
		}
		text.WriteString(wire[1:end])
		text.WriteByte('.')
		wire = wire[end:]
	}
	return text.String(), true
}
