package sig0

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// ErrUnsigned says that a message is well framed and has no SIG(0) record.
var ErrUnsigned = errors.New("the message has no SIG(0) signature")

var errCutShort = errors.New("the message is cut short")

// The layout of a message (RFC 1035 section 4.1).
const (
	questionCountAt   = 4
	answerCountAt     = 6
	authorityCountAt  = 8
	additionalCountAt = 10
	headerLen         = 12

	questionFixedLen = 4
	recordFixedLen   = 10

	maxLabel    = 63
	pointerBits = 0xC0
)

// The layout of SIG RDATA (RFC 2535 section 4.1).
const (
	algorithmAt  = 2
	expirationAt = 8
	inceptionAt  = 12
	keyTagAt     = 16
	fixedLen     = 18
)

// Parse finds the SIG(0) of a message, in time linear in its length, and keeps
// no reference to it. Any error but ErrUnsigned means that the message is
// malformed: the SIG(0) must be the only signature and the very last thing.
func Parse(message []byte) (*Signed, error) {
	found, err := scan(message)
	switch {
	case err != nil:
		return nil, err
	case found.sig0s == 0:
		return nil, ErrUnsigned
	case found.sig0s > 1:
		return nil, fmt.Errorf("the message has %d SIG(0) records and must have exactly one", found.sig0s)
	case found.tsig:
		return nil, errors.New("the message has both a SIG(0) and a TSIG record")
	case found.end != len(message) || uint16At(message, additionalCountAt) == 0:
		return nil, errors.New("the SIG(0) record must be the last of the additional section")
	}
	// The record's owner, class and TTL are meaningless and unsigned (section 3).
	signerAsSent, signatureAt, err := expandName(message, found.rdata+fixedLen)
	if err != nil {
		return nil, fmt.Errorf("the SIG(0) record has no valid signer's name: %w", err)
	}
	signer, _, err := dnsname.FromWire(signerAsSent)
	if err != nil {
		return nil, fmt.Errorf("the SIG(0) record has no valid signer's name: %w", err)
	}
	if signatureAt == len(message) {
		return nil, errors.New("the SIG(0) record holds no signature")
	}

	message = slices.Clone(message)
	binary.BigEndian.PutUint16(message[additionalCountAt:], uint16At(message, additionalCountAt)-1)
	fixed := message[found.rdata:][:fixedLen]
	return &Signed{
		Signer:       signer,
		Algorithm:    dnskey.Algorithm(fixed[algorithmAt]),
		KeyTag:       uint16At(fixed, keyTagAt),
		Inception:    binary.BigEndian.Uint32(fixed[inceptionAt:]),
		Expiration:   binary.BigEndian.Uint32(fixed[expirationAt:]),
		fixed:        fixed,
		signerAsSent: signerAsSent,
		message:      slices.Clip(message[:found.start]),
		signature:    message[signatureAt:],
	}, nil
}

// signatures is what scan finds in a message.
type signatures struct {
	sig0s             int
	tsig              bool
	start, rdata, end int // offsets of the last SIG(0) record
}

// scan checks that the records that the header counts fill the message exactly.
func scan(message []byte) (found signatures, err error) {
	if len(message) < headerLen {
		return found, errCutShort
	}
	at := headerLen
	for range uint16At(message, questionCountAt) {
		if at, err = skipName(message, at); err != nil {
			return found, err
		}
		at += questionFixedLen
	}
	records := int(uint16At(message, answerCountAt)) + int(uint16At(message, authorityCountAt)) +
		int(uint16At(message, additionalCountAt))
	for range records {
		start := at
		if at, err = skipName(message, at); err != nil {
			return found, err
		}
		rdata := at + recordFixedLen
		if rdata > len(message) {
			return found, errCutShort
		}
		rrtype := uint16At(message, at)
		if at = rdata + int(uint16At(message, rdata-2)); at > len(message) {
			return found, errCutShort
		}
		switch {
		case rrtype == dns.TypeTSIG:
			found.tsig = true
		case rrtype == dns.TypeSIG && at-rdata >= 2 && uint16At(message, rdata) == 0:
			found.sig0s++
			found.start, found.rdata, found.end = start, rdata, at
		}
	}
	switch {
	case at > len(message):
		return found, errCutShort
	case at < len(message):
		return found, fmt.Errorf("the message has %d octets after its last record", len(message)-at)
	}
	return found, nil
}

// skipName returns the offset after the name at start. It follows no pointer.
func skipName(message []byte, start int) (int, error) {
	for at := start; at < len(message); at += 1 + int(message[at]) {
		switch length := message[at]; {
		case length == 0:
			return at + 1, nil
		case length >= pointerBits:
			_, err := pointer(message, at, start)
			return at + 2, err
		case length > maxLabel:
			return 0, errors.New("a name has a label of an unknown type")
		}
	}
	return 0, errCutShort
}

// expandName returns the name at start, uncompressed, and the offset after it.
func expandName(message []byte, start int) (name []byte, end int, err error) {
	if end, err = skipName(message, start); err != nil {
		return nil, 0, err
	}
	for at := start; at < len(message); {
		length := int(message[at])
		switch {
		case length == 0:
			return append(name, 0), end, nil
		case length >= pointerBits:
			if start, err = pointer(message, at, start); err != nil {
				return nil, 0, err
			}
			at = start
		case length > maxLabel || len(name)+length+2 > dnsname.MaxWire:
			return nil, 0, errors.New("a name or one of its labels is too long")
		case at+1+length > len(message):
			return nil, 0, errCutShort
		default:
			name = append(name, message[at:at+1+length]...)
			at += 1 + length
		}
	}
	return nil, 0, errCutShort
}

// pointer reads the compression pointer that ends the labels beginning at
// start. It must lead to an earlier name, which rules out loops.
func pointer(message []byte, at, start int) (int, error) {
	if at+2 > len(message) {
		return 0, errCutShort
	}
	target := int(uint16At(message, at) &^ (pointerBits << 8))
	if target < headerLen || target >= start {
		return 0, errors.New("a compression pointer does not lead to an earlier name")
	}
	return target, nil
}

func uint16At(octets []byte, at int) uint16 { return binary.BigEndian.Uint16(octets[at:]) }
