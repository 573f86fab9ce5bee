// Package dnskey holds the keys of KEY and DNSKEY records: it makes them, signs
// and verifies with them, and reads and writes BIND's key files.
//
// A Public can hold any key that the DNS can carry, so that a foreign key has a
// tag and a DS. Only a well-formed key of a supported algorithm and size ever
// verifies a signature. A Private always matches its Public. Both are immutable
// and safe for concurrent use.
package dnskey

import (
	"crypto"
	"crypto/elliptic"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

// Algorithm is a DNSSEC algorithm number.
type Algorithm uint8

// The supported algorithms.
const (
	RSASHA256 = Algorithm(dns.RSASHA256)
	RSASHA512 = Algorithm(dns.RSASHA512)
	ECDSAP256 = Algorithm(dns.ECDSAP256SHA256)
	ECDSAP384 = Algorithm(dns.ECDSAP384SHA384)
	Ed25519   = Algorithm(dns.ED25519)
	MLDSA44   = Algorithm(rr.AlgorithmMLDSA44)
)

// ErrUnsupported marks an algorithm or a digest type that is not implemented.
// A validator treats that as insecure, not as bogus (RFC 4035 section 5.2).
var ErrUnsupported = errors.New("not supported")

// scheme is the cryptography of one algorithm.
type scheme interface {
	// verifier reads the key field of a KEY or DNSKEY record.
	verifier(key []byte) (verifier, error)
	generate() (secret, error)
	// load reads the fields of a private-key file.
	load(fields fields) (secret, error)
}

type verifier func(data, signature []byte) bool

// secret is the private half of a key.
type secret interface {
	publicKey() []byte
	sign(data []byte) ([]byte, error)
	fields() fields
}

var schemes = map[Algorithm]scheme{
	RSASHA256: rsaScheme{crypto.SHA256},
	RSASHA512: rsaScheme{crypto.SHA512},
	ECDSAP256: ecdsaScheme{elliptic.P256(), crypto.SHA256},
	ECDSAP384: ecdsaScheme{elliptic.P384(), crypto.SHA384},
	Ed25519:   ed25519Scheme{},
	MLDSA44:   mldsaScheme{},
}

// Algorithms lists the supported algorithms.
func Algorithms() []Algorithm {
	return []Algorithm{Ed25519, ECDSAP256, ECDSAP384, RSASHA256, RSASHA512, MLDSA44}
}

var shortNames = map[string]Algorithm{
	"ECDSAP256": ECDSAP256, "ECDSA256": ECDSAP256, "P256": ECDSAP256,
	"ECDSAP384": ECDSAP384, "ECDSA384": ECDSAP384, "P384": ECDSAP384,
}

// ParseAlgorithm reads the number or the mnemonic of a supported algorithm.
// Case, hyphens and underscores do not matter.
func ParseAlgorithm(text string) (Algorithm, error) {
	plain := strings.ToUpper(strings.NewReplacer("-", "", "_", "").Replace(text))
	number, err := strconv.ParseUint(text, 10, 8)
	var names []string
	for _, a := range Algorithms() {
		if plain == a.String() || shortNames[plain] == a || err == nil && Algorithm(number) == a {
			return a, nil
		}
		names = append(names, a.String())
	}
	return 0, fmt.Errorf("algorithm %q is %w: use one of %s", text, ErrUnsupported, strings.Join(names, ", "))
}

// Supported reports whether keys of a can sign and verify.
func (a Algorithm) Supported() bool { return schemes[a] != nil }

func (a Algorithm) scheme() (scheme, error) {
	if !a.Supported() {
		return nil, fmt.Errorf("algorithm %s is %w", a, ErrUnsupported)
	}
	return schemes[a], nil
}

// String returns the mnemonic, or the number if there is none.
func (a Algorithm) String() string {
	if a == MLDSA44 {
		return "MLDSA44"
	}
	if name, ok := dns.AlgorithmToString[uint8(a)]; ok {
		return name
	}
	return strconv.Itoa(int(a))
}

func digest(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}
