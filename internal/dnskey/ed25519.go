package dnskey

import "crypto/ed25519"

// ed25519Scheme is RFC 8080.
type ed25519Scheme struct{}

func (ed25519Scheme) verifier(key []byte) (verifier, error) {
	if err := checkLength(key, ed25519.PublicKeySize); err != nil {
		return nil, err
	}
	return func(data, signature []byte) bool { return ed25519.Verify(key, data, signature) }, nil
}

func (ed25519Scheme) generate() (secret, error) {
	_, key, err := ed25519.GenerateKey(nil)
	return &ed25519Secret{key}, err
}

func (ed25519Scheme) load(parsed fields) (secret, error) {
	seed, err := parsed.seed(ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	return &ed25519Secret{ed25519.NewKeyFromSeed(seed)}, nil
}

type ed25519Secret struct{ key ed25519.PrivateKey }

func (s *ed25519Secret) publicKey() []byte { return s.key[ed25519.SeedSize:] }

func (s *ed25519Secret) sign(data []byte) ([]byte, error) { return ed25519.Sign(s.key, data), nil }

func (s *ed25519Secret) fields() fields { return fields{octetField(privateKeyField, s.key.Seed())} }
