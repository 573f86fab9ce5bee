package rr

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// HSYNCState says whether a provider is designated, or on its way out.
type HSYNCState uint8

// HSYNCNSMgmt says who maintains the zone's NS RRset.
type HSYNCNSMgmt uint8

// HSYNCSign says whether a provider signs the zone.
type HSYNCSign uint8

// hsyncField is one of the three octets of HSYNC, with the tokens for 1 and 2.
type hsyncField struct {
	name   string
	tokens [2]string
}

var hsyncFields = [...]hsyncField{
	{"State", [2]string{"ON", "OFF"}},
	{"NSMgmt", [2]string{"OWNER", "AGENT"}},
	{"Sign", [2]string{"YES", "NO"}},
}

func (f hsyncField) defined(value uint8) bool { return value == 1 || value == 2 }

func (f hsyncField) text(value uint8) string {
	if f.defined(value) {
		return f.tokens[value-1]
	}
	return strconv.Itoa(int(value))
}

func (f hsyncField) parse(text string) (uint8, error) {
	for i, token := range f.tokens {
		if strings.EqualFold(text, token) {
			return uint8(i + 1), nil
		}
	}
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%s %+q is not %s, %s or a number from 1 to 255", f.name, text, f.tokens[0], f.tokens[1])
	}
	return uint8(n), nil
}

func (s HSYNCState) String() string  { return hsyncFields[0].text(uint8(s)) }
func (m HSYNCNSMgmt) String() string { return hsyncFields[1].text(uint8(m)) }
func (s HSYNCSign) String() string   { return hsyncFields[2].text(uint8(s)) }

// HSYNC is the RDATA of an HSYNC record (draft-leon-distributed-multi-signer-00
// section 7). The zero value stands for no RDATA, as in an UPDATE that deletes
// the RRset.
//
// A field that is zero is refused in text. From the wire it is kept, so that one
// such record does not cost a provider the whole transfer; Validate reports it.
type HSYNC struct {
	State    HSYNCState
	NSMgmt   HSYNCNSMgmt
	Sign     HSYNCSign
	Identity string // absolute, in presentation form
}

// NewHSYNC returns an HSYNC record.
func NewHSYNC(owner string, ttl uint32, h HSYNC) dns.RR {
	h.Identity = dns.Fqdn(h.Identity)
	return newRecord(owner, TypeHSYNC, ttl, &h)
}

// AsHSYNC returns the RDATA of an HSYNC record, if it has any. See Validate.
func AsHSYNC(record dns.RR) (*HSYNC, bool) {
	private, ok := record.(*dns.PrivateRR)
	if !ok {
		return nil, false
	}
	h, ok := private.Data.(*HSYNC)
	if !ok || h.empty() {
		return nil, false
	}
	return h, true
}

// ParseHSYNC is ParseDelegInfos for HSYNC. Numbers that the draft does not
// define pass, except zero.
func ParseHSYNC(text, origin string) (*HSYNC, error) {
	fields, err := splitFields(text)
	if err != nil {
		return nil, err
	}
	var rdata []byte
	if len(fields) > 0 && fields[0] == genericMark {
		rdata, err = parseGeneric(fields[1:])
	} else {
		rdata, err = packHSYNC(fields, origin)
	}
	if err != nil {
		return nil, err
	}
	h := new(HSYNC)
	if _, err := h.Unpack(rdata); err != nil {
		return nil, err
	}
	if err := h.checkZero(); err != nil {
		return nil, err
	}
	return h, nil
}

func packHSYNC(fields []string, origin string) ([]byte, error) {
	if len(fields) != len(hsyncFields)+1 {
		return nil, fmt.Errorf("want the 4 fields State, NSMgmt, Sign and Identity, not %d", len(fields))
	}
	var rdata []byte
	for i, field := range hsyncFields {
		value, err := field.parse(fields[i])
		if err != nil {
			return nil, err
		}
		rdata = append(rdata, value)
	}
	identity := fields[len(hsyncFields)]
	if strings.HasPrefix(identity, `"`) {
		return nil, fmt.Errorf("identity %+q may not be quoted", identity)
	}
	return appendName(rdata, identity, origin)
}

func (h *HSYNC) octets() []byte { return []byte{byte(h.State), byte(h.NSMgmt), byte(h.Sign)} }

func (h *HSYNC) empty() bool { return *h == HSYNC{} }

func (h *HSYNC) checkZero() error {
	for i, value := range h.octets() {
		if value == 0 {
			return fmt.Errorf("%s is 0, which is an error", hsyncFields[i].name)
		}
	}
	return nil
}

// Validate reports whether an agent can act on h: each field has a value that
// the draft defines, and the identity is not the root.
func (h *HSYNC) Validate() error {
	if err := h.checkZero(); err != nil {
		return err
	}
	for i, value := range h.octets() {
		if field := hsyncFields[i]; !field.defined(value) {
			return fmt.Errorf("%s is %d, which is neither %s nor %s", field.name, value, field.tokens[0], field.tokens[1])
		}
	}
	if h.Identity == "." {
		return errors.New("the identity is the root")
	}
	return nil
}

// String returns the presentation form.
func (h *HSYNC) String() string {
	if h.empty() {
		return genericText("")
	}
	return fmt.Sprintf("%s %s %s %s", h.State, h.NSMgmt, h.Sign, h.Identity)
}

// Parse implements dns.PrivateRdata. Prefer ParseHSYNC, which takes an origin
// and logs nothing.
func (h *HSYNC) Parse(tokens []string) error {
	rdata, err := packHSYNC(tokens, "")
	if err == nil {
		_, err = h.Unpack(rdata)
	}
	return logged("HSYNC", tokens, err)
}

func (h *HSYNC) wire() ([]byte, error) {
	if h.empty() {
		return nil, nil
	}
	return appendName(h.octets(), h.Identity, ".")
}

// Len implements dns.PrivateRdata.
func (h *HSYNC) Len() int {
	rdata, _ := h.wire()
	return len(rdata)
}

// Pack implements dns.PrivateRdata.
func (h *HSYNC) Pack(buf []byte) (int, error) {
	rdata, err := h.wire()
	if err != nil {
		return 0, fmt.Errorf("HSYNC identity: %w", err)
	}
	if len(buf) < len(rdata) {
		return 0, dns.ErrBuf
	}
	return copy(buf, rdata), nil
}

// Unpack implements dns.PrivateRdata. It takes all of rdata.
func (h *HSYNC) Unpack(rdata []byte) (int, error) {
	if len(rdata) <= len(hsyncFields) {
		return 0, errors.New("HSYNC RDATA is cut short")
	}
	identity, rest, err := cutName(string(rdata[len(hsyncFields):]))
	if err != nil {
		return 0, fmt.Errorf("HSYNC identity: %w", err)
	}
	if rest != "" {
		return 0, errors.New("HSYNC RDATA goes on after the identity")
	}
	*h = HSYNC{HSYNCState(rdata[0]), HSYNCNSMgmt(rdata[1]), HSYNCSign(rdata[2]), identity}
	return len(rdata), nil
}

// Copy implements dns.PrivateRdata.
func (h *HSYNC) Copy(to dns.PrivateRdata) error {
	other, ok := to.(*HSYNC)
	if !ok {
		return fmt.Errorf("cannot copy HSYNC to %T", to)
	}
	*other = *h
	return nil
}
