package rr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"
)

// DelegInfos is the RDATA of DELEG and DELEGPARAM: a list of keys with values
// (draft-ietf-deleg-09 section 3). The zero value is the empty list.
//
// It holds whatever octets it was unpacked from, so that one malformed record
// does not cost a resolver the whole message (section 5.1.4). Validate reports
// the fault, and the accessors of such a value return nothing.
type DelegInfos struct {
	wire string
}

// ErrMandatoryAbsent is the one fault of Validate that a zone file may hold
// (appendix A.6): no resolver will use the record, but it has a text form.
var ErrMandatoryAbsent = errors.New("a key that mandatory lists is absent")

// delegInfo is one key, with its value in wire form.
type delegInfo struct {
	key   DelegKey
	value string
}

// DelegAddresses returns server-ipv4 and server-ipv6 for addrs. An IPv4-mapped
// address counts as IPv4. An invalid address makes the result malformed.
func DelegAddresses(addrs ...netip.Addr) *DelegInfos {
	var v4, v6 []byte
	for _, addr := range addrs {
		switch addr = addr.Unmap(); {
		case addr.Is4():
			v4 = append(v4, addr.AsSlice()...)
		case addr.Is6():
			v6 = append(v6, addr.AsSlice()...)
		default:
			return encode(delegInfo{key: KeyServerIPv4})
		}
	}
	infos := []delegInfo{{KeyServerIPv4, string(v4)}, {KeyServerIPv6, string(v6)}}
	return encode(slices.DeleteFunc(infos, func(info delegInfo) bool { return info.value == "" })...)
}

// DelegServerNames returns server-name for names, whose last dot may be left
// out. An illegal name, or none at all, makes the result malformed.
func DelegServerNames(names ...string) *DelegInfos { return delegNames(KeyServerName, names) }

// DelegIncludes is DelegServerNames for include-delegparam.
func DelegIncludes(names ...string) *DelegInfos { return delegNames(KeyIncludeDelegParam, names) }

func delegNames(key DelegKey, names []string) *DelegInfos {
	value, err := packNames(names, ".")
	if err != nil {
		return encode(delegInfo{key: key})
	}
	return encode(delegInfo{key, value})
}

func encode(infos ...delegInfo) *DelegInfos {
	var wire []byte
	for _, info := range infos {
		wire = binary.BigEndian.AppendUint16(wire, uint16(info.key))
		wire = binary.BigEndian.AppendUint16(wire, uint16(len(info.value)))
		wire = append(wire, info.value...)
	}
	return &DelegInfos{string(wire)}
}

// decode splits the list, and checks its order and each value by itself.
func (d *DelegInfos) decode() ([]delegInfo, error) {
	if len(d.wire) > maxRdata {
		return nil, fmt.Errorf("RDATA is over %d octets", maxRdata)
	}
	var infos []delegInfo
	for rest := d.wire; rest != ""; {
		if len(rest) < 4 || len(rest) < 4+int(uint16At(rest[2:])) {
			return nil, errors.New("RDATA ends inside a key or its value")
		}
		end := 4 + int(uint16At(rest[2:]))
		info := delegInfo{DelegKey(uint16At(rest)), rest[4:end]}
		if len(infos) > 0 {
			if err := checkOrder(infos[len(infos)-1].key, info.key); err != nil {
				return nil, err
			}
		}
		if err := info.check(); err != nil {
			return nil, fmt.Errorf("%s: %w", info.key, err)
		}
		infos, rest = append(infos, info), rest[end:]
	}
	return infos, nil
}

func uint16At(wire string) uint16 { return uint16(wire[0])<<8 | uint16(wire[1]) }

// Validate reports whether d is well formed: keys in strictly increasing order,
// each value in its key's format, and every mandatory key present.
func (d *DelegInfos) Validate() error {
	if _, err := d.decode(); err != nil {
		return err
	}
	keys := d.Keys()
	for _, key := range d.Mandatory() {
		if _, found := slices.BinarySearch(keys, key); !found {
			return fmt.Errorf("%w: %s", ErrMandatoryAbsent, key)
		}
	}
	return nil
}

// CheckServerKeys reports whether d is empty or names its servers in exactly
// one way, as section 3.4 demands. What fails Validate fails here too.
func (d *DelegInfos) CheckServerKeys() error {
	if err := d.Validate(); err != nil || d.wire == "" {
		return err
	}
	keys := slices.DeleteFunc(d.Keys(), func(key DelegKey) bool { return key == KeyMandatory || !key.Known() })
	switch {
	case len(keys) == 0:
		return errors.New("no key names a server: add server-ipv4, server-ipv6, server-name or include-delegparam")
	case len(keys) > 1 && keys[len(keys)-1] != KeyServerIPv6:
		return fmt.Errorf("%s and %s may not share a record: give each a record of its own", keys[0], keys[len(keys)-1])
	}
	return nil
}

// Keys returns the keys that are present, in increasing order.
func (d *DelegInfos) Keys() []DelegKey {
	infos, _ := d.decode()
	var keys []DelegKey
	for _, info := range infos {
		keys = append(keys, info.key)
	}
	return keys
}

// Value returns the wire form of a key's value, and whether the key is present.
func (d *DelegInfos) Value(key DelegKey) (string, bool) {
	infos, _ := d.decode()
	for _, info := range infos {
		if info.key == key {
			return info.value, true
		}
	}
	return "", false
}

// Mandatory returns the keys that a resolver must support to use the record.
func (d *DelegInfos) Mandatory() []DelegKey {
	value, _ := d.Value(KeyMandatory)
	return unpackKeys(value)
}

// Addresses returns server-ipv4, then server-ipv6. An IPv4-mapped address in
// the latter stays mapped.
func (d *DelegInfos) Addresses() []netip.Addr {
	v4, _ := d.Value(KeyServerIPv4)
	v6, _ := d.Value(KeyServerIPv6)
	return append(unpackAddresses(v4, ipv4Len), unpackAddresses(v6, ipv6Len)...)
}

// ServerNames returns server-name: absolute names, in the case they were given.
func (d *DelegInfos) ServerNames() []string { return d.names(KeyServerName) }

// Includes returns include-delegparam, as ServerNames does server-name.
func (d *DelegInfos) Includes() []string { return d.names(KeyIncludeDelegParam) }

func (d *DelegInfos) names(key DelegKey) []string {
	value, _ := d.Value(key)
	names, _ := unpackNames(value)
	return names
}

// Len implements dns.PrivateRdata.
func (d *DelegInfos) Len() int { return len(d.wire) }

// Pack implements dns.PrivateRdata.
func (d *DelegInfos) Pack(buf []byte) (int, error) {
	if len(buf) < len(d.wire) {
		return 0, dns.ErrBuf
	}
	return copy(buf, d.wire), nil
}

// Unpack implements dns.PrivateRdata. It takes all of rdata, and never fails.
func (d *DelegInfos) Unpack(rdata []byte) (int, error) {
	d.wire = string(rdata)
	return len(rdata), nil
}

// Copy implements dns.PrivateRdata.
func (d *DelegInfos) Copy(to dns.PrivateRdata) error {
	infos, ok := to.(*DelegInfos)
	if !ok {
		return fmt.Errorf("cannot copy DelegInfos to %T", to)
	}
	*infos = *d
	return nil
}

func (d *DelegInfos) clone() *DelegInfos {
	if d == nil {
		return new(DelegInfos)
	}
	return &DelegInfos{d.wire}
}
