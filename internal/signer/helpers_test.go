package signer

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// fataler is what testing.T and rapid.T share.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

const day = 24 * time.Hour

var (
	origin = dnsname.MustParse("example.")
	epoch  = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

	asKSK = Use{Published: true, SignsKeys: true, ForParent: true}
	asZSK = Use{Published: true, SignsData: true}
)

const head = "@ 300 SOA ns h 1 3600 600 864000 300\n@ 300 NS ns.example.net.\n"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey(algorithm dnskey.Algorithm, use Use) Key {
	flags := dnskey.FlagsZSK
	if use.SignsKeys {
		flags = dnskey.FlagsKSK
	}
	for {
		// miekg/dns verifies nothing by a key of tag 0.
		if key := must(dnskey.Generate(algorithm, flags)); key.Public().Tag() != 0 && !tagsInUse[key.Public().Tag()] {
			tagsInUse[key.Public().Tag()] = true
			return Key{key, use}
		}
	}
}

var tagsInUse = map[uint16]bool{}

func newSigner(chain Chain) *Signer {
	return &Signer{
		Settings{Chain: chain, Validity: 14 * day, Refresh: 7 * day},
		[]Key{newKey(dnskey.ECDSAP256, asKSK), newKey(dnskey.ECDSAP256, asZSK)},
	}
}

// add adds the records of zone file text, replacing a derived RRset as a writer does.
func add(txn *zone.Txn, text string) {
	parser := dns.NewZoneParser(strings.NewReader("$TTL 300\n"+text+"\n"), txn.Origin().String(), "")
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		name, rdata := dnsname.MustParse(record.Header().Name), must(wire.Pack(record))
		set := txn.Get(name, zone.KindOf(record.Header().Rrtype, rdata))
		if set.Derived {
			set = zone.RRset{Kind: set.Kind}
		}
		txn.Put(name, set.With(rdata).WithTTL(record.Header().Ttl))
	}
	must(0, parser.Err())
}

// fixture is a zone that is kept signed.
type fixture struct {
	*Signer
	*zone.Snapshot
	written zone.Node
	now     time.Time
	deleg   bool
}

func load(t fataler, s *Signer, text string) *fixture {
	f := &fixture{Signer: s, Snapshot: zone.Empty(origin), now: epoch}
	txn := f.Edit()
	add(txn, head+text)
	f.written = txn.Apex()
	f.sign(t, txn, Job{})
	return f
}

func (f *fixture) sign(t fataler, txn *zone.Txn, job Job) (made int) {
	t.Helper()
	if f.deleg {
		DeriveDELEG(txn, job.Whole)
	}
	job.Written, job.Now = f.written, f.now
	made, err := f.Sign(context.Background(), txn, job)
	if err != nil {
		t.Fatalf("Sign: %v", err)
	}
	f.Snapshot = txn.Snapshot()
	return made
}

func (f *fixture) add(t fataler, text string) (made int) {
	txn := f.Edit()
	add(txn, text)
	return f.sign(t, txn, Job{})
}

// renew signs all that is due, in batches.
func (f *fixture) renew(t fataler, batch int) (made int, survey Survey) {
	for {
		due := survey.Next(f.Signer, f.Snapshot, f.now, batch)
		if len(due) == 0 {
			return made, survey
		}
		made += f.sign(t, f.Edit(), Job{Due: due})
	}
}

func (f *fixture) node(label string) zone.Node {
	return f.Node(dnsname.MustParse(label + ".example."))
}

// outline lists every record, with a signature reduced to what it covers.
func outline(z *zone.Snapshot) (lines []string) {
	for node := range z.Nodes() {
		for _, record := range node.AppendAll(nil) {
			if sig, ok := record.(*dns.RRSIG); ok {
				lines = append(lines, fmt.Sprint(node.Name(), " RRSIG ", dns.Type(sig.TypeCovered), " ", sig.Hdr.Ttl))
			} else {
				lines = append(lines, strings.Join(strings.Fields(record.String()), " "))
			}
		}
	}
	return lines
}

func sameLines(t fataler, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

// verify has miekg/dns check every signature that old does not hold over the same data.
func (f *fixture) verify(t fataler, old *zone.Snapshot) {
	t.Helper()
	for node := range f.Nodes() {
		for set := range node.Sets() {
			covered := node.Set(set.Covers)
			if set.Type != dns.TypeRRSIG || old != nil && old.Get(node.Name(), set.Kind) == set && old.Get(node.Name(), covered.Kind) == covered {
				continue
			}
			for _, record := range node.AppendSignatures(nil, set.Covers) {
				sig := record.(*dns.RRSIG)
				at := slices.IndexFunc(f.Keys, func(k Key) bool { return k.Public().Tag() == sig.KeyTag })
				if at < 0 {
					t.Fatalf("no key for %s", sig)
				}
				key := must(wire.Unpack(f.Origin().String(), dns.TypeDNSKEY, 0, f.Keys[at].Public().Rdata())).(*dns.DNSKEY)
				if err := sig.Verify(key, node.AppendRecords(nil, set.Covers)); err != nil || !sig.ValidityPeriod(f.now) || sig.OrigTtl != covered.TTL {
					t.Fatalf("%s does not verify at %s: %v", sig, f.now, err)
				}
			}
		}
	}
}

// signedBy lists the tags that sign a type.
func signedBy(node zone.Node, rrtype uint16) (tags []uint16) {
	for _, sig := range node.AppendSignatures(nil, rrtype) {
		tags = append(tags, sig.(*dns.RRSIG).KeyTag)
	}
	slices.Sort(tags)
	return tags
}

func tagsOf(keys ...Key) (tags []uint16) {
	for _, key := range keys {
		tags = append(tags, key.Public().Tag())
	}
	slices.Sort(tags)
	return tags
}

func hosts(count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, "h%d A 192.0.2.1\n", i)
	}
	return text.String()
}
