package dnsname

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// canonicalLabels returns the labels of a name on the wire: lower-case, from the root down.
func canonicalLabels(wire []byte) (labels []string) {
	for ; wire[0] != 0; wire = wire[1+wire[0]:] {
		label := bytes.Clone(wire[1:][:wire[0]])
		for i, c := range label {
			if 'A' <= c && c <= 'Z' {
				label[i] += 'a' - 'A'
			}
		}
		labels = slices.Insert(labels, 0, string(label))
	}
	return labels
}

// fuzzedName reads input as a name on the wire, or else as text.
func fuzzedName(t *testing.T, input []byte) (Name, []string) {
	name, length, err := FromWire(input)
	if err == nil {
		if _, end, err := dns.UnpackDomainName(input, 0); err != nil || end != length {
			t.Fatalf("%q takes %d octets; for miekg/dns %d, %v", input, length, end, err)
		}
	} else if name, err = Parse(string(input)); err == nil {
		text := dns.Fqdn(string(input))
		input = make([]byte, 2*MaxWire)
		if length, err = dns.PackDomainName(text, input, 0, nil, false); err != nil {
			t.Fatalf("%q: %v", text, err)
		}
	} else {
		return Root, nil
	}
	labels := canonicalLabels(input)
	if length > MaxWire || name.WireLen() != length || name.Labels() != len(labels) || !slices.Equal(canonicalLabels(name.AppendWire(nil)), labels) {
		t.Fatalf("%q reads as %s", input[:length], name)
	}
	text := name.String()
	if again, err := Parse(text); err != nil || again != name || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		t.Fatalf("%q prints as %q, which reads as %q, %v", string(name), text, string(again), err)
	}
	if child, err := name.Parent().Child(name.Label()); name != Root && (err != nil || child != name) {
		t.Fatalf("%s is not its parent's child: %v", name, err)
	}
	return name, labels
}

func FuzzNames(f *testing.F) {
	f.Add([]byte(`A\.b.\000\001.Example`), []byte("\x02\x00\x01\x07example\x00"))
	f.Add([]byte(strings.Repeat("a.", 127)), []byte(`*.\\.`))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		a, aLabels := fuzzedName(t, first)
		b, bLabels := fuzzedName(t, second)
		if cmp.Compare(a, b) != slices.Compare(aLabels, bLabels) {
			t.Errorf("%s and %s are not in canonical order", a, b)
		}
		if within := len(aLabels) >= len(bLabels) && slices.Equal(aLabels[:len(bLabels)], bLabels); a.Within(b) != within {
			t.Errorf("%s within %s should be %t", a, b, within)
		}
	})
}
