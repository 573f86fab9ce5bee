package dnskey

import (
	"crypto"
	_ "crypto/sha1" // old DS records still have to be matched
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// The usual flags of a key.
const (
	// FlagsHost is what dnssec-keygen -T KEY -n HOST gives a SIG(0) key.
	FlagsHost uint16 = 0x0200
	FlagsZSK  uint16 = dns.ZONE
	FlagsKSK  uint16 = dns.ZONE | dns.SEP
)

// protocol is the only legal value of that field (RFC 4034 section 2.1.2, RFC 3445).
const protocol = 3

// ErrBadSignature says that the key did not make this signature over this data.
var ErrBadSignature = errors.New("the signature does not verify")

// Public is the content of a KEY or DNSKEY record. Equal keys are ==.
type Public struct {
	Flags     uint16
	Algorithm Algorithm
	Key       string // the raw octets of the key field
}

// ParsePublic reads KEY or DNSKEY RDATA of any algorithm. Check says whether
// the key is usable.
func ParsePublic(rdata wire.Rdata) (Public, error) {
	if len(rdata) < 5 {
		return Public{}, errors.New("the record holds no key")
	}
	if rdata[2] != protocol {
		return Public{}, fmt.Errorf("the key's protocol is %d and must be %d", rdata[2], protocol)
	}
	return Public{Flags: uint16(rdata[0])<<8 | uint16(rdata[1]), Algorithm: Algorithm(rdata[3]), Key: string(rdata[4:])}, nil
}

// Rdata is the inverse of ParsePublic.
func (p Public) Rdata() wire.Rdata {
	return wire.Rdata([]byte{byte(p.Flags >> 8), byte(p.Flags), protocol, byte(p.Algorithm)}) + wire.Rdata(p.Key)
}

// String returns the RDATA in presentation form.
func (p Public) String() string {
	return fmt.Sprintf("%d %d %d %s", p.Flags, protocol, p.Algorithm, base64.StdEncoding.EncodeToString([]byte(p.Key)))
}

// Tag returns the key tag (RFC 4034 appendix B). Zero is a tag like any other.
func (p Public) Tag() uint16 {
	rdata := []byte(p.Rdata())
	if p.Algorithm == Algorithm(dns.RSAMD5) {
		return binary.BigEndian.Uint16(rdata[len(rdata)-3:])
	}
	var sum uint32
	for i, octet := range rdata {
		if i%2 == 0 {
			sum += uint32(octet) << 8
		} else {
			sum += uint32(octet)
		}
	}
	return uint16(sum + sum>>16)
}

// Check returns why p could never verify a signature: ErrUnsupported, or that
// the key is malformed or of a size out of bounds.
func (p Public) Check() error {
	_, err := p.verifier()
	return err
}

// Verify checks a signature, in its DNS form, over data. Its error is
// ErrBadSignature or that of Check. The flags are for the caller to judge.
func (p Public) Verify(data, signature []byte) error {
	verify, err := p.verifier()
	if err != nil {
		return err
	}
	if !verify(data, signature) {
		return ErrBadSignature
	}
	return nil
}

func (p Public) verifier() (verifier, error) {
	s, err := p.Algorithm.scheme()
	if err != nil {
		return nil, err
	}
	verify, err := s.verifier([]byte(p.Key))
	if err != nil {
		return nil, fmt.Errorf("unusable %s key: %w", p.Algorithm, err)
	}
	return verify, nil
}

var dsHashes = map[uint8]crypto.Hash{dns.SHA1: crypto.SHA1, dns.SHA256: crypto.SHA256, dns.SHA384: crypto.SHA384}

// DS returns the RDATA of the DS record for p at owner. A digest type other
// than SHA-1, SHA-256 and SHA-384 is ErrUnsupported.
func (p Public) DS(owner dnsname.Name, digestType uint8) (wire.Rdata, error) {
	hash, ok := dsHashes[digestType]
	if !ok {
		return "", fmt.Errorf("DS digest type %d is %w", digestType, ErrUnsupported)
	}
	rdata := append(binary.BigEndian.AppendUint16(nil, p.Tag()), byte(p.Algorithm), digestType)
	return wire.Rdata(append(rdata, digest(hash, append(owner.AppendWire(nil), p.Rdata()...))...)), nil
}
