package zone

import (
	"encoding/binary"

	"github.com/zonecut/zonecut/internal/wire"
)

// SOA holds the numbers of an SOA record.
type SOA struct {
	Serial, Refresh, Retry, Expire, Minimum uint32
}

const soaNumbers = 20

// ReadSOA returns the numbers of an SOA RRset; all zero if it is empty.
func ReadSOA(set RRset) SOA {
	rdata := string(set.First())
	if len(rdata) < soaNumbers {
		return SOA{}
	}
	n := rdata[len(rdata)-soaNumbers:]
	return SOA{uint32At(n), uint32At(n[4:]), uint32At(n[8:]), uint32At(n[12:]), uint32At(n[16:])}
}

// WithSerial returns an SOA RRset with another serial.
func WithSerial(soa RRset, serial uint32) RRset {
	rdata := []byte(soa.First())
	if len(rdata) < soaNumbers {
		return soa
	}
	binary.BigEndian.PutUint32(rdata[len(rdata)-soaNumbers:], serial)
	return soa.holding([]wire.Rdata{wire.Rdata(rdata)})
}

// SerialAfter reports whether serial a is later than b (RFC 1982).
func SerialAfter(a, b uint32) bool { return int32(a-b) > 0 }
