package signer

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

const cuts = `
both      NS    ns.both
both      DELEG server-ipv4=192.0.2.1
ns.both   A     192.0.2.1
new       DELEG server-ipv4=192.0.2.2
new       TXT   occluded
below.new A     192.0.2.3
old.ent   NS    ns.example.net.
*.wild    A     192.0.2.4
`

func containing(lines []string, part string) []string {
	return slices.DeleteFunc(lines, func(line string) bool { return !strings.Contains(line, part) })
}

func TestNSECAtCuts(t *testing.T) {
	f := load(t, newSigner(NSEC), cuts)
	f.verify(t, nil)
	sameLines(t, containing(outline(f.Snapshot), "IN NSEC"), []string{
		"example. 300 IN NSEC both.example. NS SOA RRSIG NSEC DNSKEY CDS CDNSKEY",
		"both.example. 300 IN NSEC old.ent.example. NS RRSIG NSEC DELEG",
		"old.ent.example. 300 IN NSEC new.example. NS RRSIG NSEC",
		"new.example. 300 IN NSEC *.wild.example. RRSIG NSEC DELEG",
		"*.wild.example. 300 IN NSEC example. A RRSIG NSEC",
	})
	sameLines(t, containing(outline(f.Snapshot), "new.example. RRSIG"), []string{"new.example. RRSIG NSEC 300", "new.example. RRSIG DELEG 300"})
}

func TestOptOutNeverCoversDELEG(t *testing.T) {
	f := load(t, newSigner(NSEC3OptOut), cuts)
	for label, want := range map[string]bool{"both": true, "new": true, "ent": true, "wild": true, "old.ent": false, "below.new": false} {
		hashed := strings.ToLower(dns.HashName(label+".example.", dns.SHA1, 0, "")) + ".example."
		if got := !f.Hashed().Node(dnsname.MustParse(hashed)).Empty(); got != want {
			t.Errorf("%s has an NSEC3: %t", label, got)
		}
	}
}

func TestChangeSignsOnlyWhatItTouches(t *testing.T) {
	for _, chain := range []Chain{NSEC, NSEC3} {
		f := load(t, newSigner(chain), hosts(100)+"child NS ns.example.net.\nchild DS 1 13 2 00")
		for _, step := range []struct {
			record string
			want   int
		}{
			{"child DS 2 13 2 00", 1},
			{"child NS ns2.example.net.", 0},
			{"ns.child A 192.0.2.1", 0},
			{"h7 TXT x", 2},    // and its denial record
			{"fresh TXT x", 3}, // and the one before that
		} {
			if made := f.add(t, step.record); made != step.want {
				t.Errorf("%s: %s took %d signatures, want %d", chain, step.record, made, step.want)
			}
		}
	}
}

func TestChangeOfChainKeepsOtherSignatures(t *testing.T) {
	// More than a page, which is how a whole zone is walked.
	text := cuts + hosts(pageSize+10)
	f := load(t, newSigner(NSEC), text)
	signature := f.node("h1").Get(zone.SignaturesOf(dns.TypeA))
	for _, f.Chain = range []Chain{NSEC3, NSEC3OptOut, NSEC} {
		f.sign(t, f.Edit(), Job{})
		sameLines(t, outline(f.Snapshot), outline(load(t, f.Signer, text).Snapshot))
		if links := len(containing(outline(f.Snapshot), "IN NSEC")); links < pageSize+10 {
			t.Errorf("%s has %d links", f.Chain, links)
		}
	}
	if f.node("h1").Get(signature.Kind) != signature {
		t.Error("a good signature was replaced")
	}
}

func TestRenewalIsSpread(t *testing.T) {
	for _, chain := range []Chain{NSEC, NSEC3} {
		f := load(t, newSigner(chain), hosts(200))
		made, survey := f.renew(t, 16)
		if made != 0 || survey.Expires.Before(epoch.Add(10*day)) || survey.Expires.After(epoch.Add(11*day)) {
			t.Fatalf("a fresh zone took %d signatures, and expires at %s", made, survey.Expires)
		}
		total := 0
		for range 4 * 20 {
			f.now = f.now.Add(6 * time.Hour)
			made, survey = f.renew(t, 16)
			if total += made; made > 120 || survey.Expires.Sub(f.now) <= f.Refresh {
				t.Fatalf("at %s: %d signatures, and one expires at %s", f.now, made, survey.Expires)
			}
		}
		if f.verify(t, nil); total < 2*400 {
			t.Errorf("only %d signatures were renewed", total)
		}
	}
}

func TestRestart(t *testing.T) {
	for name, c := range map[string]struct {
		down    time.Duration
		resigns bool
	}{
		"at once":              {0, false},
		"when all are due":     {8 * day, false},
		"after all expired":    {400 * day, true},
		"with the clock wrong": {-day, true},
	} {
		f := load(t, newSigner(NSEC3), hosts(20))
		f.now = f.now.Add(c.down)
		const keySets = 3
		if made := f.sign(t, f.Edit(), Job{Whole: true}); made > keySets != c.resigns {
			t.Errorf("%s: %d signatures", name, made)
		}
		f.verify(t, nil)
	}
}

func TestNewKeyTakesOverInTheBackground(t *testing.T) {
	f := load(t, newSigner(NSEC3), hosts(20))
	old, next := f.Keys[1], newKey(dnskey.ECDSAP256, asZSK)
	f.Keys = append(f.Keys, next)
	f.Keys[1].SignsData = false
	if f.sign(t, f.Edit(), Job{Whole: true}); !slices.Equal(signedBy(f.node("h1"), dns.TypeA), tagsOf(old)) {
		t.Error("a restart replaced the signature of a published key")
	}
	f.renew(t, 7)
	f.Keys = slices.Delete(f.Keys, 1, 2)
	f.sign(t, f.Edit(), Job{})
	f.verify(t, nil) // fails on any signature by the old key
}

func TestForeignKeys(t *testing.T) {
	same, other := newKey(dnskey.ECDSAP256, asKSK).Public().String(), newKey(dnskey.Ed25519, asZSK).Public().String()
	f := load(t, newSigner(NSEC), "@ DNSKEY "+same+"\n@ CDNSKEY "+same+"\n@ CDS 1 13 2 00\n_dsboot.a._signal CDS 1 13 2 00")
	f.verify(t, nil)
	for rrtype, want := range map[uint16]int{dns.TypeDNSKEY: 3, dns.TypeCDS: 2, dns.TypeCDNSKEY: 2} {
		if got := f.Apex().Set(rrtype).Len(); got != want || !slices.Equal(signedBy(f.Apex(), rrtype), tagsOf(f.Keys[0])) {
			t.Errorf("%d %s records signed by %v, want %d by the KSK", got, dns.Type(rrtype), signedBy(f.Apex(), rrtype), want)
		}
	}
	if !slices.Equal(signedBy(f.node("_dsboot.a._signal"), dns.TypeCDS), tagsOf(f.Keys[1])) {
		t.Error("the ZSK does not sign the signalling name")
	}
	if warnings := f.Warnings(f.written, 300); warnings != nil {
		t.Errorf("warnings: %q", warnings)
	}
	f = load(t, f.Signer, "@ DNSKEY "+other)
	if warnings := f.Warnings(f.written, 300); len(warnings) != 1 || !strings.Contains(warnings[0], "ED25519") {
		t.Errorf("warnings: %q", warnings)
	}
}

func TestCDSModes(t *testing.T) {
	for _, c := range []struct {
		mode          CDSMode
		written, want string
	}{
		{CDSOff, "", ""},
		{CDSOff, "@ CDS 1 13 2 00", "1 13 2 00"},
		{CDSKeys, "@ CDS 0 0 0 00", "0 0 0 00"},
		{CDSDelete, "@ CDS 1 13 2 00", "0 0 0 00"},
	} {
		s := newSigner(NSEC)
		s.CDS = c.mode
		got := strings.Join(containing(outline(load(t, s, c.written).Snapshot), "IN CDS"), "\n")
		if strings.TrimPrefix(got, "example. 300 IN CDS ") != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestUnsignRestoresTheInput(t *testing.T) {
	text := cuts + "@ DNSKEY " + newKey(dnskey.ECDSAP256, asZSK).Public().String() + "\nplain NS ns.example.net."
	input := zone.Empty(origin).Edit()
	add(input, head+text)
	for _, chain := range []Chain{NSEC, NSEC3} {
		f := load(t, newSigner(chain), text)
		f.deleg = true
		f.sign(t, f.Edit(), Job{Whole: true})
		txn := f.Edit()
		Unsign(txn, f.written)
		RemoveDELEG(txn)
		sameLines(t, outline(txn.Snapshot()), outline(input.Snapshot()))
	}
}

func TestSignRefuses(t *testing.T) {
	f := load(t, newSigner(NSEC), "")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := f.Sign(cancelled, f.Edit(), Job{Now: epoch}); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	f.Keys = append(f.Keys, newKey(dnskey.Ed25519, asKSK))
	if _, err := f.Sign(t.Context(), f.Edit(), Job{Now: epoch}); err == nil {
		t.Error("an algorithm is published that signs no data")
	}
}

func TestDELEGFromNS(t *testing.T) {
	f := load(t, newSigner(NSEC), "")
	f.deleg = true
	expect := func(label string, want ...string) {
		t.Helper()
		var got []string
		for _, record := range f.node(label).AppendRecords(nil, rr.TypeDELEG) {
			got = append(got, strings.Join(strings.Fields(record.String())[4:], " "))
		}
		sameLines(t, got, want)
		if f.verify(t, nil); len(signedBy(f.node(label), rr.TypeDELEG)) != min(len(want), 1) {
			t.Fatalf("DELEG at %s is signed by %v", label, signedBy(f.node(label), rr.TypeDELEG))
		}
	}
	f.add(t, "a NS ns.a\n* NS ns.example.net.\nown NS ns.example.net.\nown DELEG server-name=x.example.org.\nsub.own NS ns.example.net.")
	expect("a") // no glue, so nobody to name
	expect("*")
	expect("sub.own")
	expect("own", "server-name=x.example.org.")
	f.add(t, "ns.a A 192.0.2.1\nns.a AAAA 2001:db8::1")
	expect("a", "server-ipv4=192.0.2.1 server-ipv6=2001:db8::1")
	f.add(t, "a NS ns.example.net.\na NS ns.own")
	expect("a", "server-ipv4=192.0.2.1 server-ipv6=2001:db8::1", "server-name=ns.own.example.,ns.example.net.")
	if f.Apex().Has(rr.TypeDELEG) {
		t.Error("DELEG at the apex")
	}
}

// The zone and digest of RFC 8976 appendix A.1.
func TestDigest(t *testing.T) {
	txn := zone.Empty(origin).Edit()
	add(txn, `@ 86400 SOA ns1 admin 2018031900 1800 900 604800 86400
@ 86400 NS ns1
@ 86400 NS ns2
@ 86400 ZONEMD 1 1 1 000000000000000000000000
@ 86400 ZONEMD 1 240 1 000000000000000000000000
ns1 3600 A 203.0.113.63
ns2 3600 AAAA 2001:db8::63`)
	written := txn.Apex()
	Digest(txn, written)
	sameLines(t, containing(outline(txn.Snapshot()), "ZONEMD"), []string{"example. 86400 IN ZONEMD 2018031900 1 1 " +
		"c68090d90a7aed716bc459f9340e3d7c1370d4d24b7e2fc3a1ddc0b9a87153b9a9713b3c9ae5cc27777f98b8e730044c"})
	add(txn, hosts(MaxDigested))
	if Digest(txn, written); txn.Apex().Has(dns.TypeZONEMD) {
		t.Error("a zone too large to digest kept its ZONEMD")
	}
}
