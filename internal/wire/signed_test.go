package wire_test

import (
	"crypto/ed25519"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

func TestSignedDataIsWhatMiekgSigns(t *testing.T) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	for signedAt, seenAt := range map[string]string{"Mail.Example.": "mail.example.", "*.example.": "a.b.example.", "*.x.example.": "*.x.example."} {
		var set []dns.RR
		var records []wire.Rdata
		for _, text := range []string{"20 B.example.", "10 long.name.example.", "20 b.example."} {
			record, err := dns.NewRR(signedAt + " 60 MX " + text)
			if err != nil {
				t.Fatal(err)
			}
			rdata, _ := wire.Pack(record)
			set, records = append(set, record), append(records, rdata)
		}
		sig := &dns.RRSIG{Algorithm: dns.ED25519, KeyTag: 7, SignerName: "Example.", Inception: 1, Expiration: 2}
		if err := sig.Sign(private, set); err != nil {
			t.Fatal(err)
		}
		rdata, _ := wire.Pack(sig)
		header, signature, err := wire.ParseSig(rdata)
		if err != nil || header.Labels != wire.SigLabels(dnsname.MustParse(signedAt)) {
			t.Fatalf("%s: %+v, %v", signedAt, header, err)
		}
		if !ed25519.Verify(private.Public().(ed25519.PublicKey), wire.AppendSignedData(nil, header, dnsname.MustParse(seenAt), records), signature) {
			t.Errorf("the signature at %s does not verify at %s", signedAt, seenAt)
		}
	}
}

func FuzzParseSig(f *testing.F) {
	f.Add(wire.SigHeader{Covered: dns.TypeA, Signer: dnsname.MustParse("example.")}.Append(nil))
	f.Fuzz(func(t *testing.T, raw []byte) {
		rdata := wire.Canonical(dns.TypeRRSIG, raw)
		header, signature, err := wire.ParseSig(rdata)
		if again := append(header.Append(nil), signature...); err == nil && wire.Rdata(again) != rdata {
			t.Errorf("%x became %x", rdata, again)
		}
	})
}
