package dnskey

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Private is a key pair. Printing one shows nothing secret.
type Private struct {
	public Public
	secret secret
}

// Generate makes a new key. RSA keys have 2048 bits.
func Generate(algorithm Algorithm, flags uint16) (*Private, error) {
	s, err := algorithm.scheme()
	if err != nil {
		return nil, err
	}
	made, err := s.generate()
	if err != nil {
		return nil, fmt.Errorf("making a %s key: %w", algorithm, err)
	}
	return &Private{Public{flags, algorithm, string(made.publicKey())}, made}, nil
}

// Public returns the public half.
func (k *Private) Public() Public { return k.public }

// Sign returns a signature over data, in its DNS form.
func (k *Private) Sign(data []byte) ([]byte, error) { return k.secret.sign(data) }

// SignRepeatably is Sign, but an ECDSA key takes its nonce from the data (RFC
// 6979), which is a quarter faster.
func (k *Private) SignRepeatably(data []byte) ([]byte, error) {
	if secret, ok := k.secret.(*ecdsaSecret); ok {
		return secret.signRepeatably(data)
	}
	return k.Sign(data)
}

// String names the key.
func (k *Private) String() string {
	return fmt.Sprintf("%s key %d", k.public.Algorithm, k.public.Tag())
}

// Marshal returns the whole key, secret included, for a store: BIND's
// private-key text with one more line, for the flags.
func (k *Private) Marshal() []byte {
	return fmt.Appendf(k.privateFile(), "Flags: %d\n", k.public.Flags)
}

// Unmarshal is the inverse of Marshal.
func Unmarshal(text []byte) (*Private, error) {
	parsed := parseFields(text)
	flags, err := strconv.ParseUint(parsed.text("Flags"), 10, 16)
	if err != nil {
		return nil, errors.New("the stored key has no valid Flags line")
	}
	return loadPrivate(parsed, uint16(flags))
}

func (k *Private) privateFile() []byte {
	text := fmt.Appendf(nil, "Private-key-format: v1.3\nAlgorithm: %d (%s)\n", k.public.Algorithm, k.public.Algorithm)
	for _, f := range k.secret.fields() {
		text = fmt.Appendf(text, "%s: %s\n", f.name, f.value)
	}
	return text
}

// loadPrivate never quotes the file in an error: any part of it may be secret.
func loadPrivate(parsed fields, flags uint16) (*Private, error) {
	if !strings.HasPrefix(parsed.text("Private-key-format"), "v1.") {
		return nil, errors.New(`not a private key in BIND's format: no "Private-key-format: v1.x" line`)
	}
	word, _, _ := strings.Cut(parsed.text("Algorithm"), " ")
	number, err := strconv.ParseUint(word, 10, 8)
	if err != nil {
		return nil, errors.New("the private key has no valid Algorithm line")
	}
	algorithm := Algorithm(number)
	s, err := algorithm.scheme()
	if err != nil {
		return nil, err
	}
	loaded, err := s.load(parsed)
	if err != nil {
		return nil, fmt.Errorf("unusable %s private key: %w", algorithm, err)
	}
	key := &Private{Public{flags, algorithm, string(loaded.publicKey())}, loaded}
	if err := key.public.Check(); err != nil {
		return nil, err
	}
	return key, nil
}

// field is one "Name: value" line of a private-key file.
type field struct{ name, value string }

type fields []field

// privateKeyField holds the secret of every algorithm but RSA.
const privateKeyField = "PrivateKey"

func octetField(name string, octets []byte) field {
	return field{name, base64.StdEncoding.EncodeToString(octets)}
}

func parseFields(text []byte) fields {
	var parsed fields
	for line := range strings.Lines(string(text)) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			parsed = append(parsed, field{strings.TrimSpace(name), strings.TrimSpace(value)})
		}
	}
	return parsed
}

func (fs fields) text(name string) string {
	for _, f := range fs {
		if strings.EqualFold(f.name, name) {
			return f.value
		}
	}
	return ""
}

func (fs fields) octets(name string) ([]byte, error) {
	octets, err := base64.StdEncoding.DecodeString(fs.text(name))
	if err != nil || len(octets) == 0 {
		return nil, fmt.Errorf("the %s line is missing or is not base64", name)
	}
	return octets, nil
}

// seed returns the PrivateKey field, which must have size octets.
func (fs fields) seed(size int) ([]byte, error) {
	seed, err := fs.octets(privateKeyField)
	if err != nil {
		return nil, err
	}
	return seed, checkLength(seed, size)
}

func checkLength(key []byte, want int) error {
	if len(key) != want {
		return fmt.Errorf("it has %d octets and must have %d", len(key), want)
	}
	return nil
}
