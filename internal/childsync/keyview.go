package childsync

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// The delete signals of RFC 8078 section 4.
const (
	deleteCDS     wire.Rdata = "\x00\x00\x00\x00\x00"
	deleteCDNSKEY wire.Rdata = "\x00\x00\x03\x00\x00"
)

// KeyView is what one server has at a child's apex. Nothing in it is validated.
type KeyView struct {
	Server       string
	dnskeys      validate.RRset
	cds, cdnskey answered
}

type answered struct {
	validate.RRset
	reply *dns.Msg
}

// ReadKeys asks one server for CDS, CDNSKEY and, if they have to be judged, DNSKEY.
func ReadKeys(server string, present delegation.Delegation, ask Ask) (KeyView, error) {
	view, child := KeyView{Server: server}, present.Child()
	read := func(qtype uint16) (answered, error) {
		reply, err := ask(child, qtype)
		return answered{answerOf(reply, child, qtype), reply}, err
	}
	var err error
	if view.cds, err = read(dns.TypeCDS); err == nil {
		view.cdnskey, err = read(dns.TypeCDNSKEY)
	}
	if err != nil || present.DS().Empty() && view.empty() {
		return view, err
	}
	keys, err := read(dns.TypeDNSKEY)
	view.dnskeys = keys.RRset
	return view, err
}

func (v KeyView) empty() bool { return v.cds.Empty() && v.cdnskey.Empty() }

// maxShown bounds the records of one set that are put into words, and so stored.
const maxShown = 8

// Seen puts the view into words.
func (v KeyView) Seen() []string {
	if v.empty() {
		return []string{"no CDS or CDNSKEY"}
	}
	var seen []string
	for _, set := range []answered{v.cds, v.cdnskey} {
		for _, rdata := range slices.Sorted(slices.Values(set.Rdata))[:min(len(set.Rdata), maxShown)] {
			text := "malformed"
			if key, err := dnskey.ParsePublic(rdata); rdata == deleteCDS || rdata == deleteCDNSKEY {
				text = "delete"
			} else if set.Type == dns.TypeCDS && len(rdata) > dsFixed {
				text = fmt.Sprintf("for %s, digest type %d", nameOf(rdata), rdata[3])
			} else if set.Type == dns.TypeCDNSKEY && err == nil {
				text = fmt.Sprintf("for %s", nameOfKey(key))
			}
			seen = append(seen, dns.Type(set.Type).String()+" "+text)
		}
	}
	return seen
}

// dsFixed is the length of a DS record's fields before the digest.
const dsFixed = 4

// keyName is a key as a CDS names it. Key is "" for one that nobody publishes.
type keyName struct {
	tag       uint16
	algorithm uint8
	key       dnskey.Public
}

func nameOf(ds wire.Rdata) keyName {
	return keyName{tag: binary.BigEndian.Uint16([]byte(ds)), algorithm: ds[2]}
}

func nameOfKey(key dnskey.Public) keyName { return keyName{key.Tag(), uint8(key.Algorithm), key} }

func (k keyName) published() bool { return k.key.Key != "" }

func (k keyName) String() string { return fmt.Sprintf("key %d, algorithm %d", k.tag, k.algorithm) }
