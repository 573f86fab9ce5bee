package rr

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// HSYNCParams is the RDATA of HSYNCPARAM: keys with values, laid out as in SVCB.
// Only the flags pubkey and pubcds have names. It keeps whatever octets it was
// unpacked from.
type HSYNCParams struct {
	wire string
}

var hsyncFlags = map[uint16]string{HSYNCParamPubKey: "pubkey", HSYNCParamPubCDS: "pubcds"}

// ParseHSYNCParams reads pubkey, pubcds and keyNNNNN[=VALUE], or the form of RFC 3597.
func ParseHSYNCParams(text string) (*HSYNCParams, error) {
	fields, err := splitFields(text)
	if err != nil {
		return nil, err
	}
	if len(fields) > 0 && fields[0] == genericMark {
		rdata, err := parseGeneric(fields[1:])
		return &HSYNCParams{string(rdata)}, err
	}
	return parseHSYNCParams(fields)
}

func parseHSYNCParams(fields []string) (*HSYNCParams, error) {
	params := make([]delegInfo, len(fields))
	for i, field := range fields {
		name, text, _ := strings.Cut(field, "=")
		for key, flag := range hsyncFlags {
			if field == flag {
				name = fmt.Sprint("key", key)
			}
		}
		digits, numbered := strings.CutPrefix(name, "key")
		key, err := strconv.ParseUint(digits, 10, 16)
		if err != nil || !numbered {
			return nil, fmt.Errorf("%+q is not pubkey, pubcds, keyNNNNN or keyNNNNN=VALUE", field)
		}
		if params[i].value, err = decodeString(text); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		params[i].key = DelegKey(key)
	}
	slices.SortFunc(params, func(a, b delegInfo) int { return cmp.Compare(a.key, b.key) })
	for i := 1; i < len(params); i++ {
		if params[i].key == params[i-1].key {
			return nil, fmt.Errorf("key %d appears twice", uint16(params[i].key))
		}
	}
	wire := encode(params...).wire
	if len(wire) > maxRdata {
		return nil, fmt.Errorf("RDATA is over %d octets", maxRdata)
	}
	return &HSYNCParams{wire}, nil
}

// Parse implements dns.PrivateRdata. A value must be written without quotes,
// which the parser of miekg/dns does not pass on.
func (h *HSYNCParams) Parse(tokens []string) error {
	parsed, err := parseHSYNCParams(tokens)
	if slices.ContainsFunc(tokens, func(token string) bool { return strings.IndexByte(token, '=') == len(token)-1 }) {
		err = errors.New("write values without quotes, and an empty one as the key alone")
	}
	if err == nil {
		*h = *parsed
	}
	return logged("HSYNCPARAM", tokens, err)
}

// String returns the presentation form, or that of RFC 3597 if h is empty or malformed.
func (h *HSYNCParams) String() string {
	var fields []string
	for rest, previous := h.wire, -1; rest != ""; {
		if len(rest) < 4 || len(rest) < 4+int(uint16At(rest[2:])) || int(uint16At(rest)) <= previous {
			return genericText(h.wire)
		}
		key, end := uint16At(rest), 4+int(uint16At(rest[2:]))
		field := cmp.Or(hsyncFlags[key], fmt.Sprint("key", key))
		if value := rest[4:end]; value != "" {
			field = fmt.Sprintf("key%d=%s", key, encodeString(value))
		}
		fields, rest, previous = append(fields, field), rest[end:], int(key)
	}
	return cmp.Or(strings.Join(fields, " "), genericText(""))
}

// Len implements dns.PrivateRdata.
func (h *HSYNCParams) Len() int { return len(h.wire) }

// Pack implements dns.PrivateRdata.
func (h *HSYNCParams) Pack(buf []byte) (int, error) {
	if len(buf) < len(h.wire) {
		return 0, dns.ErrBuf
	}
	return copy(buf, h.wire), nil
}

// Unpack implements dns.PrivateRdata. It takes all of rdata, and never fails.
func (h *HSYNCParams) Unpack(rdata []byte) (int, error) {
	h.wire = string(rdata)
	return len(rdata), nil
}

// Copy implements dns.PrivateRdata.
func (h *HSYNCParams) Copy(to dns.PrivateRdata) error {
	other, ok := to.(*HSYNCParams)
	if !ok {
		return fmt.Errorf("cannot copy HSYNCParams to %T", to)
	}
	*other = *h
	return nil
}
