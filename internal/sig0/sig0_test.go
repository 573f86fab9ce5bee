package sig0

import (
	"bytes"
	"crypto/elliptic"
	"encoding/binary"
	"errors"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

var (
	child = dnsname.MustParse("child.example.")
	noon  = time.Date(2026, 6, 1, 12, 0, 0, 0, time.UTC)
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func generate(t testing.TB, algorithm dnskey.Algorithm) *dnskey.Private {
	t.Helper()
	key, err := dnskey.Generate(algorithm, dnskey.FlagsHost)
	must(t, err)
	return key
}

// update returns a compressed UPDATE, whose first name is child's.
func update(t testing.TB, extra ...dns.RR) []byte {
	t.Helper()
	message := new(dns.Msg).SetUpdate(child.String())
	message.Compress, message.Extra = true, extra
	record, err := dns.NewRR("child.example. 60 NS ns.child.example.")
	must(t, err)
	message.Insert([]dns.RR{record})
	packed, err := message.Pack()
	must(t, err)
	return packed
}

func signed(t testing.TB, message []byte, key *dnskey.Private) []byte {
	t.Helper()
	out, err := Sign(message, child, key, noon, noon.Add(time.Minute))
	must(t, err)
	return out
}

func parse(t testing.TB, message []byte) *Signed {
	t.Helper()
	s, err := Parse(message)
	must(t, err)
	return s
}

// withRecord appends an additional record.
func withRecord(message []byte, owner string, rrtype uint16, rdata ...[]byte) []byte {
	all := slices.Concat(rdata...)
	out := binary.BigEndian.AppendUint16(slices.Concat(message, []byte(owner)), rrtype)
	out = binary.BigEndian.AppendUint16(append(out, 0, 1, 0, 0, 0, 9), uint16(len(all)))
	out[additionalCountAt+1]++
	return append(out, all...)
}

func TestRoundTrip(t *testing.T) {
	for _, algorithm := range dnskey.Algorithms() {
		key, message := generate(t, algorithm), update(t, &dns.OPT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT}})
		s := parse(t, signed(t, message, key))
		must(t, s.Verify(key.Public()))
		if s.Signer != child || !s.Begins(noon).Equal(noon) || !s.Expires(noon).Equal(noon.Add(time.Minute)) || !bytes.Equal(s.Message(), message) {
			t.Errorf("%s: parsed as %+v", algorithm, s)
		}
	}
}

func TestWrongKey(t *testing.T) {
	key := generate(t, dnskey.Ed25519)
	s := parse(t, signed(t, update(t), key))
	otherTag := key.Public()
	otherTag.Flags += 2
	forbidden, err := dnskey.Generate(dnskey.Ed25519, flagNoAuthentication)
	must(t, err)
	for name, err := range map[string]error{
		"tag":       s.Verify(otherTag),
		"algorithm": s.Verify(generate(t, dnskey.ECDSAP256).Public()),
		"flags":     parse(t, signed(t, update(t), forbidden)).Verify(forbidden.Public()),
	} {
		if !errors.Is(err, ErrWrongKey) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestReplyIsBoundToItsRequest(t *testing.T) {
	key := generate(t, dnskey.ECDSAP256)
	request, another := signed(t, update(t), key), signed(t, update(t), key)
	reply, err := SignReply(update(t), request, child, key, noon, noon)
	must(t, err)
	s := parse(t, reply)
	must(t, s.VerifyReply(key.Public(), request))
	if s.VerifyReply(key.Public(), another) == nil || s.Verify(key.Public()) == nil ||
		parse(t, request).VerifyReply(key.Public(), nil) == nil {
		t.Error("a signature verifies out of its place")
	}
}

func TestVariantsThatVerifyShareADigest(t *testing.T) {
	key, message := generate(t, dnskey.ECDSAP256), update(t)
	original := signed(t, message, key)
	s := parse(t, original)
	negated := slices.Clone(s.signature)
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(negated[32:])).FillBytes(negated[32:])
	for name, variant := range map[string][]byte{
		"negated s":            withRecord(message, "\x00", dns.TypeSIG, s.fixed, s.signerAsSent, negated),
		"owner, class and TTL": withRecord(message, "\x01a\x00", dns.TypeSIG, s.fixed, s.signerAsSent, s.signature),
		"signer's case":        withRecord(message, "\x00", dns.TypeSIG, s.fixed, bytes.ToUpper(s.signerAsSent), s.signature),
		"compressed signer":    withRecord(message, "\x00", dns.TypeSIG, s.fixed, []byte{0xC0, headerLen}, s.signature),
	} {
		v := parse(t, variant)
		if err := v.Verify(key.Public()); err != nil || v.Digest() != s.Digest() {
			t.Errorf("%s: %v; same digest: %v", name, err, v.Digest() == s.Digest())
		}
	}
	for bit := range 8 * (len(original) - len(s.signature)) {
		variant := slices.Clone(original)
		variant[bit/8] ^= 1 << (bit % 8)
		v, err := Parse(variant)
		if err != nil {
			continue
		}
		if verifies, same := v.Verify(key.Public()) == nil, v.Digest() == s.Digest(); verifies != same {
			t.Errorf("bit %d flipped: verifies %v, same digest %v", bit, verifies, same)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	message := update(t)
	good := signed(t, message, generate(t, dnskey.Ed25519))
	s := parse(t, good)
	rdata := slices.Concat(s.fixed, s.signerAsSent, s.signature)
	inUpdateSection := slices.Clone(good)
	inUpdateSection[authorityCountAt+1]++
	inUpdateSection[additionalCountAt+1]--
	signerAt := byte(len(message) + 1 + recordFixedLen + fixedLen)
	for _, c := range []struct {
		message []byte
		want    string
	}{
		{message, ErrUnsigned.Error()},
		{withRecord(message, "\x00", dns.TypeTSIG), ErrUnsigned.Error()},
		{withRecord(message, "\x00", dns.TypeSIG, []byte{0, 1}, rdata[2:]), ErrUnsigned.Error()},
		{append(slices.Clone(good), 0), "after its last record"},
		{withRecord(good, "\x00", dns.TypeSIG, rdata), "exactly one"},
		{withRecord(good, "\x00", dns.TypeOPT), "must be the last"},
		{inUpdateSection, "must be the last"},
		{withRecord(withRecord(message, "\x00", dns.TypeTSIG), "\x00", dns.TypeSIG, rdata), "TSIG"},
		{withRecord(message, "\x00", dns.TypeSIG, s.fixed[:5]), "signer's name"},
		{withRecord(message, "\x00", dns.TypeSIG, s.fixed, s.signerAsSent), "holds no signature"},
		{withRecord(message, "\x00", dns.TypeSIG, s.fixed, []byte{0xC0, signerAt}, s.signature), "earlier name"},
		{withRecord(message, "\x00", dns.TypeSIG, s.fixed, bytes.Repeat([]byte{1, 'a'}, 128), []byte{0, 1}), "too long"},
		{withRecord(message, "\x40", dns.TypeSIG, rdata), "unknown type"},
	} {
		if _, err := Parse(c.message); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%x: got %v, want %q", c.message, err, c.want)
		}
	}
	for length := range good {
		if _, err := Parse(good[:length]); !errors.Is(err, errCutShort) {
			t.Errorf("the first %d octets: %v", length, err)
		}
	}
}

func TestSignRefuses(t *testing.T) {
	key := generate(t, dnskey.Ed25519)
	for want, message := range map[string][]byte{
		"cut short":      nil,
		"signed already": signed(t, update(t), key),
		"the limit":      withRecord(update(t), "\x00", dns.TypeNULL, make([]byte, 65450)),
	} {
		if _, err := Sign(message, child, key, noon, noon); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCheckTime(t *testing.T) {
	const window, skew = 600 * time.Second, 30 * time.Second
	for _, now := range []time.Time{noon, time.Unix(1<<31, 0), time.Unix(1<<32, 0)} {
		for _, c := range []struct {
			from, to int64
			want     error
		}{
			{-300, 300, nil}, {30, 60, nil}, {-60, -30, nil},
			{31, 60, ErrNotYetValid}, {-60, -31, ErrExpired},
			{-300, 301, ErrWindow}, {10, -10, ErrWindow}, {1<<31 - 10, 1<<31 + 10, ErrWindow},
		} {
			s := Signed{Inception: uint32(now.Unix() + c.from), Expiration: uint32(now.Unix() + c.to)}
			if err := s.CheckTime(now, window, skew); !errors.Is(err, c.want) {
				t.Errorf("%d to %d at %s: got %v, want %v", c.from, c.to, now, err, c.want)
			}
			if c.want == nil && s.CheckTime(s.Expires(now).Add(skew+1), window, skew) == nil {
				t.Errorf("%d to %d at %s outlives Expires plus skew", c.from, c.to, now)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	key := generate(f, dnskey.Ed25519)
	f.Add(update(f))
	f.Add(signed(f, update(f), key))
	f.Fuzz(func(t *testing.T, message []byte) {
		before := slices.Clone(message)
		s, err := Parse(message)
		if !bytes.Equal(message, before) {
			t.Fatal("Parse changed its input")
		}
		if err != nil {
			return
		}
		if _, err := Parse(s.Message()); !errors.Is(err, ErrUnsigned) {
			t.Fatalf("without its signature: %v", err)
		}
		plain := parse(t, withRecord(s.Message(), "\x00", dns.TypeSIG, s.fixed, s.Signer.AppendWire(nil), s.signature))
		if plain.Digest() != s.Digest() {
			t.Fatal("the digest depends on the form of the SIG record")
		}
	})
}
