package xfr

import (
	"cmp"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"hash"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
)

// DefaultAlgorithm is that of a key for which none is named.
const DefaultAlgorithm = "hmac-sha256"

var hashes = map[string]func() hash.Hash{
	"hmac-sha1": sha1.New, "hmac-sha224": sha256.New224, "hmac-sha256": sha256.New,
	"hmac-sha384": sha512.New384, "hmac-sha512": sha512.New,
}

// Key is a TSIG key.
type Key struct {
	name      dnsname.Name
	algorithm string
	secret    string
}

// NewKey makes a key from its secret in base64. Its errors never show the secret.
func NewKey(name dnsname.Name, algorithm, secret string) (*Key, error) {
	algorithm = strings.TrimSuffix(strings.ToLower(cmp.Or(algorithm, DefaultAlgorithm)), ".")
	if hashes[algorithm] == nil {
		return nil, fmt.Errorf("the algorithm of the key %s is not one of %s", name, strings.Join(slices.Sorted(maps.Keys(hashes)), ", "))
	}
	octets, err := base64.StdEncoding.DecodeString(secret)
	if err != nil || len(octets) == 0 {
		return nil, fmt.Errorf("the secret of the key %s is empty or not base64", name)
	}
	return &Key{name: name, algorithm: algorithm, secret: string(octets)}, nil
}

// Name returns the key's name.
func (k *Key) Name() dnsname.Name { return k.name }

// Secret returns the secret in base64.
func (k *Key) Secret() string { return base64.StdEncoding.EncodeToString([]byte(k.secret)) }

// HasSecret reports whether a secret in base64 is the key's.
func (k *Key) HasSecret(secret string) bool {
	octets, err := base64.StdEncoding.DecodeString(secret)
	return err == nil && string(octets) == k.secret
}

// String returns the key's name, so that no log shows the secret.
func (k *Key) String() string { return k.name.String() }

var keyFileToken = regexp.MustCompile(`"[^"]*"|(?:#|//).*|/\*(?s:.*?)\*/|[{};]|[^\s{};"]+`)

// ReadKeys reads a file of BIND's key statements, as tsig-keygen writes them.
func ReadKeys(path string) ([]*Key, error) {
	text, err := textfile.Read(path, textfile.MaxLarge)
	if err != nil {
		return nil, err
	}
	keys, err := parseKeys(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return keys, nil
}

func parseKeys(text string) ([]*Key, error) {
	var words []string
	for _, token := range keyFileToken.FindAllString(text, -1) {
		if token != ";" && token[0] != '#' && !strings.HasPrefix(token, "//") && !strings.HasPrefix(token, "/*") {
			words = append(words, strings.Trim(token, `"`))
		}
	}
	var keys []*Key
	for len(keys) == 0 || len(words) > 0 {
		const length = 8
		if len(words) < length || words[0] != "key" || words[2] != "{" || words[length-1] != "}" {
			return nil, fmt.Errorf(`statement %d is not of the form key "NAME" { algorithm NAME; secret "BASE64"; };`, len(keys)+1)
		}
		name, err := dnsname.Parse(words[1])
		if err != nil {
			return nil, err
		}
		fields := map[string]string{words[3]: words[4], words[5]: words[6]}
		key, err := NewKey(name, cmp.Or(fields["algorithm"], "missing"), fields["secret"])
		if err != nil {
			return nil, err
		}
		keys, words = append(keys, key), words[length:]
	}
	return keys, nil
}
