package rr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// DelegKey is a DelegInfoKey.
type DelegKey uint16

var keyNames = [...]string{
	KeyMandatory:         "mandatory",
	KeyServerIPv4:        "server-ipv4",
	KeyServerIPv6:        "server-ipv6",
	KeyServerName:        "server-name",
	KeyIncludeDelegParam: "include-delegparam",
}

const (
	ipv4Len = 4
	ipv6Len = 16
)

var errNoValue = errors.New("needs a value")

// Known reports whether this package knows what the key means.
func (k DelegKey) Known() bool { return int(k) < len(keyNames) }

// String returns the key's name, or keyNNNNN.
func (k DelegKey) String() string {
	if k.Known() {
		return keyNames[k]
	}
	return "key" + strconv.Itoa(int(k))
}

func parseKey(text string) (DelegKey, error) {
	if i := slices.Index(keyNames[:], text); i >= 0 {
		return DelegKey(i), nil
	}
	if digits, ok := strings.CutPrefix(text, "key"); ok {
		if n, err := strconv.ParseUint(digits, 10, 16); err == nil && strconv.FormatUint(n, 10) == digits {
			return DelegKey(n), nil
		}
	}
	return 0, fmt.Errorf("unknown key %+q: keys are %s and keyNNNNN, in lower case", text, strings.Join(keyNames[:], ", "))
}

func checkOrder(previous, key DelegKey) error {
	switch {
	case key == previous:
		return fmt.Errorf("%s appears twice", key)
	case key < previous:
		return fmt.Errorf("%s is out of order after %s", key, previous)
	}
	return nil
}

// check reports whether the value is in its key's format.
func (info delegInfo) check() error {
	if info.key.Known() && info.value == "" {
		return errNoValue
	}
	switch info.key {
	case KeyMandatory:
		return checkMandatory(info.value)
	case KeyServerIPv4:
		return checkMultiple(info.value, ipv4Len)
	case KeyServerIPv6:
		return checkMultiple(info.value, ipv6Len)
	case KeyServerName, KeyIncludeDelegParam:
		_, err := unpackNames(info.value)
		return err
	case keyReserved:
		return errors.New("is reserved")
	}
	return nil
}

func checkMultiple(value string, size int) error {
	if len(value)%size != 0 {
		return fmt.Errorf("%d octets are no multiple of %d", len(value), size)
	}
	return nil
}

func checkMandatory(value string) error {
	previous := KeyMandatory
	for _, key := range unpackKeys(value) {
		if key == KeyMandatory || key == keyReserved {
			return fmt.Errorf("may not list %s", key)
		}
		if err := checkOrder(previous, key); err != nil {
			return err
		}
		previous = key
	}
	return checkMultiple(value, 2)
}

func unpackKeys(value string) (keys []DelegKey) {
	for ; len(value) >= 2; value = value[2:] {
		keys = append(keys, DelegKey(uint16At(value)))
	}
	return keys
}

func unpackAddresses(value string, size int) (addrs []netip.Addr) {
	for ; len(value) >= size; value = value[size:] {
		addr, _ := netip.AddrFromSlice([]byte(value[:size]))
		addrs = append(addrs, addr)
	}
	return addrs
}

func unpackNames(value string) (names []string, err error) {
	for value != "" {
		var name string
		if name, value, err = cutName(value); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

func packKeys(items []string) (string, error) {
	keys := make([]DelegKey, len(items))
	for i, item := range items {
		var err error
		if keys[i], err = parseKey(item); err != nil {
			return "", err
		}
	}
	slices.Sort(keys)
	var value []byte
	for _, key := range keys {
		value = binary.BigEndian.AppendUint16(value, uint16(key))
	}
	return string(value), nil
}

func packAddresses(items []string, size int, family string) (string, error) {
	var value []byte
	for _, item := range items {
		addr, err := netip.ParseAddr(item)
		if err != nil || addr.BitLen() != 8*size || addr.Zone() != "" {
			return "", fmt.Errorf("%+q is not an %s address", item, family)
		}
		value = append(value, addr.AsSlice()...)
	}
	return string(value), nil
}

func packNames(items []string, origin string) (string, error) {
	var value []byte
	for _, item := range items {
		var err error
		if value, err = appendName(value, item, origin); err != nil {
			return "", err
		}
	}
	return string(value), nil
}
