package delegation

import (
	"iter"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const digest = "87428fc522803d31065e7bce3cf03fe475096631e5e07bbd7a0fde60c4cf25c7"

// The delegation "odd" was written by hand, and breaks several rules already.
var testZone = []string{
	"@ NS ns.nic", "nic NS ns.test.", "ns.nic A 127.0.0.1", "host A 127.0.0.2",
	"a NS ns1.a", "a NS ns.b", "ns1.a A 127.0.0.3", "b NS ns.test.", "ns.b A 127.0.0.4",
	"odd 5 NS bare.odd", "odd 5 NS ns.test.", "odd DS 1 5 1 " + digest[:40], "left.odd A 127.0.0.5",
	"new DELEG server-ipv4=127.0.0.6", "sub.a NS ns.test.", "moved DNAME test.", "x.moved NS ns.test.",
}

type snapshotZone struct{ *zone.Snapshot }

func (z snapshotZone) Subtree(name dnsname.Name) iter.Seq[zone.Node] { return z.Names().Subtree(name) }

func (z snapshotZone) References(host dnsname.Name) int {
	count := 0
	for node := range z.Names().All() {
		if node.Set(dns.TypeNS).HasHost(host) && (node.Name() == z.Origin() || !host.Within(node.Name())) {
			count++
		}
	}
	return count
}

func parseRecord(t *testing.T, line string) dns.RR {
	t.Helper()
	parser := dns.NewZoneParser(strings.NewReader(line+"\n"), "example.", "")
	parser.SetDefaultTTL(300)
	record, ok := parser.Next()
	if !ok {
		t.Fatal(line, parser.Err())
	}
	return record
}

func loadTestZone(t *testing.T) snapshotZone {
	t.Helper()
	builder := zone.NewBuilder(dnsname.MustParse("example."))
	for _, line := range testZone {
		if err := builder.AddRecord(parseRecord(t, line)); err != nil {
			t.Fatal(err)
		}
	}
	return snapshotZone{builder.Snapshot()}
}

func TestOnlyVisibleCutsAreDelegations(t *testing.T) {
	z := loadTestZone(t)
	for name, want := range map[string]bool{
		"a.example.": true, "new.example.": true, "example.": false, "host.example.": false,
		"sub.a.example.": false, "x.moved.example.": false, "a.test.": false, "none.example.": false,
	} {
		if _, err := Read(z, dnsname.MustParse(name)); (err == nil) != want {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestLocalRules(t *testing.T) {
	z := loadTestZone(t)
	policy := Policy{MinNS: 2, MaxNS: 3, MaxDS: 1, MaxDELEG: 1, MaxGlue: 2, MinTTL: 60, MaxTTL: 3600}
	for _, c := range []struct{ child, edits, want string }{
		{"a", "", "no change"},
		{"a", "+a NS host", "+a. NS host."},
		{"a", "+a NS host; +a NS c.test.", "refused: would have 4 NS records, and may have 3 (the parent's option nameservers)"},
		{"a", "+a DS 1 13 2 " + digest + "; +a DS 2 13 2 " + digest, "refused: may have 1 (the parent's option max_ds)"},
		{"new", "+new DELEG server-ipv4=127.0.0.7", "refused: may have 1 (the parent's option max_deleg)"},
		{"a", "+a DELEG server-ipv4=127.0.0.7 key999=" + strings.Repeat("x", maxDELEGSize), "refused: octets, and may have 1024"},
		{"a", "-a NS ns1.a", "refused: needs 2 (the parent's option nameservers)"},
		{"a", "+a NS ns.test.; -a NS ns1.a", "-a. NS ns1.a.; +a. NS ns.test.; -ns1.a. A 127.0.0.3"},
		{"a", "+a NS ns.test.; -a NS ns.b", "-a. NS ns.b.; +a. NS ns.test.; -ns.b. A 127.0.0.4"},
		{"a", "+a NS a; +a AAAA ::1", "+a. NS a.; +a. AAAA ::1"},
		{"a", "+ns1.a AAAA ::1; +ns1.a AAAA ::2", "refused: would have 3 addresses, and may have 2 (the parent's option max_glue)"},
		{"a", "+ns1.a AAAA ff02::1", "refused: cannot be the address"},
		{"a", "+a 3601 NS ns.b", "refused: TTL is 3601, and must be from 60 to 3600 (the parent's option ttl)"},
		{"a", "+a 3600 NS ns.b", "TTL 3600 for a. NS"},
		{"a", "+a NS -a.test.", "refused: not a host name"},
		{"a", "+a NS .", "refused: not a host name"},
		{"a", "+a DS 1 13 1 " + digest[:40], "refused: digest type 1"},
		{"a", "+a DS 1 200 2 " + digest, "refused: algorithm 200"},
		{"a", "+a DELEG include-delegparam=p.a.example.", "refused: inside the delegated domain"},
		// Glue that others need stays, and can be kept up to date.
		{"b", "+b NS host", "+b. NS host."},
		{"b", "+ns.b AAAA ::1", "+ns.b. AAAA ::1"},
		{"nic", "+nic NS host", "+nic. NS host."},
		// Old faults do not block a change, and can be mended.
		{"odd", "-odd DS 1 5 1 " + digest[:40] + "; +odd DS 1 13 2 " + digest, "+odd. DS 1 13 2 " + strings.ToUpper(digest) + "; -left.odd. A 127.0.0.5"},
		{"odd", "-odd NS bare.odd; +odd 5 NS host", "-odd. NS bare.odd.; +odd. NS host.; -left.odd. A 127.0.0.5"},
		{"odd", "", "no change"},
		{"new", "-new DELEG server-ipv4=127.0.0.6", "refused: without a name server"},
		{"new", "+new DS 1 15 2 " + digest, "+new. DS 1 15 2"},
	} {
		before, err := Read(z, dnsname.MustParse(c.child+".example."))
		if err != nil {
			t.Fatal(err)
		}
		after := before
		for edit := range strings.SplitSeq(c.edits, "; ") {
			if edit == "" {
				continue
			}
			record := parseRecord(t, edit[1:])
			name, header := dnsname.MustParse(record.Header().Name), record.Header()
			rdata, _ := wire.Pack(record)
			set := after.Node(name).Set(header.Rrtype).Without(rdata)
			if edit[0] == '+' {
				set = set.With(rdata).WithTTL(header.Ttl)
			}
			after = after.With(name, set)
		}
		change, err := policy.Check(z, before, after)
		got := strings.NewReplacer("example.", "", " 300 IN", "", " 5 IN", "").Replace(change.String())
		reason, refused := strings.CutPrefix(c.want, "refused: ")
		switch {
		case refused && (err == nil || !strings.Contains(err.Error(), reason)):
			t.Errorf("%q: got %v, want a refusal with %q", c.edits, err, reason)
		case !refused && (err != nil || !strings.Contains(got, c.want) || !strings.Contains(c.want, "DS") && got != c.want):
			t.Errorf("%q: got %q (%v), want %q", c.edits, got, err, c.want)
		}
	}
}
