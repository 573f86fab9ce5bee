package agent

import (
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

var origin = dnsname.MustParse("shop.example")

func TestOutsideSignerIsReadFromItsSignatures(t *testing.T) {
	ksk := dnskey.Public{Flags: 257, Algorithm: 13, Key: "ksk"}
	zsk := dnskey.Public{Flags: 256, Algorithm: 13, Key: "zsk1"}
	next := dnskey.Public{Flags: 256, Algorithm: 15, Key: "next"}
	twin := dnskey.Public{Flags: 256, Algorithm: 13, Key: "k1zs"} // a peer's, with the tag of zsk
	if twin.Tag() != zsk.Tag() {
		t.Fatal("the tags differ")
	}
	builder := zone.NewBuilder(origin)
	add := func(name dnsname.Name, rrtype uint16, ttl uint32, rdata wire.Rdata, signers ...dnskey.Public) {
		_, err := builder.Add(name, rrtype, ttl, rdata)
		for _, key := range signers {
			header := wire.SigHeader{Covered: rrtype, Algorithm: uint8(key.Algorithm), TTL: ttl, KeyTag: key.Tag(), Signer: origin}
			if err == nil {
				_, err = builder.Add(name, dns.TypeRRSIG, ttl, wire.Rdata(append(header.Append(nil), 1)))
			}
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, key := range []dnskey.Public{ksk, zsk, twin} {
		add(origin, dns.TypeDNSKEY, 60, key.Rdata(), ksk)
	}
	www := dnsname.MustParse("www.shop.example")
	add(origin, dns.TypeCDS, 60, "\x00\x01\x0d\x02x", ksk)
	add(origin, dns.TypeTXT, 60, "\x01a", zsk, next)
	add(www, dns.TypeTXT, 900, "\x01a", zsk)

	memory := multisigner.Memory{Foreign: []dnskey.Public{twin}}
	got, _ := outsideSigner(builder.Snapshot(), memory)
	want := []multisigner.OwnKey{{Public: zsk, SignsData: true, Shared: true}, {Public: ksk, SignsKeys: true, ForParent: true}}
	if !slices.Equal(got.Keys, want) || got.DataTTL != 900 || !slices.Equal(got.Algorithms, []dnskey.Algorithm{13}) {
		t.Errorf("with half of the zone signed anew: %+v", got)
	}
	add(www, dns.TypeTXT, 900, "\x01a", next)
	if got, _ = outsideSigner(builder.Snapshot(), memory); !slices.Equal(got.Algorithms, []dnskey.Algorithm{13, 15}) {
		t.Errorf("with all of it: %+v", got)
	}
}

func TestCSYNCAsksForNSAndGlueAtOnce(t *testing.T) {
	record, err := wire.Unpack(origin.String(), dns.TypeCSYNC, 60, csync)
	if err != nil || record.String() != "shop.example.\t60\tIN\tCSYNC\t0 1 A NS AAAA" {
		t.Error(record, err)
	}
}
