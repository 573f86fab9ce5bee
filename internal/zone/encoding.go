package zone

import (
	"encoding/binary"
	"errors"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// An RRset is encoded alike in memory and in the store:
//
//	type (2) | covered type (2, RRSIG only) | TTL (4) | derived (1 bit), size (23 bits) | records
//
// The store checksums what it holds, so decoding checks lengths only.
const (
	derivedBit = 1 << 23
	setHeader  = 9

	// MaxRRset is the most octets of RDATA and lengths in one RRset. A larger
	// one would fit in no message.
	MaxRRset = 65000
)

// ErrEncoding is the error for stored zone data that is cut short.
var ErrEncoding = errors.New("stored zone data is malformed")

// AppendRRset appends the encoding of a set, which may be empty.
func AppendRRset(out []byte, set RRset) []byte {
	out = binary.BigEndian.AppendUint16(out, set.Type)
	if set.Type == dns.TypeRRSIG {
		out = binary.BigEndian.AppendUint16(out, set.Covers)
	}
	out = binary.BigEndian.AppendUint32(out, set.TTL)
	size := len(set.packed)
	if set.Derived {
		size |= derivedBit
	}
	return append(append(out, byte(size>>16), byte(size>>8), byte(size)), set.packed...)
}

// cutRRset decodes the first set of data that is known to be whole.
func cutRRset(data string) (set RRset, rest string) {
	set.Type = uint16At(data)
	if set.Type == dns.TypeRRSIG {
		data = data[2:]
		set.Covers = uint16At(data)
	}
	set.TTL = uint32At(data[2:])
	size := int(data[6])<<16 | int(uint16At(data[7:]))
	set.Derived = size&derivedBit != 0
	end := setHeader + size&^derivedBit
	set.packed = data[setHeader:end]
	return set, data[end:]
}

// CutRRset decodes the first set of data.
func CutRRset(data string) (set RRset, rest string, err error) {
	header := setHeader
	if len(data) >= 2 && uint16At(data) == dns.TypeRRSIG {
		header += 2
	}
	if len(data) < header || len(data) < header+(int(data[header-3])<<16|int(uint16At(data[header-2:])))&^derivedBit {
		return RRset{}, "", ErrEncoding
	}
	set, rest = cutRRset(data)
	for records := set.packed; records != ""; records = records[2+int(uint16At(records)):] {
		if len(records) < 2 || len(records) < 2+int(uint16At(records)) {
			return RRset{}, "", ErrEncoding
		}
	}
	return set, rest, nil
}

func appendName(out []byte, name dnsname.Name) []byte {
	return append(binary.BigEndian.AppendUint16(out, uint16(len(name))), name...)
}

func cutName(data string) (name dnsname.Name, rest string, err error) {
	if len(data) < 2 || len(data) < 2+int(uint16At(data)) {
		return dnsname.Root, "", ErrEncoding
	}
	end := 2 + int(uint16At(data))
	if end > 2 && !strings.HasSuffix(data[:end], "\x00") {
		return dnsname.Root, "", ErrEncoding
	}
	return dnsname.Name(data[2:end]), data[end:], nil
}

// AppendNode appends the encoding of a node: name, size (4) and sets.
func AppendNode(out []byte, node Node) []byte {
	out = binary.BigEndian.AppendUint32(appendName(out, node.name), uint32(len(node.sets)))
	return append(out, node.sets...)
}

// CutNode decodes the first node of data.
func CutNode(data string) (node Node, rest string, err error) {
	if node.name, data, err = cutName(data); err != nil {
		return Node{}, "", err
	}
	if len(data) < 4 || uint64(len(data)-4) < uint64(uint32At(data)) {
		return Node{}, "", ErrEncoding
	}
	end := 4 + int(uint32At(data))
	node.sets = data[4:end]
	for sets := node.sets; sets != ""; {
		if _, sets, err = CutRRset(sets); err != nil {
			return Node{}, "", err
		}
	}
	return node, data[end:], nil
}

// Append appends the encoding of a diff: name, old set and new set of each edit.
func (d Diff) Append(out []byte) []byte {
	for _, edit := range d {
		out = AppendRRset(AppendRRset(appendName(out, edit.Name), edit.Old), edit.New)
	}
	return out
}

// DecodeDiff is the inverse of Diff.Append.
func DecodeDiff(data string) (diff Diff, err error) {
	for data != "" {
		var edit Edit
		if edit.Name, data, err = cutName(data); err != nil {
			return nil, err
		}
		if edit.Old, data, err = CutRRset(data); err != nil {
			return nil, err
		}
		if edit.New, data, err = CutRRset(data); err != nil {
			return nil, err
		}
		diff = append(diff, edit)
	}
	return diff, nil
}
