package signer

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

func TestMain(m *testing.M) {
	must(0, flag.Set("rapid.seed", "1")) // the command line may still choose another
	os.Exit(m.Run())
}

// Few labels and types, so that edits often meet.
var (
	someName = rapid.Custom(func(t *rapid.T) string {
		labels := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "a", "b", "*", `a\000`, `\255`}), 1, 3).Draw(t, "labels")
		return strings.Join(labels, ".") + ".example."
	})
	someRecord = rapid.SampledFrom([]string{
		"A 192.0.2.1", "60 A 192.0.2.2", "AAAA 2001:db8::1", "TXT x", "NS ns.example.net.", "NS a.a", "NS b.a", "NS a.b", "NS a",
		"DS 1 13 2 00", "DELEG server-ipv4=192.0.2.3", "DNAME example.net.", "CDS 1 13 2 00", "CAA 0 issue \"x\"",
		"NSEC example. A", "NSEC3 1 0 0 - 00000000000000000000000000000000 A", "RRSIG A 13 2 300 1 0 7 example. AA==",
	})
	someType = rapid.SampledFrom([]uint16{dns.TypeA, dns.TypeNS, dns.TypeNS, dns.TypeDS, rr.TypeDELEG, dns.TypeDNAME})
)

// randomEdit edits the input alone, and the signed zone in the same way.
func randomEdit(t *rapid.T, txns ...*zone.Txn) {
	text := someName.Draw(t, "name")
	name := dnsname.MustParse(text)
	if held := slices.Collect(txns[0].Names().All())[1:]; len(held) > 0 && rapid.Bool().Draw(t, "existing") {
		name = held[rapid.IntRange(0, len(held)-1).Draw(t, "which")].Name()
		text = name.String()
	}
	var edit func(*zone.Txn)
	switch choice := rapid.IntRange(0, 19).Draw(t, "edit"); {
	case choice < 11:
		record := someRecord.Draw(t, "record")
		edit = func(txn *zone.Txn) { add(txn, text+" "+record) }
	case choice < 15:
		rrtype := someType.Draw(t, "type")
		edit = func(txn *zone.Txn) { txn.Put(name, zone.RRset{Kind: zone.Of(rrtype)}) }
	case choice < 17:
		edit = func(txn *zone.Txn) {
			txn.PutNode(txn.Node(name).Keep(func(set zone.RRset) bool { return set.Derived }))
		}
	case choice < 18:
		edit = func(txn *zone.Txn) { txn.PutNode(zone.NewNode(name)) }
	case choice < 19:
		record := fmt.Sprintf("@ SOA ns h 1 3600 600 864000 %d", rapid.SampledFrom([]int{100, 300}).Draw(t, "minimum"))
		edit = func(txn *zone.Txn) {
			txn.Put(origin, zone.RRset{Kind: zone.Of(dns.TypeSOA)})
			add(txn, record)
		}
	default:
		edit = func(txn *zone.Txn) {
			if txn.Apex().Has(dns.TypeDNAME) {
				txn.Put(origin, zone.RRset{Kind: zone.Of(dns.TypeDNAME)})
			} else {
				add(txn, "@ DNAME example.net.")
			}
		}
	}
	for _, txn := range txns {
		edit(txn)
	}
}

func TestIncrementalEqualsFromNothing(t *testing.T) {
	for _, chain := range []Chain{NSEC, NSEC3, NSEC3OptOut} {
		t.Run(chain.String(), func(t *testing.T) {
			s := newSigner(chain)
			rapid.Check(t, func(t *rapid.T) {
				f := load(t, s, "")
				f.deleg = rapid.Bool().Draw(t, "DELEG from NS")
				input := zone.Empty(origin).Edit()
				add(input, head)
				census := Census{}.After(f.Edit(), true)
				for range rapid.IntRange(1, 16).Draw(t, "commits") {
					old, txn := f.Snapshot, f.Edit()
					for range rapid.IntRange(1, 4).Draw(t, "edits") {
						randomEdit(t, input, txn)
					}
					f.sign(t, txn, Job{})
					f.verify(t, old)

					fresh := *f
					fresh.sign(t, input.Snapshot().Edit(), Job{Whole: true})
					sameLines(t, outline(f.Snapshot), outline(fresh.Snapshot))

					census = census.After(txn, false)
					if exact := census.After(txn, true); census.DELEG != exact.DELEG || census.MaxTTL < exact.MaxTTL {
						t.Fatalf("census %+v, counted afresh %+v", census, exact)
					}
				}
				f.verify(t, nil)
				if made := f.sign(t, f.Edit(), Job{Whole: true}); made != 0 {
					t.Fatalf("a run over the whole zone made %d signatures", made)
				}
			})
		})
	}
}
