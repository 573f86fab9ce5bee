// Package sig0 signs and verifies whole DNS messages (RFC 2931).
//
// It works on the bytes as they travel, because a message that is unpacked and
// packed again is not the message that was signed. Parse and CheckTime use no
// cryptography, so a receiver can turn most bad messages away cheaply. Nothing
// in a Signed is authentic until Verify or VerifyReply has returned nil.
package sig0

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// ErrWrongKey says that the key offered is not one that may have signed.
var ErrWrongKey = errors.New("wrong key")

// flagNoAuthentication forbids a KEY's use for signatures (RFC 2535 section 3.1.2).
const flagNoAuthentication = 0x8000

// Signed is a message with a SIG(0) record.
type Signed struct {
	Signer    dnsname.Name
	Algorithm dnskey.Algorithm
	KeyTag    uint16
	// Inception and Expiration are seconds since 1970, modulo 2^32.
	Inception, Expiration uint32

	fixed        []byte // the RDATA before the signer's name
	signerAsSent []byte // uncompressed, in the sender's case
	message      []byte
	signature    []byte
}

// Message returns the message as it was before it was signed. Act on these
// bytes: unlike those received, the signature covers every one of them. The
// caller must not change them.
func (s *Signed) Message() []byte { return s.message }

// Digest identifies the message, for detecting replays. It covers what a
// request's signature covers, with the signer's name in canonical form. So it
// is the same for all variants of a captured message that still verify.
func (s *Signed) Digest() [32]byte {
	return sha256.Sum256(slices.Concat(s.fixed, s.Signer.AppendWire(nil), s.message))
}

// Verify checks the signature of a request. It leaves to the caller the time,
// and whether key belongs to Signer. A key of another tag or algorithm is
// ErrWrongKey, and a forgery is dnskey.ErrBadSignature.
func (s *Signed) Verify(key dnskey.Public) error { return s.verify(key, nil) }

// VerifyReply is Verify for the reply to request, which is given as it was
// sent, with its own SIG(0).
func (s *Signed) VerifyReply(key dnskey.Public, request []byte) error {
	if len(request) < headerLen {
		return errNoRequest
	}
	return s.verify(key, request)
}

var errNoRequest = errors.New("a reply's signature covers the request, which is missing")

func (s *Signed) verify(key dnskey.Public, request []byte) error {
	if key.Algorithm != s.Algorithm || key.Tag() != s.KeyTag {
		return fmt.Errorf("%w: the message is signed with %s key %d, not %s key %d",
			ErrWrongKey, s.Algorithm, s.KeyTag, key.Algorithm, key.Tag())
	}
	if key.Flags&flagNoAuthentication != 0 {
		return fmt.Errorf("%w: the flags of key %d forbid its use for authentication", ErrWrongKey, s.KeyTag)
	}
	// BIND signs the signer's name as it sends it; RFC 2535 section 4.1.8 has
	// it signed in lower case.
	err := key.Verify(slices.Concat(s.fixed, s.signerAsSent, request, s.message), s.signature)
	if canonical := s.Signer.AppendWire(nil); err != nil && !slices.Equal(canonical, s.signerAsSent) {
		return key.Verify(slices.Concat(s.fixed, canonical, request, s.message), s.signature)
	}
	return err
}

// Sign returns a copy of the packed message with a SIG(0) record added.
func Sign(message []byte, signer dnsname.Name, key *dnskey.Private, inception, expiration time.Time) ([]byte, error) {
	return sign(message, nil, signer, key, inception, expiration)
}

// SignReply is Sign for a reply. The signature also covers request, as it was
// received, so the reply cannot pass for the answer to another one.
func SignReply(reply, request []byte, signer dnsname.Name, key *dnskey.Private, inception, expiration time.Time) ([]byte, error) {
	if len(request) < headerLen {
		return nil, errNoRequest
	}
	return sign(reply, request, signer, key, inception, expiration)
}

func sign(message, request []byte, signer dnsname.Name, key *dnskey.Private, inception, expiration time.Time) ([]byte, error) {
	switch found, err := scan(message); {
	case err != nil:
		return nil, err
	case found.sig0s > 0 || found.tsig:
		return nil, errors.New("the message is signed already")
	case expiration.Before(inception):
		return nil, errors.New("the signature would expire before its inception")
	}
	rdata := make([]byte, fixedLen) // type covered, labels and original TTL are zero
	rdata[algorithmAt] = byte(key.Public().Algorithm)
	binary.BigEndian.PutUint32(rdata[expirationAt:], uint32(expiration.Unix()))
	binary.BigEndian.PutUint32(rdata[inceptionAt:], uint32(inception.Unix()))
	binary.BigEndian.PutUint16(rdata[keyTagAt:], key.Public().Tag())
	rdata = signer.AppendWire(rdata)
	signature, err := key.Sign(slices.Concat(rdata, request, message))
	if err != nil {
		return nil, fmt.Errorf("signing with %s: %w", key, err)
	}

	header := dnsname.Root.AppendWire(nil)
	header = binary.BigEndian.AppendUint16(header, dns.TypeSIG)
	header = binary.BigEndian.AppendUint16(header, dns.ClassANY)
	header = binary.BigEndian.AppendUint32(header, 0)
	header = binary.BigEndian.AppendUint16(header, uint16(len(rdata)+len(signature)))
	signed := slices.Concat(message, header, rdata, signature)
	if len(signed) > math.MaxUint16 {
		return nil, fmt.Errorf("the signed message would have %d octets, and the limit is %d", len(signed), math.MaxUint16)
	}
	binary.BigEndian.PutUint16(signed[additionalCountAt:], uint16At(message, additionalCountAt)+1)
	return signed, nil
}
