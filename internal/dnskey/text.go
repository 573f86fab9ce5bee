package dnskey

import (
	"encoding/base64"

	"github.com/zonecut/zonecut/internal/wire"
)

// MarshalText gives the RDATA in base64 to JSON, which would damage raw octets.
func (p Public) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, []byte(p.Rdata())), nil
}

// UnmarshalText is the inverse of MarshalText.
func (p *Public) UnmarshalText(text []byte) error {
	rdata, err := base64.StdEncoding.AppendDecode(nil, text)
	if err == nil {
		*p, err = ParsePublic(wire.Rdata(rdata))
	}
	return err
}
