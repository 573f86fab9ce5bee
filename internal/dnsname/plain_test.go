package dnsname

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"
)

func TestPlainPathsAgreeWithTheGeneralOnes(t *testing.T) {
	label := rapid.OneOf(
		rapid.StringMatching(`[a-zA-Z0-9_*-]{0,4}`), rapid.StringMatching(`[aZ]{60,64}`), rapid.SampledFrom([]string{`a\.b`, `\000`, "a b", "é", "@"}))
	rapid.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOfN(label, 1, 5).Draw(t, "labels"), ".") + rapid.SampledFrom([]string{"", "."}).Draw(t, "end")
		want, err := parseEscaped(text)
		if got, ok := parsePlain(text); ok && (err != nil || got != want) {
			t.Fatalf("%q is %q, want %q (%v)", text, string(got), string(want), err)
		}
		if got, ok := want.plainString(); ok && got != want.escapedString() {
			t.Fatalf("%q is written %q", text, got)
		}
		wire := want.AppendWire(nil)
		wire = append(wire, 0)[:rapid.IntRange(len(wire)-1, len(wire)+1).Draw(t, "length")]
		general, end, err := dns.UnpackDomainName(wire, 0)
		if got, ok := PlainText(string(wire)); ok && (err != nil || end != len(wire) || got != general) {
			t.Fatalf("%q is written %q, want %q (%v)", wire, got, general, err)
		}
	})
	longest := strings.Repeat(strings.Repeat("a", 63)+".", 3) + strings.Repeat("a", 61)
	for text, plain := range map[string]bool{"Www.example.": true, longest: true, longest + "a": false, "a..": false, ".": false} {
		if _, ok := parsePlain(text); ok != plain {
			t.Errorf("%q: %v", text, ok)
		}
	}
}
