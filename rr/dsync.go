package rr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// Scheme says how to contact the target of a DSYNC record.
type Scheme uint8

var schemeNames = map[Scheme]string{SchemeNotify: "NOTIFY", SchemeUpdate: "UPDATE", SchemeScanner: "SCANNER"}

// String returns the mnemonic, or the number if there is none.
func (s Scheme) String() string {
	if name, ok := schemeNames[s]; ok {
		return name
	}
	return strconv.Itoa(int(s))
}

// ParseScheme reads a mnemonic, in any letter case, or a number.
func ParseScheme(text string) (Scheme, error) {
	for scheme, name := range schemeNames {
		if strings.EqualFold(text, name) {
			return scheme, nil
		}
	}
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return 0, fmt.Errorf("scheme %+q is not NOTIFY, UPDATE, SCANNER or a number up to 255", text)
	}
	return Scheme(n), nil
}

// DSYNC is the RDATA of a DSYNC record (RFC 9859 section 2). The zero value
// stands for no RDATA, as in an UPDATE that deletes the RRset.
type DSYNC struct {
	Type   uint16
	Scheme Scheme
	Port   uint16
	Target string // absolute, in presentation form
}

// dsyncFixed is the length of the fields before the target.
const dsyncFixed = 5

// ParseDSYNC is ParseDelegInfos for DSYNC.
func ParseDSYNC(text, origin string) (*DSYNC, error) {
	fields, err := splitFields(text)
	if err != nil {
		return nil, err
	}
	var rdata []byte
	if len(fields) > 0 && fields[0] == genericMark {
		rdata, err = parseGeneric(fields[1:])
	} else {
		rdata, err = packDSYNC(fields, origin)
	}
	if err != nil {
		return nil, err
	}
	d := new(DSYNC)
	if _, err := d.Unpack(rdata); err != nil {
		return nil, err
	}
	return d, nil
}

func packDSYNC(fields []string, origin string) ([]byte, error) {
	if len(fields) != 4 {
		return nil, fmt.Errorf("want the 4 fields type, scheme, port and target, not %d", len(fields))
	}
	rrtype, err := parseType(fields[0])
	if err != nil {
		return nil, err
	}
	scheme, err := ParseScheme(fields[1])
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(fields[2], 10, 16)
	if err != nil {
		return nil, fmt.Errorf("port %+q is not a number up to 65535", fields[2])
	}
	if strings.HasPrefix(fields[3], `"`) {
		return nil, fmt.Errorf("target %+q may not be quoted", fields[3])
	}
	return appendName(dsyncHead(rrtype, scheme, uint16(port)), fields[3], origin)
}

func dsyncHead(rrtype uint16, scheme Scheme, port uint16) []byte {
	head := append(binary.BigEndian.AppendUint16(nil, rrtype), byte(scheme))
	return binary.BigEndian.AppendUint16(head, port)
}

func parseType(text string) (uint16, error) {
	upper := strings.ToUpper(text)
	if rrtype, ok := dns.StringToType[upper]; ok {
		return rrtype, nil
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(upper, "TYPE"), 10, 16)
	if err != nil {
		return 0, fmt.Errorf("unknown record type %+q", text)
	}
	return uint16(n), nil
}

func (d *DSYNC) empty() bool { return *d == DSYNC{} }

// String returns the presentation form.
func (d *DSYNC) String() string {
	if d.empty() {
		return genericText("")
	}
	rrtype := dns.Type(d.Type).String()
	if d.Type == dns.TypeNone || d.Type == dns.TypeReserved { // miekg/dns names them, and no parser does
		rrtype = fmt.Sprint("TYPE", d.Type)
	}
	return fmt.Sprintf("%s %s %d %s", rrtype, d.Scheme, d.Port, d.Target)
}

// Parse implements dns.PrivateRdata. Prefer ParseDSYNC, which takes an origin
// and logs nothing.
func (d *DSYNC) Parse(tokens []string) error {
	rdata, err := packDSYNC(tokens, "")
	if err == nil {
		_, err = d.Unpack(rdata)
	}
	return logged("DSYNC", tokens, err)
}

func (d *DSYNC) wire() ([]byte, error) {
	if d.empty() {
		return nil, nil
	}
	return appendName(dsyncHead(d.Type, d.Scheme, d.Port), d.Target, ".")
}

// Len implements dns.PrivateRdata.
func (d *DSYNC) Len() int {
	rdata, _ := d.wire()
	return len(rdata)
}

// Pack implements dns.PrivateRdata.
func (d *DSYNC) Pack(buf []byte) (int, error) {
	rdata, err := d.wire()
	if err != nil {
		return 0, fmt.Errorf("DSYNC target: %w", err)
	}
	if len(buf) < len(rdata) {
		return 0, dns.ErrBuf
	}
	return copy(buf, rdata), nil
}

// Unpack implements dns.PrivateRdata. It takes all of rdata.
func (d *DSYNC) Unpack(rdata []byte) (int, error) {
	if len(rdata) <= dsyncFixed {
		return 0, errors.New("DSYNC RDATA is cut short")
	}
	target, rest, err := cutName(string(rdata[dsyncFixed:]))
	if err != nil {
		return 0, fmt.Errorf("DSYNC target: %w", err)
	}
	if rest != "" {
		return 0, errors.New("DSYNC RDATA goes on after the target")
	}
	*d = DSYNC{binary.BigEndian.Uint16(rdata), Scheme(rdata[2]), binary.BigEndian.Uint16(rdata[3:]), target}
	return len(rdata), nil
}

// Copy implements dns.PrivateRdata.
func (d *DSYNC) Copy(to dns.PrivateRdata) error {
	other, ok := to.(*DSYNC)
	if !ok {
		return fmt.Errorf("cannot copy DSYNC to %T", to)
	}
	*other = *d
	return nil
}
