package validate

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// A fixed seed keeps runs alike; -rapid.seed=0 explores.
func init() { must(0, flag.Set("rapid.seed", "1")) }

const someDS = "DS 1 13 2 87428fc522803d31065e7bce3cf03fe475096631e5e07bbd7a0fde60c4cf25c7"

const zoneText = `@ NS ns.test.
www A 192.0.2.1
alias CNAME www
deep.empty A 192.0.2.2
*.wild A 192.0.2.3
real.wild TXT "real"
a.*.hollow A 192.0.2.4
moved DNAME test.
old NS ns.test.
old-ds NS ns.test.
old-ds ` + someDS + `
both NS ns.test.
both DELEG server-name=ns.test.
both-ds NS ns.test.
both-ds DELEG server-name=ns.test.
both-ds ` + someDS + `
new DELEG server-name=ns.test.
new-ds DELEG server-name=ns.test.
new-ds ` + someDS

var (
	origin = dnsname.MustParse("example.")
	chains = []signer.Chain{signer.NSEC, signer.NSEC3, signer.NSEC3OptOut}
)

func in(labels string) dnsname.Name { return dnsname.MustParse(labels + ".example.") }

func fresh() *Validator { return New(time.Now(), Limits{}) }

type fixture struct {
	*memdns.Zone
	keys *Keys
}

func newFixture(t testing.TB, how memdns.Signing) fixture {
	f := fixture{Zone: memdns.Signed(t, "example.", zoneText, how)}
	var err error
	if f.keys, err = fresh().Keys(f.set(origin, dns.TypeDNSKEY), f.DS()); err != nil {
		t.Fatal(err)
	}
	return f
}

func (f fixture) ask(name dnsname.Name, qtype uint16, de bool) *dns.Msg {
	query := new(dns.Msg).SetQuestion(name.String(), qtype).SetEdns0(4096, true)
	rr.SetDE(query.IsEdns0(), de)
	return memdns.Authority(f.Zone)(query).Copy()
}

func (f fixture) set(name dnsname.Name, qtype uint16) RRset {
	return Group(f.ask(name, qtype, true).Answer).Find(name, qtype)
}

// wholeChain is all that a forger can gather: every NSEC or NSEC3 of the zone.
func (f fixture) wholeChain() Section {
	var records []dns.RR
	for node := range f.Nodes() {
		records = node.AppendAll(records)
	}
	return slices.DeleteFunc(Group(records), func(set RRset) bool { return set.Type != dns.TypeNSEC && set.Type != dns.TypeNSEC3 })
}

func without(section Section, types ...uint16) Section {
	return slices.DeleteFunc(slices.Clone(section), func(set RRset) bool { return slices.Contains(types, set.Type) })
}

func TestHonestAnswersValidateAndNeedEveryPartOfTheirProof(t *testing.T) {
	tests := []struct {
		name   string
		qtype  uint16
		optOut bool // rests on a gap, and so is insecure under opt-out
	}{
		{"www", dns.TypeA, false}, {"www", dns.TypeMX, false}, {"www", dns.TypeDS, false}, {"empty", dns.TypeA, false},
		{"nothing", dns.TypeA, true}, {"a.b.www", dns.TypeA, true}, {"zzz", dns.TypeA, true}, {"x.empty", dns.TypeA, true},
		{"x.wild", dns.TypeA, true}, {"x.y.wild", dns.TypeA, true}, {"x.wild", dns.TypeMX, true}, {"*.wild", dns.TypeA, false},
		{"x.real.wild", dns.TypeA, true}, {"x.hollow", dns.TypeA, true},
		{"old", dns.TypeDS, true}, {"old", rr.TypeDELEG, true}, {"new", dns.TypeDS, false}, {"new", rr.TypeDELEG, false},
		{"old-ds", dns.TypeDS, false}, {"old-ds", rr.TypeDELEG, false},
	}
	for _, chain := range chains {
		f := newFixture(t, memdns.Signing{Chain: chain})
		for _, test := range tests {
			name, want := in(test.name), Secure
			if test.optOut && chain == signer.NSEC3OptOut {
				want = Insecure
			}
			reply := f.ask(name, test.qtype, true)
			if verdict, err := fresh().Answer(f.keys, name, test.qtype, reply); err != nil || verdict.State != want || verdict.TTL != 300 {
				t.Errorf("%s, %s %s: %+v, %v; want %s", chain, name, dns.Type(test.qtype), verdict, err, want)
			}
			for i, record := range reply.Ns {
				if _, ok := record.(*dns.RRSIG); !ok {
					continue
				}
				cut := reply.Copy()
				cut.Ns = slices.Delete(cut.Ns, i, i+1)
				if verdict, err := fresh().Answer(f.keys, name, test.qtype, cut); !errors.Is(err, ErrBogus) && verdict.State != Insecure {
					t.Errorf("%s, %s %s without %s: %+v, %v", chain, name, dns.Type(test.qtype), record, verdict, err)
				}
			}
		}
	}
}

// No choice from the zone's true chain may deny what the zone would answer.
func TestTrueRecordsProveNoLie(t *testing.T) {
	labels := strings.Fields("www alias empty deep wild real hollow a * x moved old old-ds both both-ds new new-ds")
	qtypes := []uint16{dns.TypeA, dns.TypeTXT, dns.TypeDS, rr.TypeDELEG, dns.TypeNS}
	for _, chain := range chains {
		f := newFixture(t, memdns.Signing{Chain: chain, ADT: true, Key: must(dnskey.Generate(dnskey.Ed25519, dnskey.FlagsKSK|rr.FlagADT))})
		whole, wildcard := f.wholeChain(), f.set(in("*.wild"), dns.TypeA)
		rapid.Check(t, func(t *rapid.T) {
			name := in(strings.Join(rapid.SliceOfN(rapid.SampledFrom(labels), 1, 2).Draw(t, "labels"), "."))
			qtype := rapid.SampledFrom(qtypes).Draw(t, "type")
			proof := slices.DeleteFunc(slices.Clone(whole), func(RRset) bool { return rapid.IntRange(0, 5).Draw(t, "drop") == 5 })
			truth := f.ask(name, qtype, true)
			denied := truth.Authoritative && len(truth.Answer) == 0

			if verdict, err := fresh().NoName(f.keys, name, proof); err == nil && verdict.State == Secure && (!denied || truth.Rcode != dns.RcodeNameError) {
				t.Fatalf("NXDOMAIN accepted against\n%s", truth)
			}
			if verdict, err := fresh().NoData(f.keys, name, qtype, proof); err == nil && verdict.State == Secure && (!denied || truth.Rcode != dns.RcodeSuccess) {
				t.Fatalf("NODATA accepted against\n%s", truth)
			}
			forged := wildcard
			forged.Name = name
			if verdict, err := fresh().Positive(f.keys, forged, proof); err == nil && verdict.State == Secure && !slices.Equal(f.set(name, dns.TypeA).Rdata, forged.Rdata) {
				t.Fatalf("the wildcard was accepted at %s", name)
			}
			// Without opt-out, old.example. is the only cut that has neither DELEG nor DS.
			_, err := fresh().Referral(f.keys, name, proof)
			_, inChain := f.Find(name)
			if err == nil && name != in("old") && (chain != signer.NSEC3OptOut || inChain || name.Below(in("new")) || name.Below(in("old-ds"))) {
				t.Fatalf("an unsigned NS referral to %s was accepted", name)
			}
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestReferral(t *testing.T) {
	denials := []uint16{dns.TypeNSEC, dns.TypeNSEC3}
	tests := []struct {
		child string
		de    bool
		strip []uint16
		// What the error holds, with and without ADT.
		adt, plain string
	}{
		{"old", true, nil, "", ""},
		{"old-ds", true, nil, "", ""},
		{"both", true, nil, "", ""},
		{"both-ds", true, nil, "", ""},
		{"new", true, nil, "", ""},
		{"new-ds", true, nil, "", ""},
		{"new-ds", true, denials, "", ""},
		{"both", false, nil, "DELEG of both.example. was stripped", ""},
		{"both-ds", false, nil, "does not prove that it has no DELEG", ""},
		{"both-ds", true, []uint16{rr.TypeDELEG}, "was stripped", ""},
		{"new", true, []uint16{rr.TypeDELEG}, "was stripped", "by NS, which the parent's type bitmap does not list"},
		{"new-ds", true, []uint16{dns.TypeDS}, "DS of new-ds.example. was stripped", "DS of new-ds.example. was stripped"},
		{"old-ds", true, denials, "does not prove that it has no DELEG", ""},
		{"old", true, denials, "does not prove that it has no DELEG", ErrSilentOnDS.Error()},
		{"new", true, denials, "does not prove that it has no DS", ErrSilentOnDS.Error()},
	}
	for _, chain := range chains {
		for _, adt := range []bool{true, false} {
			f := newFixture(t, memdns.Signing{Chain: chain, ADT: adt})
			for _, test := range tests {
				authority := without(Group(f.ask(in("www."+test.child), dns.TypeA, test.de).Ns), test.strip...)
				cut, err := fresh().Referral(f.keys, in(test.child), authority)
				want := map[bool]string{true: test.adt, false: test.plain}[adt]
				if want == "" && (err != nil || len(cut.DS) != strings.Count(test.child, "-ds")) ||
					want != "" && (!errors.Is(err, ErrBogus) || !strings.Contains(err.Error(), want)) {
					t.Errorf("%s, ADT %t, %+v: %+v, %v", chain, adt, test, cut, err)
				}
			}
		}
	}
}

func TestOptOutDoesNotCoverDELEG(t *testing.T) {
	f := newFixture(t, memdns.Signing{Chain: signer.NSEC3OptOut})
	later := fixture{Zone: memdns.Signed(t, "example.", "old DELEG server-name=ns.test.", memdns.Signing{Key: f.Key})}
	authority := append(f.wholeChain(), later.set(in("old"), rr.TypeDELEG))
	if _, err := fresh().Referral(f.keys, in("old"), authority); !errors.Is(err, ErrBogus) || errors.Is(err, ErrSilentOnDS) {
		t.Errorf("got %v", err)
	}
}

// The replies of draft-ietf-deleg-09 appendix A.4.2.2 and A.4.2.3.
func TestDenialsForClientsWithoutDELEGAreBogus(t *testing.T) {
	for _, chain := range chains {
		f := newFixture(t, memdns.Signing{Chain: chain})
		for _, name := range []dnsname.Name{in("new"), in("foo.new"), in("a.b.new-ds")} {
			if _, err := fresh().Answer(f.keys, name, dns.TypeMX, f.ask(name, dns.TypeMX, false)); !errors.Is(err, ErrBogus) || !errors.Is(err, ErrDELEGOnly) {
				t.Errorf("%s, %s: %v", chain, name, err)
			}
		}
	}
}

func TestTheChildCannotDenyItsDS(t *testing.T) {
	f := newFixture(t, memdns.Signing{})
	for _, qtype := range []uint16{dns.TypeDS, rr.TypeDELEG} {
		if _, err := fresh().NoData(f.keys, origin, qtype, f.wholeChain()); !errors.Is(err, ErrBogus) {
			t.Errorf("%s: %v", dns.Type(qtype), err)
		}
	}
}

func signedSet(name dnsname.Name, rrtype uint16, rdata []wire.Rdata, keys ...*dnskey.Private) RRset {
	set := RRset{Name: name, Type: rrtype, TTL: 300, Rdata: rdata}
	for _, one := range rdata {
		set.Records = append(set.Records, must(wire.Unpack(name.String(), rrtype, 300, one)))
	}
	for _, key := range keys {
		now := uint32(time.Now().Unix())
		header := wire.SigHeader{
			Covered: rrtype, Algorithm: uint8(key.Public().Algorithm), Labels: wire.SigLabels(name), TTL: 300,
			Inception: now - 3600, Expiration: now + 3600, KeyTag: key.Public().Tag(), Signer: origin,
		}
		set.Sigs = append(set.Sigs, Sig{header, must(key.Sign(wire.AppendSignedData(nil, header, name, rdata)))})
	}
	return set
}

func TestKeysAndCoverage(t *testing.T) {
	ksk, zsk := must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)), must(dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsZSK))
	idle := must(dnskey.Generate(dnskey.Ed25519, dnskey.FlagsKSK|rr.FlagADT))
	revoked, host := must(dnskey.Generate(dnskey.Ed25519, dnskey.FlagsKSK|dns.REVOKE)), must(dnskey.Generate(dnskey.Ed25519, 0))
	var rdata []wire.Rdata
	for _, key := range []*dnskey.Private{ksk, zsk, idle, revoked, host} {
		rdata = append(rdata, key.Public().Rdata())
	}
	set := signedSet(origin, dns.TypeDNSKEY, rdata, revoked, host, ksk)
	ds := func(key *dnskey.Private, digest uint8) wire.Rdata { return must(key.Public().DS(origin, digest)) }
	good := ds(ksk, dns.SHA256)
	unknownAlgorithm, unknownDigest := good[:2]+"\xc8"+good[3:], good[:3]+"\xc8"+good[4:]
	wrongDigest := good[:4] + wire.Rdata(strings.Repeat("x", 32))
	tests := []struct {
		name      string
		ds        []wire.Rdata
		err       error
		uncovered string
	}{
		{"one key", []wire.Rdata{good}, nil, "[]"},
		{"SHA-1 alone", []wire.Rdata{ds(ksk, dns.SHA1)}, nil, "[]"},
		{"one path is enough", []wire.Rdata{ds(idle, dns.SHA384), unknownAlgorithm, good}, nil, "[ED25519 200]"},
		{"SHA-1 beside SHA-256", []wire.Rdata{ds(ksk, dns.SHA1), wrongDigest}, ErrBogus, "[ECDSAP256SHA256]"},
		{"a key that does not sign", []wire.Rdata{ds(zsk, dns.SHA256)}, ErrBogus, "[ECDSAP256SHA256]"},
		{"revoked", []wire.Rdata{ds(revoked, dns.SHA256)}, ErrBogus, "[ED25519]"},
		{"no zone key", []wire.Rdata{ds(host, dns.SHA256)}, ErrBogus, "[ED25519]"},
		{"unsupported", []wire.Rdata{unknownAlgorithm, unknownDigest}, ErrNoUsableDS, "[ECDSAP256SHA256 200]"},
	}
	for _, test := range tests {
		keys, err := fresh().Keys(set, test.ds)
		if !errors.Is(err, test.err) || err == nil && !keys.ADT {
			t.Errorf("%s: %+v, %v", test.name, keys, err)
		}
		if coverage, err := fresh().Coverage(set, test.ds); err != nil || fmt.Sprintf("%v", coverage.Uncovered) != test.uncovered {
			t.Errorf("%s: %+v, %v", test.name, coverage, err)
		}
	}

	keys := must(fresh().Keys(set, []wire.Rdata{good}))
	signatures, err := fresh().Signatures(keys, signedSet(origin, dns.TypeCDS, []wire.Rdata{good}, zsk, revoked, ksk))
	if err != nil || len(signatures) != 2 || signatures[0].Key != zsk.Public() || signatures[1].Key != ksk.Public() ||
		signatures[0].Expiration.Sub(signatures[0].Inception) != 2*time.Hour {
		t.Errorf("signatures over CDS: %+v, %v", signatures, err)
	}
}

func TestSignatureTimes(t *testing.T) {
	f := newFixture(t, memdns.Signing{})
	set := signedSet(in("www"), dns.TypeA, []wire.Rdata{"\x01\x02\x03\x04"}, f.Key)
	set.TTL = 9999 // raised on the way
	from, until := time.Unix(int64(set.Sigs[0].Inception), 0), time.Unix(int64(set.Sigs[0].Expiration), 0)
	for now, want := range map[time.Time]string{
		from.Add(-time.Second): "not valid before", from: "TTL 300", until.Add(-time.Minute): "TTL 60",
		until.Add(time.Second / 2): "TTL 0", until.Add(time.Second): "expired",
	} {
		signature, err := New(now, Limits{}).RRset(f.keys, set)
		if got := fmt.Sprint("TTL ", signature.TTL); err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("at %s: %s, %v; want %s", now, got, err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	f := newFixture(t, memdns.Signing{Chain: signer.NSEC3})
	expect := func(limit string, err error) {
		t.Helper()
		if !IsLimit(err) || errors.Is(err, ErrBogus) || !strings.Contains(err.Error(), limit) {
			t.Errorf("want the limit of %s, got %v", limit, err)
		}
	}

	www := f.set(in("www"), dns.TypeA)
	www.Sigs = append(slices.Repeat([]Sig{{www.Sigs[0].SigHeader, make([]byte, 64)}}, 300), www.Sigs...)
	_, err := fresh().RRset(f.keys, www)
	expect("200 signature checks", err)

	// Swapping two 16-bit words of a key keeps its tag.
	colliding := []wire.Rdata{f.Key.Public().Rdata()}
	for at := 6; at < 30; at += 2 {
		key := []byte(colliding[0])
		key[4], key[5], key[at], key[at+1] = key[at], key[at+1], key[4], key[5]
		colliding = append(colliding, wire.Rdata(key))
	}
	_, err = fresh().Keys(signedSet(origin, dns.TypeDNSKEY, colliding, f.Key), f.DS())
	expect("4 colliding key tags", err)

	link := Group(f.ask(in("www"), dns.TypeMX, true).Ns)[1]
	slow := signedSet(link.Name, dns.TypeNSEC3, []wire.Rdata{link.Rdata[0][:2] + "\x00\x97" + link.Rdata[0][4:]}, f.Key)
	_, err = fresh().NoData(f.keys, in("www"), dns.TypeMX, Section{slow})
	expect("150 NSEC3 iterations", err)

	_, err = New(time.Now(), Limits{NSEC3Hashes: 5}).NoName(f.keys, in("a.b.c.d.e.f.g"), f.wholeChain())
	expect("5 NSEC3 hashes", err)
}

// Whatever bytes come, the only address accepted for www is the one that was signed.
func FuzzAnswer(f *testing.F) {
	zone := newFixture(f, memdns.Signing{Chain: signer.NSEC3})
	for _, name := range []string{"www", "nothing", "x.wild", "www.both-ds"} {
		f.Add(must(zone.ask(in(name), dns.TypeA, true).Pack()))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		reply := new(dns.Msg)
		if reply.Unpack(raw) != nil {
			return
		}
		if verdict, err := fresh().Answer(zone.keys, in("www"), dns.TypeA, reply); err == nil && !slices.Equal(verdict.RRset.Rdata, []wire.Rdata{"\xc0\x00\x02\x01"}) {
			t.Errorf("accepted\n%s", reply)
		}
		if _, err := fresh().Referral(zone.keys, in("www"), Group(reply.Ns)); err == nil {
			t.Errorf("accepted as a referral\n%s", reply)
		}
	})
}
