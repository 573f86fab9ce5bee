package dnsname

import (
	"slices"
	"strings"
	"testing"
)

// The names of RFC 4034 section 6.1, and the two octets that need an escape.
var inOrder = []string{
	".", "example.", `\000.example.`, `\000\000.example.`, "a.example.", "yljkjljk.a.example.", "Z.a.example.",
	"zABC.a.EXAMPLE.", `a\000.example.`, "z.example.", `\001.z.example.`, "*.z.example.", `\200.z.example.`,
}

func TestOrderIsCanonicalAndFormsRoundTrip(t *testing.T) {
	var names []Name
	for _, text := range inOrder {
		name := MustParse(text)
		names = append(names, name)
		if name.String() != strings.ToLower(text) {
			t.Errorf("%s prints as %s", text, name)
		}
		wire := name.AppendWire(nil)
		back, length, err := FromWire(wire)
		if err != nil || back != name || length != len(wire) || length != name.WireLen() {
			t.Errorf("%s: from wire %s, %d octets, %v", text, back, length, err)
		}
	}
	if !slices.IsSorted(names) {
		t.Errorf("not in order: %v", names)
	}
}

func TestRelations(t *testing.T) {
	zone, name := MustParse("example"), MustParse(`a\.b.c.example`)
	moved, _ := name.Move(zone, MustParse("_dsync.test"))
	child, _ := zone.Child("WWW")
	for got, want := range map[Name]string{
		name.Parent():     "c.example.",
		Root.Toward(name): "example.",
		moved:             `a\.b.c._dsync.test.`,
		child:             "www.example.",
		zone.Wildcard():   "*.example.",
	} {
		if got.String() != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if name.Label() != "a.b" || name.Labels() != 3 || !name.Below(zone) || zone.Below(zone) ||
		MustParse("example2").Within(zone) || !zone.Wildcard().IsWildcard() || Root.IsWildcard() {
		t.Error("a relation is wrong")
	}
}

func TestIllegalNames(t *testing.T) {
	longest := strings.Repeat(strings.Repeat("a", 63)+".", 3) + strings.Repeat("a", 61)
	if _, err := MustParse(longest).Child("a"); err == nil {
		t.Error("a child of the longest name was made")
	}
	for _, text := range []string{"", "a..b", strings.Repeat("a", 64), longest + "a"} {
		if name, err := Parse(text); err == nil {
			t.Errorf("%q parsed as %s", text, name)
		}
	}
	for _, wire := range []string{"", "\x01a", "\x05a\x00", "\xc0\x0c"} {
		if name, _, err := FromWire(wire); err == nil {
			t.Errorf("%q parsed as %s", wire, name)
		}
	}
}
