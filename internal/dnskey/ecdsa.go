package dnskey

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// ecdsaScheme is RFC 6605: a key is x|y and a signature is r|s.
type ecdsaScheme struct {
	curve elliptic.Curve
	hash  crypto.Hash
}

// uncompressedPoint leads x|y in SEC 1, and is left out in the DNS.
const uncompressedPoint = 4

// size is the length of each of those integers.
func (e ecdsaScheme) size() int { return e.curve.Params().BitSize / 8 }

func (e ecdsaScheme) verifier(key []byte) (verifier, error) {
	size := e.size()
	if err := checkLength(key, 2*size); err != nil {
		return nil, err
	}
	public, err := ecdsa.ParseUncompressedPublicKey(e.curve, append([]byte{uncompressedPoint}, key...))
	if err != nil {
		return nil, err
	}
	return func(data, signature []byte) bool {
		if len(signature) != 2*size {
			return false
		}
		r, s := new(big.Int).SetBytes(signature[:size]), new(big.Int).SetBytes(signature[size:])
		return ecdsa.Verify(public, digest(e.hash, data), r, s)
	}, nil
}

func (e ecdsaScheme) generate() (secret, error) {
	key, err := ecdsa.GenerateKey(e.curve, rand.Reader)
	if err != nil {
		return nil, err
	}
	return e.newSecret(key)
}

func (e ecdsaScheme) load(parsed fields) (secret, error) {
	scalar, err := parsed.octets(privateKeyField)
	if err != nil {
		return nil, err
	}
	// BIND leaves leading zeros out.
	scalar = append(make([]byte, max(0, e.size()-len(scalar))), scalar...)
	key, err := ecdsa.ParseRawPrivateKey(e.curve, scalar)
	if err != nil {
		return nil, err
	}
	return e.newSecret(key)
}

func (e ecdsaScheme) newSecret(key *ecdsa.PrivateKey) (secret, error) {
	point, err := key.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	scalar, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	return &ecdsaSecret{scheme: e, key: key, point: point[1:], scalar: scalar}, nil
}

type ecdsaSecret struct {
	scheme        ecdsaScheme
	key           *ecdsa.PrivateKey
	point, scalar []byte
}

func (e *ecdsaSecret) publicKey() []byte { return e.point }

func (e *ecdsaSecret) sign(data []byte) ([]byte, error) {
	r, s, err := ecdsa.Sign(rand.Reader, e.key, digest(e.scheme.hash, data))
	if err != nil {
		return nil, err
	}
	size := e.scheme.size()
	signature := make([]byte, 2*size)
	r.FillBytes(signature[:size])
	s.FillBytes(signature[size:])
	return signature, nil
}

func (e *ecdsaSecret) signRepeatably(data []byte) ([]byte, error) {
	der, err := e.key.Sign(nil, digest(e.scheme.hash, data), e.scheme.hash)
	if err != nil {
		return nil, err
	}
	var r, s []byte
	var pair cryptobyte.String
	if input := cryptobyte.String(der); !input.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Integer(&r) || !pair.ReadASN1Integer(&s) {
		return nil, errors.New("crypto/ecdsa made a malformed signature")
	}
	size := e.scheme.size()
	signature := make([]byte, 2*size)
	copy(signature[size-len(r):], r)
	copy(signature[2*size-len(s):], s)
	return signature, nil
}

func (e *ecdsaSecret) fields() fields { return fields{octetField(privateKeyField, e.scalar)} }
