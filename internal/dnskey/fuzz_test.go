package dnskey

import (
	"encoding/base64"
	"errors"
	"path/filepath"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// FuzzKeyFiles reads one text as a public file, as a private one and as RDATA.
func FuzzKeyFiles(f *testing.F) {
	for _, algorithm := range []Algorithm{Ed25519, ECDSAP256, RSASHA256, MLDSA44} {
		key, err := Generate(algorithm, FlagsKSK)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(key.Marshal())
		f.Add([]byte("; a comment\n" + key.Public().Record(dnsname.MustParse("$a.example."), dns.TypeKEY)))
		f.Add([]byte(key.Public().Rdata()))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if owner, rrtype, key, err := parsePublicFile(text); err == nil {
			written := key.Record(owner, rrtype)
			if owner2, rrtype2, key2, err := parsePublicFile([]byte(written)); err != nil || owner2 != owner || rrtype2 != rrtype || key2 != key {
				t.Fatalf("%s reads as %s %s, %v", written, owner2, key2, err)
			}
			if name := key.BaseName(owner); filepath.Base(name) != name {
				t.Fatalf("the file name %q is a path", name)
			}
		}
		if key, err := Unmarshal(text); err == nil {
			signature, err := key.Sign(text)
			if err = errors.Join(err, key.Public().Verify(text, signature)); err != nil {
				t.Fatalf("%s was read, and cannot sign: %v", key, err)
			}
			if again, err := Unmarshal(key.Marshal()); err != nil || again.Public() != key.Public() {
				t.Fatalf("%s is read again as %v, %v", key, again, err)
			}
		}
		if key, err := ParsePublic(wire.Rdata(text)); err == nil && len(text) < dns.DefaultMsgSize {
			theirs := dns.DNSKEY{Flags: key.Flags, Protocol: protocol, Algorithm: uint8(key.Algorithm), PublicKey: base64.StdEncoding.EncodeToString([]byte(key.Key))}
			if tag := key.Tag(); key.Rdata() != wire.Rdata(text) || theirs.Algorithm != dns.RSAMD5 && tag != theirs.KeyTag() {
				t.Fatalf("%x reads as %s with the tag %d, not %d", text, key, tag, theirs.KeyTag())
			}
			if key.Verify(text, []byte("no signature")) == nil {
				t.Fatalf("%s verifies anything", key)
			}
		}
	})
}
