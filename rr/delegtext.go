package rr

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// ParseDelegInfos reads the RDATA of DELEG or DELEGPARAM, in presentation or
// RFC 3597 form, without parentheses or comments. Relative names are completed
// with origin; if that is "", they fail with ErrRelativeName.
//
// The result passes Validate, except perhaps for ErrMandatoryAbsent.
func ParseDelegInfos(text, origin string) (*DelegInfos, error) {
	fields, err := splitFields(text)
	if err != nil {
		return nil, err
	}
	if len(fields) == 0 || fields[0] != genericMark {
		return parseInfos(fields, origin)
	}
	rdata, err := parseGeneric(fields[1:])
	if err != nil {
		return nil, err
	}
	return checked(&DelegInfos{string(rdata)})
}

func checked(d *DelegInfos) (*DelegInfos, error) {
	if _, err := d.decode(); err != nil {
		return nil, err
	}
	return d, nil
}

func parseInfos(fields []string, origin string) (*DelegInfos, error) {
	infos := make([]delegInfo, len(fields))
	for i, field := range fields {
		name, text, _ := strings.Cut(field, "=")
		key, err := parseKey(name)
		if err != nil {
			return nil, err
		}
		value, err := decodeString(text)
		// Under keyNNNNN the value is the wire form, for known keys too (RFC 9460 section 2.1).
		if err == nil && key.Known() && name == key.String() {
			value, err = parseValue(key, value, origin)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		infos[i] = delegInfo{key, value}
	}
	slices.SortFunc(infos, func(a, b delegInfo) int { return cmp.Compare(a.key, b.key) })
	return checked(encode(infos...))
}

func parseValue(key DelegKey, list, origin string) (string, error) {
	if list == "" {
		return "", errNoValue
	}
	items, err := splitList(list)
	if err != nil {
		return "", err
	}
	switch key {
	case KeyMandatory:
		return packKeys(items)
	case KeyServerIPv4:
		return packAddresses(items, ipv4Len, "IPv4")
	case KeyServerIPv6:
		return packAddresses(items, ipv6Len, "IPv6")
	default:
		return packNames(items, origin)
	}
}

// Parse implements dns.PrivateRdata. Prefer ParseDelegInfos, which takes an
// origin and logs nothing.
func (d *DelegInfos) Parse(tokens []string) error {
	fields, err := rejoin(tokens)
	if err == nil {
		var parsed *DelegInfos
		if parsed, err = parseInfos(fields, ""); err == nil {
			*d = *parsed
		}
	}
	return logged("DELEG or DELEGPARAM", tokens, err)
}

// rejoin undoes the lexer of miekg/dns, which splits key="value" in two and
// drops the quotes. It makes `a="" b=c` and `a="b=c"` the same tokens, so those
// are refused.
func rejoin(tokens []string) ([]string, error) {
	var fields []string
	for i := 0; i < len(tokens); i++ {
		field := tokens[i]
		if name, value, ok := strings.Cut(field, "="); ok && value == "" && i+1 < len(tokens) {
			i++
			next, _, hasValue := strings.Cut(tokens[i], "=")
			if _, err := parseKey(next); err == nil && (hasValue || name != KeyMandatory.String()) {
				return nil, fmt.Errorf("this parser cannot tell whether %+q is the value of %+q or the next key: "+
					`write an empty value as the key alone, without ="", and any other without quotes`, tokens[i], name)
			}
			field += tokens[i]
		}
		fields = append(fields, field)
	}
	return fields, nil
}

// String returns the presentation form, or that of RFC 3597 if d is empty or
// malformed.
func (d *DelegInfos) String() string {
	infos, err := d.decode()
	if err != nil || len(infos) == 0 {
		return genericText(d.wire)
	}
	fields := make([]string, len(infos))
	for i, info := range infos {
		fields[i] = info.key.String()
		if info.value != "" {
			fields[i] += "=" + encodeString(info.text())
		}
	}
	return strings.Join(fields, " ")
}

// text returns a checked value as it reads before char-string escaping.
func (info delegInfo) text() string {
	switch info.key {
	case KeyMandatory:
		return joinList(unpackKeys(info.value))
	case KeyServerIPv4:
		return joinList(unpackAddresses(info.value, ipv4Len))
	case KeyServerIPv6:
		return joinList(unpackAddresses(info.value, ipv6Len))
	case KeyServerName, KeyIncludeDelegParam:
		names, _ := unpackNames(info.value)
		for i, name := range names {
			names[i] = itemEscaper.Replace(name)
		}
		return strings.Join(names, ",")
	}
	return info.value
}

func joinList[T fmt.Stringer](values []T) string {
	items := make([]string, len(values))
	for i, value := range values {
		items[i] = value.String()
	}
	return strings.Join(items, ",")
}
