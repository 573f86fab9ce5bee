package tenure

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

func TestWhatCountsAsAMove(t *testing.T) {
	const base = `@ 300 NS ns
a 300 NS ns.a
a 300 DS 1 13 2 AB
ns.a 300 A 192.0.2.1
spare.a 300 A 192.0.2.2
b 300 NS ns.a
c.d 300 NS ns.other.
e 300 TYPE61440 \# 8 00010004C0000201
`
	origin := dnsname.MustParse("example.")
	read := func(text string) zone.Tree {
		builder, parser := zone.NewBuilder(origin), dns.NewZoneParser(strings.NewReader(text), "example.", "")
		for record, ok := parser.Next(); ok; record, ok = parser.Next() {
			if err := builder.AddRecord(record); err != nil {
				t.Fatal(err)
			}
		}
		if err := parser.Err(); err != nil {
			t.Fatal(err)
		}
		return builder.Snapshot().Names()
	}
	for _, test := range []struct{ name, old, next, want string }{
		{"TTLs", " 300 ", " 900 ", ""},
		{"case", "NS ns.other.", "NS NS.Other.", ""},
		{"another DS", "DS 1", "DS 2", ""},
		{"spare glue", "192.0.2.2", "192.0.2.9", ""},
		{"the apex", "@ 300 NS ns", "@ 300 NS ns.other.", ""},
		{"a new delegation", "@ 300", "f 300 NS ns.other.\n@ 300", ""},
		{"no DS", "a 300 DS 1 13 2 AB", "", "a unsigned"},
		{"own glue, but not a sibling's", "192.0.2.1", "192.0.2.9", "a moved"},
		{"more glue", "spare.a", "ns.a", "a moved"},
		{"NS", "b 300 NS ns.a", "b 300 NS ns.other.", "b moved"},
		{"DELEG", "C0000201", "C0000202", "e moved"},
		{"DELEG beside NS", "e 300", "b 300", "b moved e removed"},
		{"removal", "b 300 NS ns.a", "", "b removed"},
		{"a cut above", "@ 300", "d 300 NS ns.other.\n@ 300", "c removed"},
		{"a DNAME above", "@ 300", "d 300 DNAME other.\n@ 300", "c removed"},
	} {
		var got []string
		for _, event := range Events(origin, read(base), read(strings.ReplaceAll(base, test.old, test.next))) {
			for what, happened := range map[string]bool{"removed": event.Removed, "moved": event.Moved, "unsigned": event.DSRemoved} {
				if happened {
					got = append(got, fmt.Sprint(event.Child.Label(), " ", what))
				}
			}
		}
		if text := strings.Join(got, " "); text != test.want {
			t.Errorf("%s: got %q, want %q", test.name, text, test.want)
		}
	}
}
