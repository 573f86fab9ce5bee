package zonecheck_test

import (
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/internal/zoneload"
)

func load(t *testing.T, records string) zonecheck.Report {
	t.Helper()
	text := strings.NewReplacer("; ", "\n", " SIGNED", " 13 1 300 20260101000000 20250101000000 1 . AA==", "IP", "server-ipv4=192.0.2.1").Replace(records)
	path := testbed.WriteFile(t, t.TempDir(), "db", "@ 300 SOA a b 1 2 3 4 5\n"+text)
	loaded, err := zoneload.Load(path, dnsname.MustParse("example."), zoneload.Options{Limit: 2})
	if err != nil {
		t.Fatal(err)
	}
	return loaded.Report
}

func TestFindings(t *testing.T) {
	const signed = "@ RRSIG SOA SIGNED; a DELEG IP; "
	const adt, sig, nsec = "@ DNSKEY 259 3 13 AA==; ", "a RRSIG DELEG SIGNED; ", "a NSEC @ DELEG; "
	for severity, cases := range map[zonecheck.Severity]map[string]string{
		zonecheck.Warning: {
			"a DELEG IP; a DS 1 13 9 00; x.a A 192.0.2.1": "",
			signed + adt + sig + nsec:                     "",
			signed + sig + nsec:                           "no key with the ADT flag",
			"a DELEG IP server-name=ns":                   "db:2: a.example. DELEG",
			"a DELEG include-delegparam=p.a":              "inside the delegated domain",
			"a DELEG mandatory=key65534 IP":               "will ignore",
			"a DELEG":                                     "names no server",
			"a DELEG IP; a DELEGPARAM IP":                 "db:3: a.example. DELEGPARAM",
			"a DELEG IP; x.a TXT x":                       "occluded by a.example.",
			"a DNAME b; x.a TXT x":                        "occluded by a.example.",
			"a NS b; a TXT x":                             "occluded by the delegation",
			"a NS ns.a":                                   "no glue",
			"a DS 1 13 9 00":                              "no delegation",
			"* NS b":                                      "wildcard",
			"other. TXT x":                                "outside the zone",
			"a 1 TXT x; a 2 TXT y":                        "the lower is used",
			"a DSYNC CDS 1 53 x; a DSYNC CDS 1 54 y":      "more than one",
		},
		zonecheck.Error: {
			"@ DELEG IP":           "not at the apex",
			"* DELEG IP":           "wildcard",
			"@ DS 1 13 9 00":       "not at the apex",
			"a CNAME b; a TXT x":   "no other data",
			"a CNAME b; a CNAME c": "only one",
			"@ SOA a b 2 2 3 4 5":  "only one",
		},
		zonecheck.Bogus: {
			signed + adt + nsec:                        "no signature",
			signed + adt + sig:                         "no NSEC lists it",
			signed + adt + sig + nsec + "x.a NSEC @ A": "runs below the DELEG cut",
		},
	} {
		for records, want := range cases {
			report := load(t, records)
			err := report.Err(severity)
			if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) || report.Count(severity+1) > 0 {
				t.Errorf("%s: want %s %q, got %v", records, severity, want, report.Findings)
			}
		}
	}
}

func TestWarningsDoNotCrowdOutAnError(t *testing.T) {
	report := load(t, "$GENERATE 1-5 a$ NS ns.a$; z CNAME a; z CNAME b")
	if report.Omitted != 3 || report.Err(zonecheck.Error) == nil {
		t.Errorf("got %+v", report)
	}
}
