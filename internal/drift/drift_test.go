package drift

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

var child = dnsname.MustParse("c.example.")

const (
	apex = "@ NS a\na A 192.0.2.1\n"
	cut  = "c NS a.c\na.c A 192.0.2.1\n"
)

func holding(t *testing.T, text string) delegation.Delegation {
	t.Helper()
	return delegation.NamesOf(memdns.Plain(t, "example.", text).Snapshot).Delegation(child)
}

type key struct{ *dnskey.Private }

func newKey(flags uint16) key {
	private, _ := dnskey.Generate(dnskey.ECDSAP256, flags)
	return key{private}
}

func (k key) ds(rrtype string, digest uint8) string {
	ds, _ := k.Public().DS(child, digest)
	return fmt.Sprintf("c.example. %s %d 13 %d %X\n", rrtype, k.Public().Tag(), digest, string(ds[4:]))
}

func (k key) as(rrtype string) string { return fmt.Sprintf("@ %s %s\n", rrtype, k.Public()) }

// signed returns a zone whose DNSKEY set ksk signs, and whose CDS set cdsBy does.
func signed(t *testing.T, text string, ksk, cdsBy key) zone.View {
	t.Helper()
	txn, now := memdns.Plain(t, "c.example.", apex+text).Edit(), uint32(time.Now().Unix())
	for rrtype, k := range map[uint16]key{dns.TypeDNSKEY: ksk, dns.TypeCDS: cdsBy, dns.TypeCDNSKEY: cdsBy} {
		header := wire.SigHeader{
			Covered: rrtype, Algorithm: 13, Labels: 2, TTL: 300, Inception: now - 3600, Expiration: now + 3600, KeyTag: k.Public().Tag(), Signer: child,
		}
		signature, err := k.Sign(wire.AppendSignedData(nil, header, child, Get(txn, child, rrtype).Rdata))
		if err != nil {
			t.Fatal(err)
		}
		txn.Put(child, zone.NewRRset(zone.SignaturesOf(rrtype), 300, wire.Rdata(append(header.Append(nil), signature...))))
	}
	return txn.Snapshot()
}

func TestWantedDS(t *testing.T) {
	old, next, zsk := newKey(dnskey.FlagsKSK), newKey(dnskey.FlagsKSK), newKey(dnskey.FlagsZSK)
	keys, held := old.as("DNSKEY")+zsk.as("DNSKEY"), old.ds("DS", 2)
	for _, test := range []struct {
		name, zone, held, want string
		source                 DSSource
		history                History
		fault                  bool
	}{
		{name: "CDS", zone: next.ds("CDS", 2), held: held, want: next.ds("DS", 2)},
		{name: "CDNSKEY", zone: next.as("CDNSKEY"), held: held, want: next.ds("DS", 2)},
		{name: "the KSK", want: held},
		{name: "not a KSK that signs nothing", zone: next.as("DNSKEY"), held: held, want: held},
		{name: "CDS has been withdrawn", history: History{HadCDS: true}, held: next.ds("DS", 2), want: next.ds("DS", 2)},
		{name: "the signer offers none yet", history: History{Signer: new([]dnskey.Public)}},
		{name: "only CDS is to count", source: DSFromCDS},
		{name: "off", source: DSOff, zone: next.ds("CDS", 2), held: held, want: held},
		{name: "another digest is no difference", zone: old.ds("CDS", 2), held: old.ds("DS", 4), want: old.ds("DS", 4)},
		{name: "nor for an unpublished key", zone: next.ds("CDS", 2), held: next.ds("DS", 4), want: next.ds("DS", 4)},
		{name: "the parent's digest", zone: next.as("CDNSKEY"), held: old.ds("DS", 4), want: next.ds("DS", 4)},
		{name: "no new SHA-1", zone: old.ds("CDS", 1), want: held},
		{name: "the delete signal", zone: "@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==", held: held},
		{name: "the operator deletes", source: DSDelete, zone: old.ds("CDS", 2), held: held},
		{name: "delete beside a key", zone: "@ CDS 0 0 0 00\n" + next.as("CDNSKEY"), held: held, want: held, fault: true},
		{name: "the types differ", zone: old.ds("CDS", 2) + next.as("CDNSKEY"), held: held, want: held, fault: true},
	} {
		wish := Read(signed(t, keys+test.zone, old, old), Policy{DS: test.source}, test.history)
		if lines := Lines(holding(t, cut+test.want), wish.Target(holding(t, cut+test.held))); len(lines) > 0 || test.fault != (wish.DS.Fault != "") {
			t.Errorf("%s: off by %q, with the fault %q", test.name, lines, wish.DS.Fault)
		}
	}
	if present := holding(t, cut+held); !Same(present, Read(memdns.Plain(t, "c.example.", apex), Policy{}, History{}).Target(present)) {
		t.Error("a zone that has lost its signatures empties the DS set")
	}
}

func TestHarmAndAuthority(t *testing.T) {
	old, next, zsk := newKey(dnskey.FlagsKSK), newKey(dnskey.FlagsKSK), newKey(dnskey.FlagsZSK)
	both := old.ds("CDS", 2) + next.ds("CDS", 2)
	for _, test := range []struct {
		name, cds           string
		ksk, cdsBy          key
		harms, unauthorised bool
	}{
		{"a DS ahead of its key", both, old, old, false, false},
		{"only the ZSK signs", both, old, zsk, false, true},
		{"only a key that does not sign yet", next.ds("CDS", 2), old, old, true, false},
		{"all keys are new", next.ds("CDS", 2), next, next, false, true},
	} {
		wish := Read(signed(t, test.ksk.as("DNSKEY")+zsk.as("DNSKEY")+test.cds, test.ksk, test.cdsBy), Policy{}, History{})
		v, held := validate.New(time.Now(), validate.Limits{}), holding(t, cut+old.ds("DS", 2))
		if harm, lack := wish.Harm(v, DS(wish.Target(held))), wish.Unauthorised(v, DS(held)); (harm != nil) != test.harms || (lack != nil) != test.unauthorised {
			t.Errorf("%s: harm %v, authority %v", test.name, harm, lack)
		}
	}
}

func TestWantedServers(t *testing.T) {
	read := func(text string) Wish { return Read(memdns.Plain(t, "c.example.", text), Policy{}, History{}) }
	held := holding(t, "c 172800 NS a.c\na.c 7200 A 192.0.2.1\nc DELEG server-ipv4=192.0.2.1")
	got := Lines(held, read(apex+"@ NS ns.test.\na AAAA 2001:db8::1\nwww A 192.0.2.80").Target(held))
	if want := "+ c.example. 172800 IN NS ns.test.|+ a.c.example. 86400 IN AAAA 2001:db8::1"; strings.Join(got, "|") != want {
		t.Errorf("got %q, want %q", got, want)
	}
	for _, half := range []string{"", "@ NS a", "@ NS a\na CNAME b\nb A 192.0.2.1"} {
		if read(half).Fault == "" {
			t.Errorf("%q passes for a whole zone", half)
		}
	}
	var stored Stored
	if text, err := json.Marshal(Stored{held}); err != nil || json.Unmarshal(text, &stored) != nil || !stored.Equal(held) {
		t.Errorf("it comes back as %v", stored.Records())
	}
}

func TestMoved(t *testing.T) {
	old, next := newKey(dnskey.FlagsKSK), newKey(dnskey.FlagsKSK)
	const ours = "c NS ours.test.\n"
	confirmed, asked := cut+old.ds("DS", 2), cut+ours+next.ds("DS", 2)
	for held, want := range map[string]bool{
		confirmed:              false,
		asked:                  false,
		confirmed + ours:       false,
		cut:                    true,
		cut + next.ds("DS", 4): false,
		confirmed + "c DELEG server-ipv4=192.0.2.1":     false,
		confirmed + "c NS theirs.test.":                 true,
		confirmed + "a.c A 192.0.2.9":                   true,
		ours + old.ds("DS", 2):                          true,
		confirmed + newKey(dnskey.FlagsKSK).ds("DS", 2): true,
	} {
		if got := (Policy{}).Moved(holding(t, confirmed), holding(t, held), holding(t, asked)); got != want {
			t.Errorf("%q: got %v", held, got)
		}
	}
	if (Policy{}).Moved(holding(t, confirmed), holding(t, cut), holding(t, cut)) {
		t.Error("a deletion that was asked for is a move")
	}
	steps := Steps(holding(t, confirmed), holding(t, asked))
	if len(steps) != 2 || !Same(steps[0].After, holding(t, cut+next.ds("DS", 2))) || !Same(steps[1].After, holding(t, confirmed+ours)) {
		t.Errorf("the steps are %v", steps)
	}
}

func TestSignals(t *testing.T) {
	k := newKey(dnskey.FlagsKSK)
	records := apex + "@ NS ns.p.test.\n@ NS ns.other.test.\n" + k.as("KEY")
	const key, ds = "_sig0key.c.example._signal.ns.p.test. ", "_dsboot.c.example._signal.ns.p.test. "
	for _, test := range []struct {
		zone   string
		listed Vouch
		want   string
	}{
		{k.ds("CDS", 2), Vouch{}, ""},
		{k.ds("CDS", 2), Vouch{DS: true}, ds},
		{"@ CDS 0 0 0 00", Vouch{Key: true, DS: true}, key},
		{k.ds("CDS", 2) + `@ TYPE65286 \# 13 0001000161 00060000 00070000`, Vouch{}, ds + key},
	} {
		provider, got := zone.NewBuilder(dnsname.MustParse("p.test.")), ""
		err := AddSignals(provider, memdns.Plain(t, "c.example.", records+test.zone), test.listed)
		for node := range provider.Snapshot().Names().All() {
			got += node.Name().String() + " "
		}
		if err != nil || got != test.want {
			t.Errorf("%q: got %q, %v", test.zone, got, err)
		}
	}
	if vouchOf([]wire.Rdata{"\x00\x06\x00\x00\x00\x07\x00\x09"}) != (Vouch{}) {
		t.Error("a malformed HSYNCPARAM counts")
	}
}
