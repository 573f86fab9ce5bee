package dnskey

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/wire"
)

var child = dnsname.MustParse("child.example.")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func generate(t *testing.T, algorithm Algorithm, flags uint16) *Private {
	t.Helper()
	key, err := Generate(algorithm, flags)
	must(t, err)
	return key
}

func TestParseAlgorithm(t *testing.T) {
	for text, want := range map[string]Algorithm{
		"Ed25519": 15, "15": 15, "ecdsap256sha256": 13, "ecdsa-p256": 13, "P-384": 14,
		"RSASHA256": 8, "rsa-sha512": 10, "ML-DSA-44": 18, "018": 18,
		"": 0, "0": 0, "RSASHA1": 0, "5": 0, "271": 0, "-15": 0, "ED448": 0,
	} {
		if got, err := ParseAlgorithm(text); got != want || errors.Is(err, ErrUnsupported) != (want == 0) {
			t.Errorf("ParseAlgorithm(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestSignVerifyAndStore(t *testing.T) {
	for _, algorithm := range Algorithms() {
		t.Run(algorithm.String(), func(t *testing.T) {
			made := generate(t, algorithm, FlagsKSK)
			key, err := Unmarshal(made.Marshal())
			must(t, err)
			public, err := ParsePublic(made.Public().Rdata())
			must(t, err)
			if key.Public() != made.Public() || public != made.Public() {
				t.Fatal("the key changed in a round trip")
			}
			data := []byte("data")
			signature, err := key.Sign(data)
			must(t, err)
			must(t, public.Verify(data, signature))
			flipped := bytes.Clone(signature)
			flipped[9] ^= 1
			for name, err := range map[string]error{
				"other data": public.Verify([]byte("date"), signature),
				"flipped":    public.Verify(data, flipped),
				"short":      public.Verify(data, signature[1:]),
				"long":       public.Verify(data, append(signature, 0)),
				"empty":      public.Verify(data, nil),
			} {
				if !errors.Is(err, ErrBadSignature) {
					t.Errorf("%s: %v", name, err)
				}
			}
			if got, want := fmt.Sprintf("%+v", key), fmt.Sprintf("%s key %d", algorithm, public.Tag()); got != want {
				t.Errorf("prints as %q", got)
			}
		})
	}
}

func TestUnusableKeys(t *testing.T) {
	modulus := func(bits int) string { return strings.Repeat("\xff", bits/8) }
	for _, c := range []struct {
		algorithm Algorithm
		key, want string
	}{
		{Ed25519, "short", "must have 32"},
		{MLDSA44, "short", "must have 1312"},
		{ECDSAP384, modulus(512), "must have 96"},
		{ECDSAP256, strings.Repeat("\x01", 64), "not on curve"},
		{RSASHA256, "\x01\x03" + modulus(1016), "1016 bits"},
		{RSASHA256, "\x01\x03" + modulus(4104), "4104 bits"},
		{RSASHA256, "\x01\x01" + modulus(2048), "exponent"},
		{RSASHA256, "\x09\x01\x00\x00\x00\x00\x00\x00\x00\x03" + modulus(2048), "exponent"},
		{RSASHA256, "\x01\x03" + modulus(2048) + "\x02", "even"},
		{RSASHA512, "\x00\xff\xff\x03", "cut short"},
		{RSASHA512, "\x00", "cut short"},
		{16, "key", "ED448 is not supported"},
	} {
		key := Public{FlagsZSK, c.algorithm, c.key}
		wantError(t, key.Check(), c.want)
		wantError(t, key.Verify(nil, nil), c.want)
	}
	must(t, Public{FlagsZSK, RSASHA256, "\x00\x00\x01\x03" + modulus(MaxRSABits)}.Check())
	_, err := ParsePublic("\x01\x00\x03\x0f")
	wantError(t, err, "no key")
	_, err = ParsePublic("\x01\x00\x02\x0fkey")
	wantError(t, err, "protocol")
}

// BIND writes about one ECDSA key in 256 like this.
func TestECDSAKeyWithoutLeadingZeros(t *testing.T) {
	load := func(scalar []byte) Public {
		key, err := Unmarshal(fmt.Appendf(nil, "Private-key-format: v1.3\r\nAlgorithm: 13\r\nFlags: 256\r\nPrivateKey: %s",
			base64.StdEncoding.EncodeToString(scalar)))
		must(t, err)
		return key.Public()
	}
	scalar := bytes.Repeat([]byte{7}, 31)
	if load(scalar) != load(append([]byte{0}, scalar...)) {
		t.Error("the keys differ")
	}
}

func TestReadsKeysOfDnssecKeygen(t *testing.T) {
	for _, algorithm := range []Algorithm{Ed25519, ECDSAP256, ECDSAP384, RSASHA256, RSASHA512} {
		t.Run(algorithm.String(), func(t *testing.T) {
			prefix := testbed.Keygen(t, t.TempDir(), "Child.Example.", algorithm.String())
			for _, suffix := range []string{"", ".", ".key", ".private"} {
				owner, rrtype, key, err := ReadPair(prefix + suffix)
				must(t, err)
				if owner != child || rrtype != dns.TypeKEY || key.Public().Flags != FlagsHost ||
					!strings.HasSuffix(prefix, fmt.Sprintf("+%03d+%05d", algorithm, key.Public().Tag())) {
					t.Errorf("read %s as %s %d %s", prefix, owner, rrtype, key.Public())
				}
			}
		})
	}
}

func TestBINDUsesOurKeys(t *testing.T) {
	signzone, dsfromkey := testbed.Need(t, "dnssec-signzone"), testbed.Need(t, "dnssec-dsfromkey")
	for _, algorithm := range []Algorithm{Ed25519, ECDSAP256, ECDSAP384, RSASHA256, RSASHA512} {
		t.Run(algorithm.String(), func(t *testing.T) {
			dir, key := t.TempDir(), generate(t, algorithm, FlagsKSK)
			prefix, err := WritePair(dir, child, dns.TypeDNSKEY, key)
			must(t, err)
			zone := testbed.WriteFile(t, dir, "zone", "$TTL 60\n@ SOA a. b. 1 1 1 1 1\n@ NS a.\n$INCLUDE \""+prefix+".key\"\n")
			// It verifies what it has signed.
			if output, err := testbed.Run(t, signzone, "-z", "-d", dir, "-K", dir, "-o", child.String(), zone, prefix); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			for digestType, hash := range map[uint8]crypto.Hash{dns.SHA1: crypto.SHA1, dns.SHA256: crypto.SHA256, dns.SHA384: crypto.SHA384} {
				output, err := testbed.Run(t, dsfromkey, "-a", hash.String(), prefix+".key")
				must(t, err)
				_, rdata, _ := strings.Cut(output, " IN DS ")
				record, err := dns.NewRR(". DS " + rdata)
				must(t, err)
				want, err := wire.Pack(record)
				must(t, err)
				if got, err := key.Public().DS(child, digestType); got != want {
					t.Errorf("DS is %x, %v; want %x", got, err, want)
				}
			}
		})
	}
}

func TestWritePair(t *testing.T) {
	dir, key := filepath.Join(t.TempDir(), "keys"), generate(t, MLDSA44, FlagsHost)
	for text, file := range map[string]string{".": "K.+018", "0/25.example.": "K0%2F25.example.+018", `$a\.\..b.`: "K%24a%2E%2E.b.+018"} {
		owner := dnsname.MustParse(text)
		prefix, err := WritePair(dir, owner, dns.TypeKEY, key)
		must(t, err)
		if !strings.HasPrefix(prefix, filepath.Join(dir, file)) {
			t.Errorf("%s went to %s", owner, prefix)
		}
		if _, err := WritePair(dir, owner, dns.TypeDNSKEY, key); !errors.Is(err, fs.ErrExist) {
			t.Errorf("writing over a key: %v", err)
		}
		gotOwner, rrtype, got, err := ReadPair(prefix)
		must(t, err)
		if gotOwner != owner || rrtype != dns.TypeKEY || got.Public() != key.Public() {
			t.Errorf("%s came back as %s %d %s", owner, gotOwner, rrtype, got)
		}
		if info, err := os.Stat(prefix + ".private"); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("private file: %v, %v", info, err)
		}
	}
	if entries, err := os.ReadDir(dir); len(entries) != 6 {
		t.Errorf("the folder holds %v, %v", entries, err)
	}
}

func TestBadFiles(t *testing.T) {
	key, other := generate(t, Ed25519, FlagsHost), generate(t, Ed25519, FlagsHost)
	public, private := key.Public().Record(child, dns.TypeKEY)+"\n", string(key.privateFile())
	for _, c := range []struct{ public, private, want string }{
		{public, string(other.privateFile()), "is not the private half"},
		{public, "", "K.private: not a private key"},
		{public, strings.Replace(private, "PrivateKey: ", "PrivateKey: !", 1), "not base64"},
		{public, strings.Replace(private, ": 15", ": 5", 1), "RSASHA1 is not supported"},
		{private, private, "this is a private key"},
		{"; nothing\n", private, "exactly one"},
		{public + public, private, "exactly one"},
		{"a. IN A 127.0.0.1", private, "not A"},
		{"a. IN KEY 512 3 15 AAAA", private, "K.key: unusable ED25519 key"},
		{"$INCLUDE other", private, "not allowed"},
		{strings.Repeat(";\n", textfile.MaxSmall), private, "is over 64 KiB"},
	} {
		dir := t.TempDir()
		testbed.WriteFile(t, dir, "K.private", c.private)
		_, _, _, err := ReadPair(testbed.WriteFile(t, dir, "K.key", c.public))
		wantError(t, err, c.want)
	}
}
