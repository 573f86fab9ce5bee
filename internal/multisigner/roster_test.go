package multisigner

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// rosterOf reads records written as three digits and a one-letter identity.
func rosterOf(text string) Roster {
	var records []wire.Rdata
	for _, word := range strings.Fields(text) {
		records = append(records, wire.Rdata([]byte{word[0] - '0', word[1] - '0', word[2] - '0', 1, word[3], 0}))
	}
	return ReadRoster(records)
}

func TestReadRoster(t *testing.T) {
	for text, fault := range map[string]string{
		"":               "<nil>",
		"121a 221b 122c": "<nil>",
		"121a 121A":      "<nil>",
		"121a 111b":      "disagree on NSMgmt",
		"121a 221a":      "a. has two HSYNC records",
		"121a 122A":      "a. has two HSYNC records",
		"121a 021b":      "the HSYNC record of b.",
		"121a 321b":      "State is 3",
		"221a 122b":      "nobody would sign",
	} {
		if got := fmt.Sprint(rosterOf(text).Fault); !strings.Contains(got, fault) {
			t.Errorf("%q: %s, want %s", text, got, fault)
		}
	}
	if r := ReadRoster([]wire.Rdata{"\x01\x02"}); r.Fault == nil {
		t.Error("a short record passed")
	}
}

func TestElection(t *testing.T) {
	voters := []dnsname.Name{dnsname.MustParse("a"), dnsname.MustParse("b"), dnsname.MustParse("c"), dnsname.MustParse("d")}
	roster, led := rosterOf("121a 121b 221c 122d"), map[dnsname.Name]int{}
	for i := range 100 {
		led[roster.Leader(dnsname.MustParse(fmt.Sprint("zone", i)), voters)]++
	}
	if len(led) != 2 || led[voters[0]] < 30 || led[voters[1]] < 30 {
		t.Errorf("the zones are led like this: %v", led)
	}
}

func TestHear(t *testing.T) {
	a, b, c := dnsname.MustParse("a"), dnsname.MustParse("b"), dnsname.MustParse("c")
	roster := rosterOf("121a 121b")
	state, news, err := State{}.Hear(roster, a, b, Report{Seq: 5})
	if !news || err != nil {
		t.Fatal(news, err)
	}
	for name, bad := range map[string]struct {
		from    dnsname.Name
		report  Report
		refused bool
	}{
		"repeated":      {b, Report{Seq: 5, Lost: true}, false},
		"late":          {b, Report{Seq: 4, Lost: true}, false},
		"a stranger":    {c, Report{Seq: 9}, true},
		"itself":        {a, Report{Seq: 9}, true},
		"a broken key":  {b, Report{Seq: 9, Offer: Offer{Keys: []dnskey.Public{{Flags: 256, Algorithm: 13, Key: "x"}}}}, true},
		"no zone key":   {b, Report{Seq: 9, Offer: Offer{DS: []dnskey.Public{{Algorithm: oldAlgorithm, Key: "x"}}}}, true},
		"too many":      {b, Report{Seq: 9, Offer: Offer{Hosts: make([]dnsname.Name, MaxHosts+1)}}, true},
		"many members":  {b, Report{Seq: 9, Plan: Plan{Members: make([]dnsname.Name, MaxProviders+1)}}, true},
		"many plans":    {b, Report{Seq: 9, Ready: make([]Digest, maxDigests+1)}, true},
		"a huge epoch":  {b, Report{Seq: 9, Plan: Plan{Epoch: 1 << 63}}, true},
		"an entry kind": {b, Report{Seq: 9, Plan: Plan{Entries: Entries{{Host: c}}}}, true},
	} {
		next, news, err := state.Hear(roster, a, bad.from, bad.report)
		if news || (err != nil) != bad.refused || !reflect.DeepEqual(next, state) {
			t.Errorf("%s: news %t, %v", name, news, err)
		}
	}
}

// The values are those of docs/hsync-protocol.md, which others implement.
func TestDigests(t *testing.T) {
	a := dnsname.MustParse("a")
	plan := Plan{Epoch: 2, Members: []dnsname.Name{a}, NSByAgents: true, CSYNC: true, Entries: Entries{}.with(
		Entry{Kind: KindNS, Origin: a, Host: dnsname.MustParse("n.a")},
		Entry{Kind: KindKey, Origin: a, Key: dnskey.Public{Flags: 256, Algorithm: 15, Key: "K"}},
	)}
	if want := digestOf([]byte("\x00\x00\x00\x00\x00\x00\x00\x02" + "\x01\x00\x01" + "\x01\x01a\x00" +
		"k\x01a\x00\x00\x05\x01\x00\x03\x0fK" + "n\x01a\x00\x01n\x01a\x00")); plan.Digest() != want {
		t.Error("the plan's digest has changed")
	}
	if rosterOf("122b 121a").Digest() != digestOf([]byte("\x01"+"\x01\x01\x01a\x00"+"\x01\x00\x01b\x00")) {
		t.Error("the roster's digest has changed")
	}
}

func TestOwnKeysOfAnOutsideSigner(t *testing.T) {
	// A key is a letter: upper case for SEP, and after M for the new algorithm.
	keys := func(letters string) (keys []dnskey.Public) {
		for _, letter := range letters {
			key := dnskey.Public{Flags: 256, Algorithm: oldAlgorithm, Key: string(letter)}
			if letter < 'a' {
				key.Flags = 257
			}
			if strings.ToUpper(key.Key) > "M" {
				key.Algorithm = newAlgorithm
			}
			keys = append(keys, key)
		}
		return keys
	}
	for name, c := range map[string]struct{ all, signKeys, signData, shared, forParent string }{
		"KSK and ZSK":        {"Aaf", "A", "a", "a", "A"},
		"a new ZSK":          {"Aabf", "A", "a", "ab", "A"},
		"a ZSK on all":       {"Aaf", "Aa", "a", "a", "A"},
		"a new KSK":          {"ABaf", "AB", "a", "a", "AB"},
		"a KSK that is idle": {"ABaf", "A", "a", "a", "A"},
		"a new CSK":          {"ABf", "AB", "A", "AB", "AB"},
		"no SEP flag":        {"af", "a", "a", "a", "a"},
		"a new algorithm":    {"AaXxf", "AX", "ax", "ax", "X"},
	} {
		own, _ := Memory{Foreign: keys("f"), Algorithm: oldAlgorithm}.OwnKeys(Apex{Keys: keys(c.all), KeySigners: keys(c.signKeys), DataSigners: keys(c.signData)})
		var shared, forParent string
		for _, key := range own {
			if key.Shared {
				shared += key.Key
			}
			if key.ForParent {
				forParent += key.Key
			}
		}
		if shared != c.shared || forParent != c.forParent {
			t.Errorf("%s: shares %s, and has %s for the parent", name, shared, forParent)
		}
	}
}
