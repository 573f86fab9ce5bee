package zoneview

import (
	"crypto/sha1" //nolint:gosec // RFC 5155 has no other hash
	"encoding/base32"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// NSEC3Params says how the names of an NSEC3 chain are hashed with SHA-1.
type NSEC3Params struct {
	Iterations uint16
	Salt       string // raw octets
}

// HashEncoding writes a hash as the label of its NSEC3 record.
var HashEncoding = base32.NewEncoding("0123456789abcdefghijklmnopqrstuv").WithPadding(base32.NoPadding)

// ReadNSEC3Params reads the start of NSEC3 or NSEC3PARAM RDATA.
func ReadNSEC3Params(rdata wire.Rdata) (NSEC3Params, bool) {
	if len(rdata) < 5 || rdata[0] != dns.SHA1 || len(rdata) < 5+int(rdata[4]) {
		return NSEC3Params{}, false
	}
	return NSEC3Params{Iterations: uint16(rdata[2])<<8 | uint16(rdata[3]), Salt: string(rdata[5 : 5+int(rdata[4])])}, true
}

// Hash returns the hash of a name (RFC 5155 section 5).
func (p NSEC3Params) Hash(name dnsname.Name) [sha1.Size]byte {
	var buf [dnsname.MaxWire + 255]byte
	hash := sha1.Sum(append(name.AppendWire(buf[:0]), p.Salt...)) //nolint:gosec // as above
	for range p.Iterations {
		hash = sha1.Sum(append(append(buf[:0], hash[:]...), p.Salt...)) //nolint:gosec // as above
	}
	return hash
}

// HashedName returns the owner that name's NSEC3 has in a zone.
func (p NSEC3Params) HashedName(origin, name dnsname.Name) dnsname.Name {
	hash := p.Hash(name)
	return origin + dnsname.Name(HashEncoding.EncodeToString(hash[:])+"\x00")
}
