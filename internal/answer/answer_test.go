package answer

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

func rootZone(t *testing.T, text string) *zone.Snapshot {
	t.Helper()
	builder := zone.NewBuilder(dnsname.Root)
	text = strings.ReplaceAll(text, " SIGNED", " 13 1 300 20260101000000 20250101000000 1 . AA==")
	parser := dns.NewZoneParser(strings.NewReader("$TTL 300\n. SOA a. b. 1 2 3 4 60\n"+text+"\n"), ".", "")
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		if err := builder.AddRecord(record); err != nil {
			t.Fatal(err)
		}
	}
	if err := parser.Err(); err != nil {
		t.Fatal(err)
	}
	return builder.Snapshot()
}

// check asks "NAME TYPE FLAG..." and compares "RCODE FLAG...|answer|authority|additional".
// A section gives each owner once, and +TYPE is a signature.
func check(t *testing.T, view zone.View, cases map[string]string) {
	t.Helper()
	for question, want := range cases {
		words := strings.Fields(question)
		request := new(dns.Msg).SetQuestion(words[0], dns.StringToType[words[1]]).SetEdns0(1232, strings.Contains(question, " do"))
		rr.SetDE(request.IsEdns0(), strings.Contains(question, " de"))
		query, _ := QueryOf(request, strings.Contains(question, " tcp"))
		query.Draft09 = strings.Contains(question, " 09")
		reply := Lookup(view, query).Reply(request, query, 1232)
		got := dns.RcodeToString[reply.Rcode]
		if reply.Authoritative {
			got += " aa"
		}
		for _, option := range reply.IsEdns0().Option {
			got += fmt.Sprint(" ede", option.(*dns.EDNS0_EDE).InfoCode)
		}
		for _, section := range [][]dns.RR{reply.Answer, reply.Ns, reply.Extra[:len(reply.Extra)-1]} {
			var parts []string
			for i, record := range section {
				if i == 0 || section[i-1].Header().Name != record.Header().Name {
					parts = append(parts, record.Header().Name)
				}
				if signature, ok := record.(*dns.RRSIG); ok {
					parts = append(parts, "+"+dns.Type(signature.TypeCovered).String())
				} else {
					parts = append(parts, dns.Type(record.Header().Rrtype).String())
				}
			}
			got += "|" + strings.Join(parts, " ")
		}
		if got != want || rr.DE(reply) != query.DE {
			t.Errorf("%s:\nwant %s\n got %s (DE %v)", question, want, got, rr.DE(reply))
		}
	}
}

func TestSignedCuts(t *testing.T) {
	view := rootZone(t, `. RRSIG SOA SIGNED
. NSEC example. SOA RRSIG NSEC
. RRSIG NSEC SIGNED
example. DELEG server-ipv4=192.0.2.1 server-ipv6=2001:db8::1
example. DELEG server-name=ns2.example.net.,ns3.example.org.
example. RRSIG DELEG SIGNED
example. NS ns1.example.
example. NS ns2.example.net.
example. NS ns3.example.org.
example. DS 44444 13 2 ABCDEF
example. RRSIG DS SIGNED
example. NSEC test. NS DS RRSIG NSEC DELEG
example. RRSIG NSEC SIGNED
ns1.example. A 192.0.2.1
ns1.example. AAAA 2001:db8::1
test. DELEG server-ipv6=3fff::33
test. DELEG include-delegparam=Acfg.example.org.,cname.example.org.
test. DELEG include-delegparam=config2.example.net.
test. RRSIG DELEG SIGNED
test. NSEC . RRSIG NSEC DELEG
test. RRSIG NSEC SIGNED
test. TXT occluded
a.test. A 192.0.2.1`)
	const legacy = "NOERROR||example. NS NS NS|ns1.example. A AAAA"
	check(t, view, map[string]string{
		// deleg-09 appendix A.4, in its order
		"foo.example. MX":          legacy,
		"foo.test. MX":             "NXDOMAIN aa ede34||. SOA|",
		"a.test. A":                "NXDOMAIN aa ede34||. SOA|",
		"foo.example. MX do":       "NOERROR||example. NS NS NS DS +DS|ns1.example. A AAAA",
		"foo.test. MX do":          "NXDOMAIN aa ede34||. SOA +SOA test. NSEC +NSEC|",
		"a.test. A do":             "NXDOMAIN aa ede34||. SOA +SOA test. NSEC +NSEC|",
		"foo.example. MX de":       "NOERROR||example. DELEG DELEG|",
		"foo.test. MX de":          "NOERROR||test. DELEG DELEG DELEG|",
		"foo.example. MX do de 09": "NOERROR||example. DELEG DELEG +DELEG DS +DS|",
		"foo.test. MX do de 09":    "NOERROR||test. DELEG DELEG DELEG +DELEG NSEC +NSEC|",

		"foo.example. MX do de": "NOERROR||example. DELEG DELEG +DELEG DS +DS NSEC +NSEC|",
		"example. DELEG":        legacy,
		"example. ANY":          legacy,
		"example. RRSIG":        legacy,
		"example. NS de":        "NOERROR||example. DELEG DELEG|",
		"example. ANY de":       "NOERROR||example. DELEG DELEG|",
		"example. DELEG de do":  "NOERROR aa|example. DELEG DELEG +DELEG||",
		"example. DS":           "NOERROR aa|example. DS||",
		"test. DS de do":        "NOERROR aa||. SOA +SOA test. NSEC +NSEC|",
		"test. DELEG":           "NOERROR aa ede34|test. DELEG DELEG DELEG||",
		"test. ANY":             "NOERROR aa ede34|test. DELEG DELEG DELEG||",
		"test. RRSIG":           "NOERROR aa ede34|test. +NSEC +DELEG||",
		"test. TXT":             "NOERROR aa ede34||. SOA|",
	})
}

func TestWildcardsAndAliases(t *testing.T) {
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	view := rootZone(t, `*.w. TXT wild
*.w. A 192.0.2.1
a.ent.w. A 192.0.2.1
new.w. DELEG server-ipv4=192.0.2.1
*.new.w. TXT occluded
*.cuts. NS ns.other.
loop. CNAME pool.
pool. CNAME loop.
tonew. CNAME x.new.w.
mail. MX 1 a.ent.w.
sibling. NS a.ent.w.
d. DNAME w.
grow. DNAME `+long)
	check(t, view, map[string]string{
		"q.r.w. TXT":       "NOERROR aa|q.r.w. TXT||",
		"q.w. MX":          "NOERROR aa||. SOA|",
		"q.w. ANY":         "NOERROR aa|q.w. A||",
		"q.w. ANY tcp":     "NOERROR aa|q.w. A TXT||",
		"ent.w. TXT":       "NOERROR aa||. SOA|",
		"q.ent.w. TXT":     "NXDOMAIN aa||. SOA|",
		"q.new.w. TXT":     "NXDOMAIN aa ede34||. SOA|",
		"q.cuts. A":        "NOERROR aa||. SOA|",
		"loop. A":          "NOERROR aa|loop. CNAME pool. CNAME||",
		"tonew. A":         "NXDOMAIN aa ede34|tonew. CNAME|. SOA|",
		"tonew. A de":      "NOERROR aa|tonew. CNAME|new.w. DELEG|",
		"tonew. CNAME":     "NOERROR aa|tonew. CNAME||",
		"mail. MX":         "NOERROR aa|mail. MX||a.ent.w. A",
		"sibling. A de do": "NOERROR||sibling. NS|a.ent.w. A",
		"d. TXT":           "NOERROR aa||. SOA|",
		"q.d. TXT":         "NOERROR aa|d. DNAME q.d. CNAME q.w. TXT||",
		"new.d. A de":      "NOERROR aa|d. DNAME new.d. CNAME|new.w. DELEG|",
		long + "grow. A":   "YXDOMAIN aa|grow. DNAME||",
	})
}
