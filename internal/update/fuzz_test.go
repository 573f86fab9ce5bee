package update

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// FuzzRequest wants whatever passes to be what miekg/dns read, and to change the child's delegation alone.
func FuzzRequest(f *testing.F) {
	origin, child := dnsname.MustParse("example."), dnsname.MustParse("child.example.")
	for _, line := range []string{
		"child.example. 300 NS NS.child.example.", "ns.child.example. 300 AAAA ::1", "child.example. 300 DS 1 15 2 00ff", `child.example. 300 DELEG \# 0`,
		"child.example. 300 KEY 512 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=",
	} {
		message := new(dns.Msg).SetUpdate("example.")
		for _, add := range []func([]dns.RR){message.RemoveRRset, message.Insert, message.Remove, message.Used} {
			record, err := dns.NewRR(line)
			if err != nil {
				f.Fatal(err)
			}
			add([]dns.RR{record})
			packed, err := message.Pack()
			if err != nil {
				f.Fatal(err)
			}
			f.Add(packed)
		}
	}
	f.Fuzz(func(t *testing.T, packed []byte) {
		var message dns.Msg
		if message.Unpack(packed) != nil {
			return
		}
		request, err := Parse(&message, origin)
		if err != nil {
			if !errors.As(err, new(*delegation.Refusal)) {
				t.Fatalf("%v is no refusal", err)
			}
			return
		}
		records, lines := slices.Concat(request.Prerequisites, request.Updates), slices.Concat(message.Answer, message.Ns)
		if len(records) > MaxRecords || len(records) != len(lines) {
			t.Fatalf("%d records of %d", len(records), len(lines))
		}
		for i, record := range records {
			header := lines[i].Header()
			if !record.Name.Within(origin) || !strings.EqualFold(record.Name.String(), header.Name) || record.Type != header.Rrtype || record.Class != header.Class {
				t.Fatalf("%v reads as %+v", lines[i], record)
			}
		}
		if edits, err := request.KeyEdits(child); err == nil {
			for i, edit := range edits {
				if record := request.Updates[i]; record.Name != child || edit.Add && (edit.Key.Rdata() != record.Rdata || edit.Key.Check() != nil) {
					t.Fatalf("%+v gives the edit %+v", record, edit)
				}
			}
		}
		if request.CheckScope(child) != nil {
			return
		}
		after := request.Apply(delegation.New(child))
		for _, name := range after.Names() {
			for set := range after.Node(name).Sets() {
				if !delegation.Holds(child, name, set.Type) {
					t.Fatalf("it leaves %s %s", name, set.Kind)
				}
			}
		}
		if again := request.Apply(after); !slices.Equal(again.Names(), after.Names()) || !again.NS().SameRecords(after.NS()) || !again.DS().SameRecords(after.DS()) {
			t.Fatalf("a repeat turns %v into %v", after.Records(), again.Records())
		}
	})
}
