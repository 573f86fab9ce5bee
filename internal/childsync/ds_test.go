package childsync

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/signalling"
	"github.com/zonecut/zonecut/internal/validate"
)

var policy = DSPolicy{Digest: dns.SHA256, FirstTTL: 300, Delete: true}

func keyViews(present delegation.Delegation, servers []server) []KeyView {
	var views []KeyView
	for i, s := range servers {
		views = append(views, must(ReadKeys(fmt.Sprint("ns", i+1), present, s.ask)))
	}
	return views
}

func TestDecideDS(t *testing.T) {
	const del, delKey = "CDS 0 0 0 00", "CDNSKEY 0 3 0 AA=="
	forged := func(fill string) string { return "CDS A; CDS 7 13 2 " + strings.Repeat(fill, 64) }
	both := func(records string) []server { return []server{{records: records, published: "ABZ", ksk: "AB"}} }
	for _, c := range []struct {
		name, present string
		servers       []server
		finding       Finding
		want          string
	}{
		{"nothing published", "DS A", having("", ""), Unchanged, "no CDS"},
		{"what is there", "DS A", having("CDS A; CDNSKEY A"), Unchanged, "asks for"},
		{"a rollover", "DS A", both("CDS B; CDNSKEY B"), Change, "DS B"},
		{"CDS alone", "DS A", both("CDS B"), Change, "DS B"},
		{"CDNSKEY alone", "DS A", both("CDNSKEY B"), Change, "DS B"},
		{"a key that is not published yet", "DS A", having("CDS A; CDS C"), Change, "DS A; DS C"},
		{"the TTL is the parent's", "DS A", having("CDS A; @ 5 CDS 7 13 2 " + strings.Repeat("1", 64)), Change, "DS A; DS 7 13 2 " + strings.Repeat("1", 64)},

		{"signed by the ZSK alone", "DS A", []server{{records: "CDS A; CDS B", cds: "Z"}}, Refused, "ZSK's signature is not enough"},
		{"CDNSKEY by the ZSK alone", "DS A", []server{{records: "CDNSKEY A; CDNSKEY B", cds: "Z"}}, Refused, "ZSK's signature"},
		{"by the ZSK at one server", "DS A", []server{{records: "CDS A; CDS B"}, {records: "CDS A; CDS B", cds: "Z"}}, Refused, "at ns2"},
		{"by both keys", "DS A", []server{{records: "CDS A; CDS B", cds: "ZA"}}, Change, "DS A; DS B"},
		{"by the new KSK alone", "DS A", []server{{records: "CDS B", published: "ABZ", ksk: "AB", cds: "B"}}, Refused, "no key that the present DS set names"},
		{"by a key in the DS set only", "DS A; DS B", []server{{records: "CDS A", cds: "B"}}, Refused, "do not validate"},
		{"by a stranger's keys", "DS A", []server{{records: "CDS B", published: "BZ", ksk: "B"}}, Refused, "do not validate"},
		{"not signed", "DS A", []server{{records: "CDS A; CDS B", edit: stripping(dns.TypeCDS)}}, Refused, "no signature"},
		{"an unproven absence", "DS A", []server{{records: "CDS A; CDS B", edit: stripping(dns.TypeCDNSKEY)}}, Refused, "do not validate"},
		{"expired", "DS A", []server{{records: "CDS A; CDS B", age: 11 * 24 * time.Hour}}, Refused, "expired"},
		{"a DS that nobody can use", "DS 1 200 2 " + strings.Repeat("1", 64), having("CDS A"), Refused, "cannot be authenticated"},

		{"only a key that is not published", "DS A", having("CDS B"), Refused, "would break"},
		{"only a key that does not sign", "DS A", []server{{records: "CDS B", published: "ABZ"}}, Refused, "would break"},
		{"it would break one server", "DS A", append(both("CDS B"), server{records: "CDS B"}), Refused, "at ns2"},
		{"an algorithm that does not sign", "DS A", []server{{records: "CDS A; CDS E", published: "AEZ"}}, Refused, "algorithm 15"},
		{"an algorithm that signs", "DS A", []server{{records: "CDS A; CDS E", published: "AEZ", ksk: "AE"}}, Change, "DS A; DS E"},
		{"a digest type that validates nothing", "DS A", having("CDS A; CDS B 4"), Refused, "digest type 4"},

		{"deletion", "DS A", having(del, del), Change, ""},
		{"deletion by CDNSKEY", "DS A", having(delKey), Change, ""},
		{"deletion by both", "DS A", having(del + ";" + delKey), Change, ""},
		{"deletion by the ZSK", "DS A", []server{{records: del, cds: "Z"}}, Refused, "ZSK's signature"},
		{"deletion that is not alone", "DS A", having(del + "; CDS A"), Refused, "stand alone"},
		{"algorithm 0 otherwise", "DS A", having("CDS 1 0 2 00"), Refused, "malformed"},
		{"deletion beside a CDNSKEY", "DS A", having(del + "; CDNSKEY A"), Inconsistent, "same keys"},
		{"deletion beside NODATA", "DS A", having(del, ""), Inconsistent, "neither"},
		{"deletion beside an update", "DS A", having(del, "CDS A; CDS B"), Inconsistent, "same keys"},
		{"an update beside deletion", "DS A", having("CDS A; CDS B", del), Inconsistent, "same keys"},
		{"deletion of nothing", "", having(del), Unchanged, ""},

		{"servers agree, in any order", "DS A", having("CDS A; CDS B", "CDS B; CDS A"), Change, "DS A; DS B"},
		{"servers disagree", "DS A", having("CDS A; CDS B", "CDS A; CDS C"), Inconsistent, "ns1 and ns2"},
		{"one server is behind", "DS A", having("CDS A; CDS B", "CDS A"), Inconsistent, "ns1 and ns2"},
		{"one server has none", "DS A", having("", "CDS A; CDS B"), Inconsistent, "neither"},
		{"one server lacks a type", "DS A", having("CDS A; CDS B; CDNSKEY A; CDNSKEY B", "CDS A; CDS B"), Inconsistent, "CDS and CDNSKEY"},
		{"the types disagree", "DS A", having("CDS A; CDS B; CDNSKEY A"), Inconsistent, "CDS and the CDNSKEY"},
		{"other keys behind one tag", "DS A", having(forged("1"), forged("2")), Inconsistent, "same keys"},
		{"digest types differ", "DS A", having("CDS A; CDS B; CDS A 4; CDS B 4", "CDS A; CDS B"), Change, "DS A; DS B"},
		{"no digest type is shared", "DS A", append(both("CDS B 4"), both("CDS B")...), Change, "DS B"},
		{"the child's digest type", "DS A", having("CDS A 4"), Change, "DS A 4"},
		{"SHA-1 is left out", "DS A 1", having("CDS A 1; CDS A"), Change, "DS A"},
		{"SHA-1 of a known key", "DS A", both("CDS B 1"), Change, "DS B"},
		{"SHA-1 of an unknown key", "DS A", having("CDS A; CDS B 1"), Refused, "no SHA-256"},
		{"CDNSKEY keeps the digest type", "DS A 4", having("CDNSKEY A"), Unchanged, ""},
		{"a revoked CDNSKEY", "DS A", having("CDNSKEY A; CDNSKEY 385 3 13 AAAA"), Refused, "revoked"},
		{"a short digest", "DS A", having("CDS A; CDS 7 13 2 00"), Refused, "not taken"},

		{"a first set that would work", "", having("CDS A", "CDS A"), Change, "DS A"},
		{"a first set that would not", "", having("CDS B"), Refused, "would break"},
		{"a first set that is not signed", "", []server{{records: "CDS A", edit: stripping(dns.TypeCDS)}}, Refused, "no signature"},
		{"a first set at one server", "", having("CDS A", ""), Inconsistent, "neither"},
	} {
		t.Run(c.name, func(t *testing.T) {
			present := delegationOf(c.present)
			verdict, _ := DecideDS(present, keyViews(present, c.servers), KeyMark{}, policy, now)
			wantVerdict(t, verdict, c.finding, c.want)
		})
	}
}

func TestDSPolicy(t *testing.T) {
	present, strict := delegationOf("DS A"), DSPolicy{Digest: dns.SHA384, TTL: 60}
	verdict, _ := DecideDS(present, keyViews(present, having("CDS 0 0 0 00")), KeyMark{}, strict, now)
	wantVerdict(t, verdict, Refused, "does not remove")
	verdict, _ = DecideDS(present, keyViews(present, having("CDNSKEY A; CDNSKEY B")), KeyMark{}, strict, now)
	if ds := verdict.After.DS(); ds != delegationOf("DS A 4; DS B 4").DS().WithTTL(60) {
		t.Errorf("got %v", verdict.After.Records())
	}
}

func TestAnOlderSetNeverOverwritesANewer(t *testing.T) {
	present, mark := delegationOf("DS A"), KeyMark{}
	for _, step := range []struct {
		records string
		hours   int
		finding Finding
		want    string
	}{
		{"CDS A", 5, Unchanged, ""},
		{"CDS A; CDS C", 6, Refused, "not newer"}, // older than a set that only confirmed
		{"CDS A; CDS B", 4, Change, "DS A; DS B"},
		{"CDS A", 5, Refused, "not newer"},
		{"CDS A; CDS C", 4, Change, "DS A; DS C"}, // a signer that keeps its inception
		{"CDS A; CDS B", 4, Refused, "not newer"},
		{"CDS A; CDS B", 3, Change, "DS A; DS B"},
		{"CDS 0 0 0 00", 2, Change, ""},
		{"CDS A; CDS B", 3, Refused, "not newer"},
		{"CDS A", 1, Change, "DS A"},
	} {
		var verdict Verdict
		verdict, mark = DecideDS(present, keyViews(present, []server{{records: step.records, age: time.Duration(step.hours) * time.Hour}}), mark, policy, now)
		if wantVerdict(t, verdict, step.finding, step.want); verdict.Finding == Change {
			present = verdict.After
		}
	}
}

func TestSignals(t *testing.T) {
	const apex, two = "CDS A; CDNSKEY A", "NS ns.one.test.; NS ns.two.test.; NS ns"
	long := "NS " + strings.Repeat(strings.Repeat("x", 56)+".", 4)
	for _, c := range []struct {
		name, present, second string // the first host always has the apex's records
		state                 validate.State
		finding               Finding
		want                  string
		contradicted          bool
	}{
		{"all vouch", two, apex, validate.Secure, Change, two + "; DS A", false},
		{"one is insecure", two, apex, validate.Insecure, Refused, "insecure", false},
		{"one fails", two, apex, validate.Bogus, Refused, "no authenticated signal", false},
		{"one has none", two, "", validate.Secure, Refused, "there is no", false},
		{"one lacks a type", two, "CDS A", validate.Secure, Refused, "no CDNSKEY", false},
		{"one has others", two, "CDS B; CDNSKEY B", validate.Secure, Inconsistent, "not those", true},
		{"one has more", two, apex + "; CDS A 4", validate.Secure, Inconsistent, "not those", true},
		{"one is a zone cut", two, apex + "; SOA a b 1 1 1 1 1", validate.Secure, Refused, "zone cut", false},
		{"all in-domain", "NS ns", apex, validate.Secure, Refused, "outside", false},
		{"the name is too long", long, apex, validate.Secure, Refused, "too long", false},
		{"it has a DS", two + "; DS A 4", apex, validate.Secure, Refused, "cannot change", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			present := delegationOf(c.present)
			views := keyViews(present, having(apex, apex))
			change, _ := DecideDS(present, views, KeyMark{}, policy, now)
			verdict, contradicted := Signals(present, views, change, func(name dnsname.Name, qtype uint16) (Resolved, error) {
				switch name.String() {
				case "_dsboot.child.example._signal.ns.one.test.":
					return Resolved{State: validate.Secure, Rdata: validate.Group(parse(apex)).Find(child, qtype).Rdata}, nil
				case "_dsboot.child.example._signal.ns.two.test.":
					if c.state != validate.Bogus {
						return Resolved{State: c.state, Rdata: validate.Group(parse(c.second)).Find(child, qtype).Rdata}, nil
					}
				}
				return Resolved{}, errors.New("no answer")
			})
			if wantVerdict(t, verdict, c.finding, c.want); contradicted != c.contradicted {
				t.Errorf("contradicted is %v", contradicted)
			}
		})
	}
}

func TestSignalNameIsLegalUpTo240Octets(t *testing.T) {
	for length, legal := range map[int]bool{240: true, 241: false} {
		host := dnsname.MustParse(strings.Repeat(strings.Repeat("x", 63)+".", 3) + strings.Repeat("y", length-child.WireLen()-194))
		if _, err := signalling.Name(signalling.DS, child, host); (err == nil) != legal {
			t.Errorf("%d and %d octets: %v", child.WireLen(), host.WireLen(), err)
		}
	}
}

func TestWait(t *testing.T) {
	var wait Wait
	pauses := []time.Duration{5 * time.Minute, 10 * time.Minute}
	for _, step := range []struct {
		minute  int
		subject string
		over    bool
	}{
		{0, "a", false}, {1, "a", false}, {2, "a", false}, {4, "a", false}, // haste gains nothing
		{5, "a", false}, {14, "a", false}, {15, "b", false}, // something else starts anew
		{1000, "b", false}, // and so does not looking
		{1010, "b", true}, {1011, "b", true},
	} {
		var over bool
		if wait, over = wait.Look(step.subject, pauses, now.Add(time.Duration(step.minute)*time.Minute)); over != step.over {
			t.Errorf("at minute %d over is %v", step.minute, over)
		}
	}
}
