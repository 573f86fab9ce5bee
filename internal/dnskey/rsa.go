package dnskey

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"
)

// The bounds of an RSA modulus. Zones in service still have 1024-bit keys; the
// upper bound is that of RFC 5702, and caps the cost of a verification.
const (
	MinRSABits = 1024
	MaxRSABits = 4096

	generatedRSABits = 2048
	maxExponentBits  = 31 // all that crypto/rsa takes
)

// rsaScheme is RFC 5702, with the key format of RFC 3110.
type rsaScheme struct{ hash crypto.Hash }

func (r rsaScheme) verifier(key []byte) (verifier, error) {
	if len(key) < 3 {
		return nil, errors.New("it is cut short")
	}
	length, rest := int(key[0]), key[1:]
	if length == 0 {
		length, rest = int(key[1])<<8|int(key[2]), key[3:]
	}
	if length >= len(rest) {
		return nil, errors.New("it is cut short")
	}
	public, err := rsaPublic(new(big.Int).SetBytes(rest[length:]), new(big.Int).SetBytes(rest[:length]))
	if err != nil {
		return nil, err
	}
	return func(data, signature []byte) bool {
		return rsa.VerifyPKCS1v15(&public, r.hash, digest(r.hash, data), signature) == nil
	}, nil
}

func rsaPublic(modulus, exponent *big.Int) (rsa.PublicKey, error) {
	switch bits := modulus.BitLen(); {
	case bits < MinRSABits || bits > MaxRSABits:
		return rsa.PublicKey{}, fmt.Errorf("it has %d bits and must have %d to %d", bits, MinRSABits, MaxRSABits)
	case modulus.Bit(0) == 0:
		return rsa.PublicKey{}, errors.New("its modulus is even")
	case exponent.BitLen() < 2 || exponent.BitLen() > maxExponentBits || exponent.Bit(0) == 0:
		return rsa.PublicKey{}, fmt.Errorf("its exponent must be odd, at least 3 and below 2^%d", maxExponentBits)
	}
	return rsa.PublicKey{N: modulus, E: int(exponent.Int64())}, nil
}

func (r rsaScheme) generate() (secret, error) {
	key, err := rsa.GenerateKey(rand.Reader, generatedRSABits)
	return &rsaSecret{r.hash, key}, err
}

func (r rsaScheme) load(parsed fields) (secret, error) {
	var modulus, exponent, d, p, q big.Int
	for _, f := range []struct {
		name string
		into *big.Int
	}{{"Modulus", &modulus}, {"PublicExponent", &exponent}, {"PrivateExponent", &d}, {"Prime1", &p}, {"Prime2", &q}} {
		octets, err := parsed.octets(f.name)
		if err != nil {
			return nil, err
		}
		f.into.SetBytes(octets)
	}
	public, err := rsaPublic(&modulus, &exponent)
	if err != nil {
		return nil, err
	}
	key := &rsa.PrivateKey{PublicKey: public, D: &d, Primes: []*big.Int{&p, &q}}
	key.Precompute()
	if err := key.Validate(); err != nil {
		return nil, err
	}
	return &rsaSecret{r.hash, key}, nil
}

type rsaSecret struct {
	hash crypto.Hash
	key  *rsa.PrivateKey
}

func (s *rsaSecret) exponent() []byte { return big.NewInt(int64(s.key.E)).Bytes() }

func (s *rsaSecret) publicKey() []byte {
	exponent := s.exponent()
	return append(append([]byte{byte(len(exponent))}, exponent...), s.key.N.Bytes()...)
}

func (s *rsaSecret) sign(data []byte) ([]byte, error) {
	return rsa.SignPKCS1v15(nil, s.key, s.hash, digest(s.hash, data))
}

func (s *rsaSecret) fields() fields {
	return fields{
		octetField("Modulus", s.key.N.Bytes()),
		octetField("PublicExponent", s.exponent()),
		octetField("PrivateExponent", s.key.D.Bytes()),
		octetField("Prime1", s.key.Primes[0].Bytes()),
		octetField("Prime2", s.key.Primes[1].Bytes()),
		octetField("Exponent1", s.key.Precomputed.Dp.Bytes()),
		octetField("Exponent2", s.key.Precomputed.Dq.Bytes()),
		octetField("Coefficient", s.key.Precomputed.Qinv.Bytes()),
	}
}
