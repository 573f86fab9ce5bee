package rr_test

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

var dsyncVectors = []struct{ text, printed, wire string }{
	{"CDS NOTIFY 5359 Scan.net.", "CDS NOTIFY 5359 Scan.net.", "003b0114ef045363616e036e657400"},
	{"any update 53 u", "ANY UPDATE 53 u.p.", "00ff0200350175017000"},
	{"62 3 0 .", "CSYNC SCANNER 0 .", "003e03000000"},
	{"TYPE0 200 1 @", "TYPE0 200 1 p.", "0000c80001017000"},
	{`\# 6 f000 00 0000 00`, "DELEG 0 0 .", "f00000000000"},
}

func TestDSYNCVectors(t *testing.T) {
	for _, v := range dsyncVectors {
		d, err := rr.ParseDSYNC(v.text, "p.")
		if err != nil || d.String() != v.printed || wireOf(t, d) != v.wire {
			t.Fatalf("%s reads as %v, %v", v.text, d, err)
		}
		record, err := dns.NewRR(dns.Copy(rr.NewDSYNC("a.", 1, *d)).String())
		if again, ok := rr.AsDSYNC(record); !ok || *again != *d {
			t.Errorf("miekg/dns reads %s as %v, %v", d, again, err)
		}
	}
}

func TestDSYNCErrors(t *testing.T) {
	for text, want := range map[string]string{
		"":                    "4 fields",
		"CDS 1 53 a. b.":      "4 fields",
		"NOPE 1 53 a.":        "unknown record type",
		"CDS 256 53 a.":       "scheme",
		"CDS 1 65536 a.":      "port",
		"CDS 1 53 a":          "is relative",
		`CDS 1 53 "a."`:       "quoted",
		`\# 0`:                "cut short",
		`\# 7 003b010035c00c`: "compressed",
		`\# 7 003b0100350000`: "after the target",
	} {
		if _, err := rr.ParseDSYNC(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestDSYNCWithoutRdataStaysEmpty(t *testing.T) {
	record, _, err := dns.UnpackRRWithHeader(dns.RR_Header{Name: ".", Rrtype: rr.TypeDSYNC, Class: dns.ClassANY}, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, ok := rr.AsDSYNC(record); ok || dns.Len(record) != 11 {
		t.Errorf("an RRset delete became %s", record)
	}
}

func FuzzDSYNC(f *testing.F) {
	for _, v := range dsyncVectors {
		wire, _ := hex.DecodeString(v.wire)
		f.Add(wire)
		f.Add([]byte(v.text))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		d, err := rr.ParseDSYNC(string(input), "p.")
		if err != nil {
			d = new(rr.DSYNC)
			if _, err := d.Unpack(input); err != nil {
				return
			}
			if got := wireOf(t, d); got != hex.EncodeToString(input) {
				t.Fatalf("%x packs to %s", input, got)
			}
		}
		if again, err := rr.ParseDSYNC(d.String(), ""); err != nil || *again != *d {
			t.Fatalf("%s reads as %v, %v", d, again, err)
		}
	})
}
