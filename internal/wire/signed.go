package wire

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// SigHeader is the RDATA of an RRSIG or SIG up to its signature (RFC 4034 section 3.1).
type SigHeader struct {
	Covered    uint16
	Algorithm  uint8
	Labels     uint8
	TTL        uint32
	Expiration uint32
	Inception  uint32
	KeyTag     uint16
	Signer     dnsname.Name
}

const sigFixedFields = 18

// Append appends h in wire form. With the signature after it, that is the RDATA.
func (h SigHeader) Append(out []byte) []byte {
	out = binary.BigEndian.AppendUint16(out, h.Covered)
	out = append(out, h.Algorithm, h.Labels)
	out = binary.BigEndian.AppendUint32(out, h.TTL)
	out = binary.BigEndian.AppendUint32(out, h.Expiration)
	out = binary.BigEndian.AppendUint32(out, h.Inception)
	out = binary.BigEndian.AppendUint16(out, h.KeyTag)
	return h.Signer.AppendWire(out)
}

// ParseSig splits the RDATA of an RRSIG or SIG into its header and its signature.
func ParseSig(rdata Rdata) (SigHeader, []byte, error) {
	if len(rdata) < sigFixedFields {
		return SigHeader{}, nil, errors.New("signature record is cut short")
	}
	raw := []byte(rdata)
	signer, length, err := dnsname.FromWire(raw[sigFixedFields:])
	if err != nil {
		return SigHeader{}, nil, err
	}
	return SigHeader{
		Covered:    binary.BigEndian.Uint16(raw),
		Algorithm:  raw[2],
		Labels:     raw[3],
		TTL:        binary.BigEndian.Uint32(raw[4:]),
		Expiration: binary.BigEndian.Uint32(raw[8:]),
		Inception:  binary.BigEndian.Uint32(raw[12:]),
		KeyTag:     binary.BigEndian.Uint16(raw[16:]),
		Signer:     signer,
	}, raw[sigFixedFields+length:], nil
}

// SigLabels returns the Labels field of a signature made at owner: a leading *
// does not count.
func SigLabels(owner dnsname.Name) uint8 {
	if owner.IsWildcard() {
		owner = owner.Parent()
	}
	return uint8(owner.Labels())
}

// AppendSignedData appends what the RRSIG with header h signs (RFC 4035 section
// 5.3.2) for the class IN RRset at owner. The records may come in any order and
// repeat. If h counts fewer labels than owner has, the RRset is signed under
// the wildcard that it was made from.
func AppendSignedData(out []byte, h SigHeader, owner dnsname.Name, records []Rdata) []byte {
	if extra := owner.Labels() - int(h.Labels); extra > 0 {
		for range extra {
			owner = owner.Parent()
		}
		owner = owner.Wildcard()
	}
	if !slices.IsSorted(records) {
		records = slices.Sorted(slices.Values(records))
	}
	out = h.Append(out)
	for i, rdata := range records {
		if i > 0 && rdata == records[i-1] {
			continue
		}
		out = owner.AppendWire(out)
		out = binary.BigEndian.AppendUint16(out, h.Covered)
		out = binary.BigEndian.AppendUint16(out, dns.ClassINET)
		out = binary.BigEndian.AppendUint32(out, h.TTL)
		out = binary.BigEndian.AppendUint16(out, uint16(len(rdata)))
		out = append(out, rdata...)
	}
	return out
}
