package childside

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/rr"
)

func TestRoutes(t *testing.T) {
	target := dnsname.MustParse("t.example.")
	offer := discover.Offer{Endpoints: []discover.Endpoint{
		{Type: dns.TypeANY, Scheme: rr.SchemeUpdate, Target: target},
		{Type: dns.TypeCDS, Scheme: rr.SchemeNotify, Target: target, Details: discover.Details{Bootstrap: []string{"at-ns"}}},
		{Type: dns.TypeCDS, Scheme: rr.SchemeScanner},
		{Type: dns.TypeCSYNC, Scheme: rr.SchemeScanner, Target: target},
	}}
	for _, test := range []struct {
		part drift.Part
		can  ability
		want string
	}{
		{drift.PartDS, ability{secure: true, cds: true}, "[update notify]"},
		{drift.PartDS, ability{secure: true}, "[update]"},
		{drift.PartDS, ability{cds: true}, "[update]"},
		{drift.PartDS, ability{cds: true, outside: true}, "[update notify]"},
		{drift.PartServers, ability{secure: true, csync: true}, "[update scanner]"},
		{drift.PartServers, ability{csync: true}, "[update]"},
		{drift.PartServers, ability{secure: true}, "[update]"},
		{drift.PartServers, ability{secure: true, csync: true, deleg: true}, "[update]"},
	} {
		usable, unusable := routes(offer, test.part, test.can, Ways)
		var ways []Way
		for _, r := range usable {
			ways = append(ways, r.Way)
		}
		if fmt.Sprint(ways) != test.want || (unusable == "") != (len(ways) > 1) {
			t.Errorf("%s with %+v: got %v, %q", test.part, test.can, ways, unusable)
		}
	}
}

func TestChooseMethod(t *testing.T) {
	all := strings.Fields("manual unsigned at-ns at-apex")
	for _, test := range []struct {
		advertised []string
		facts      keyFacts
		want       Method
	}{
		{all, keyFacts{secure: true, outside: true, inZone: true, shown: true, signalled: true}, AtApex},
		{nil, keyFacts{secure: true, inZone: true, shown: true}, AtApex},
		{all[1:3], keyFacts{secure: true, outside: true, inZone: true, shown: true, signalled: true}, ""},
		{all, keyFacts{outside: true, inZone: true, shown: true, signalled: true}, AtNS},
		{all, keyFacts{outside: true, inZone: true, shown: true}, Unsigned},
		{all[2:], keyFacts{outside: true, inZone: true, shown: true}, ""},
		{all, keyFacts{inZone: true}, ""},
		{all, keyFacts{secure: true}, Manual},
		{[]string{}, keyFacts{secure: true, inZone: true, shown: true}, ""},
	} {
		if got := chooseMethod(test.advertised, test.facts); got != test.want {
			t.Errorf("%v with %+v: got %q, want %q", test.advertised, test.facts, got, test.want)
		}
	}
}

func TestParseReport(t *testing.T) {
	for name, want := range map[string]string{
		"_er.59.c.example.6._er.ns.test.":     "c.example. CDS 6",
		"_er.62.a._er.b.18._er.ns.test.":      "a._er.b. CSYNC 18",
		"_er.1.c.example.6._er.ns.test.":      "",
		"_er.59.c.example.65536._er.ns.test.": "",
		"_er.59.6._er.ns.test.":               "",
		"x.59.c.example.6._er.ns.test.":       "",
	} {
		got := ""
		if child, report, ok := ParseReport(dnsname.MustParse(name), dnsname.MustParse("ns.test.")); ok {
			got = fmt.Sprintf("%s %s %d", child, report.Type, report.EDE)
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}
