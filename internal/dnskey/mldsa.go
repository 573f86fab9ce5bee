package dnskey

import (
	"crypto/rand"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
)

// mldsaScheme is ML-DSA-44 of FIPS 204: raw keys and signatures, pure mode and
// an empty context. The private file holds the seed.
type mldsaScheme struct{}

func (mldsaScheme) verifier(key []byte) (verifier, error) {
	if err := checkLength(key, mldsa44.PublicKeySize); err != nil {
		return nil, err
	}
	return func(data, signature []byte) bool {
		if len(signature) != mldsa44.SignatureSize {
			return false
		}
		var public mldsa44.PublicKey
		public.Unpack((*[mldsa44.PublicKeySize]byte)(key))
		return mldsa44.Verify(&public, data, nil, signature)
	}, nil
}

func (mldsaScheme) generate() (secret, error) {
	var seed [mldsa44.SeedSize]byte
	if _, err := rand.Read(seed[:]); err != nil {
		return nil, err
	}
	return newMLDSASecret(seed), nil
}

func (mldsaScheme) load(parsed fields) (secret, error) {
	seed, err := parsed.seed(mldsa44.SeedSize)
	if err != nil {
		return nil, err
	}
	return newMLDSASecret([mldsa44.SeedSize]byte(seed)), nil
}

type mldsaSecret struct {
	seed    [mldsa44.SeedSize]byte
	public  *mldsa44.PublicKey
	private *mldsa44.PrivateKey
}

func newMLDSASecret(seed [mldsa44.SeedSize]byte) *mldsaSecret {
	public, private := mldsa44.NewKeyFromSeed(&seed)
	return &mldsaSecret{seed, public, private}
}

func (s *mldsaSecret) publicKey() []byte { return s.public.Bytes() }

func (s *mldsaSecret) sign(data []byte) ([]byte, error) {
	const hedged = true // the default of FIPS 204
	signature := make([]byte, mldsa44.SignatureSize)
	if err := mldsa44.SignTo(s.private, data, nil, hedged, signature); err != nil {
		return nil, err
	}
	return signature, nil
}

func (s *mldsaSecret) fields() fields { return fields{octetField(privateKeyField, s.seed[:])} }
