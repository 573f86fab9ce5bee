package rr

import (
	"log"
	"strings"

	"github.com/miekg/dns"
)

func init() {
	dns.PrivateHandle("DELEG", TypeDELEG, func() dns.PrivateRdata { return new(DelegInfos) })
	dns.PrivateHandle("DELEGPARAM", TypeDELEGPARAM, func() dns.PrivateRdata { return new(DelegInfos) })
	dns.PrivateHandle("DSYNC", TypeDSYNC, func() dns.PrivateRdata { return new(DSYNC) })
	dns.PrivateHandle("HSYNC", TypeHSYNC, func() dns.PrivateRdata { return new(HSYNC) })
	dns.PrivateHandle("HSYNCPARAM", TypeHSYNCPARAM, func() dns.PrivateRdata { return new(HSYNCParams) })
}

// NewDELEG returns a DELEG record with a copy of infos; nil gives empty RDATA.
func NewDELEG(owner string, ttl uint32, infos *DelegInfos) dns.RR {
	return newRecord(owner, TypeDELEG, ttl, infos.clone())
}

// NewDELEGPARAM is NewDELEG for DELEGPARAM.
func NewDELEGPARAM(owner string, ttl uint32, infos *DelegInfos) dns.RR {
	return newRecord(owner, TypeDELEGPARAM, ttl, infos.clone())
}

// NewDSYNC returns a DSYNC record. An empty target is the root.
func NewDSYNC(owner string, ttl uint32, d DSYNC) dns.RR {
	d.Target = dns.Fqdn(d.Target)
	return newRecord(owner, TypeDSYNC, ttl, &d)
}

func newRecord(owner string, rrtype uint16, ttl uint32, data dns.PrivateRdata) dns.RR {
	// dns.Copy needs an unexported field that only the registered constructor sets.
	record, ok := dns.TypeToRR[rrtype]().(*dns.PrivateRR)
	if !ok {
		panic("rr: another package has registered " + dns.Type(rrtype).String())
	}
	record.Hdr = dns.RR_Header{Name: dns.Fqdn(owner), Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl}
	record.Data = data
	return record
}

// AsDelegInfos returns the RDATA of a DELEG or DELEGPARAM record. It may be
// malformed: see Validate.
func AsDelegInfos(record dns.RR) (*DelegInfos, bool) {
	private, ok := record.(*dns.PrivateRR)
	if !ok {
		return nil, false
	}
	infos, ok := private.Data.(*DelegInfos)
	return infos, ok
}

// AsDSYNC returns the RDATA of a DSYNC record, if it has any.
func AsDSYNC(record dns.RR) (*DSYNC, bool) {
	private, ok := record.(*dns.PrivateRR)
	if !ok {
		return nil, false
	}
	d, ok := private.Data.(*DSYNC)
	if !ok || d.empty() {
		return nil, false
	}
	return d, true
}

// logged passes on an error of a Parse method, and logs it in CoreDNS's format.
// dns.ZoneParser keeps only the file and line of such an error, not its text.
func logged(types string, tokens []string, err error) error {
	if err != nil {
		log.Printf("[ERROR] %s RDATA %+.200q: %v", types, strings.Join(tokens, " "), err)
	}
	return err
}
