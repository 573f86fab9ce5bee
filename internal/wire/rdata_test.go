package wire

import (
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
