package wire

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestPackIsCanonical(t *testing.T) {
	for text, want := range map[string]string{
		"NS NS.Example.":                      "NS ns.example.",
		"SOA A.B. C.D. 1094795585 2 3 4 5":    "SOA a.b. c.d. 1094795585 2 3 4 5",
		"MX 16705 Mail.":                      "MX 16705 mail.",
		`NAPTR 1 2 "U" "E2U" "!A!" Replaced.`: `NAPTR 1 2 "U" "E2U" "!A!" replaced.`,
		"NSEC Next.Example. A":                "NSEC Next.Example. A",
		`TXT "Kept"`:                          `TXT "Kept"`,
	} {
		record, err := dns.NewRR("x. 60 " + text)
		if err != nil {
			t.Fatal(err)
		}
		rdata, err := Pack(record)
		if err != nil {
			t.Fatal(err)
		}
		got, err := Unpack("x.", record.Header().Rrtype, 60, rdata)
		wanted, _ := dns.NewRR("x. 60 " + want)
		if err != nil || got.String() != wanted.String() {
			t.Errorf("%s became %v (%v)", text, got, err)
		}
	}
}

func TestRawTextSurvives(t *testing.T) {
	for rrtype, head := range map[uint16]string{dns.TypeCAA: "\x00\x05issue", dns.TypeURI: "\x00\x01\x00\x02"} {
		for _, text := range []string{`a\b`, `\`, `\\`, `\065`, "\"\xc8", strings.Repeat(`\`, 600), strings.Repeat("x", 2000)} {
			rdata := Rdata(head + text)
			record, err := Unpack("x.", rrtype, 60, rdata)
			if err != nil {
				t.Fatal(err)
			}
			if again, err := Pack(record); err != nil || again != rdata {
				t.Errorf("%q became %q (%v)", rdata, again, err)
			}
			packed, err := (&dns.Msg{Answer: []dns.RR{record}}).Pack()
			var received dns.Msg
			if err != nil || received.Unpack(packed) != nil {
				t.Fatalf("%q does not pass through a message: %v", rdata, err)
			}
			if again, err := PackReceived(received.Answer[0]); err != nil || again != rdata {
				t.Errorf("%q was received as %q (%v)", rdata, again, err)
			}
		}
	}
}
