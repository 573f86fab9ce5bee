// Package drift decides, without I/O, what delegation a child zone wants, how
// that differs from what its parent holds, and whether someone else has moved
// the parent. It never wants an empty NS set, and an empty DS set only on the
// delete signal or the operator's word. TTLs and digest types are the parent's
// choice, and never a difference.
package drift

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// DSSource says where the DS set comes from.
type DSSource string

// The sources.
const (
	// DSAuto is CDS or CDNSKEY if the zone has them, and else its KSKs.
	DSAuto DSSource = "auto"
	// DSFromCDS leaves the DS set alone while the zone has neither CDS nor CDNSKEY.
	DSFromCDS DSSource = "cds"
	DSFromKSK DSSource = "ksk"
	DSOff     DSSource = "off"
	// DSDelete is the operator's word that there shall be no DS.
	DSDelete DSSource = "delete"
)

// DSSources lists them all.
var DSSources = []DSSource{DSAuto, DSFromCDS, DSFromKSK, DSOff, DSDelete}

// Policy is the operator's part in a wish.
type Policy struct {
	DS DSSource
	// DELEG is nil unless the DELEG set is managed.
	DELEG *DELEG
	// TTL, unless it is zero, is that of the RRsets that the parent does not have yet.
	TTL uint32
}

// DELEG is a wanted DELEG set: one that follows NS and glue, or these records, or none.
type DELEG struct {
	FromNS  bool
	Records []wire.Rdata
}

// Add reads one setting: from_ns, none, or the RDATA of a record.
func (d *DELEG) Add(words ...string) error {
	switch text := strings.Join(words, " "); text {
	case "from_ns":
		d.FromNS = true
	case "none":
	default:
		infos, err := rr.ParseDelegInfos(text, ".")
		if err == nil {
			err = infos.CheckServerKeys()
		}
		if err != nil {
			return err
		}
		d.Records = append(d.Records, packDELEG(infos)...)
	}
	if d.FromNS && len(d.Records) > 0 {
		return errors.New("give from_ns or records, not both")
	}
	return nil
}

// History is what the zone's present version does not show.
type History struct {
	// HadCDS is set if the zone has published CDS or CDNSKEY. Their absence then
	// means "no change" (RFC 7344 section 4), and no KSK is taken for a wish.
	HadCDS bool
	// Signer, if the zone is signed here, lists the keys that are due for a DS.
	Signer *[]dnskey.Public
}

// Wish is the delegation that one version of a zone asks for.
type Wish struct {
	Policy
	// Servers holds NS, glue and any managed DELEG. Unless Fault is empty, the
	// zone is incomplete, and nothing in it is to be acted on.
	Servers delegation.Delegation
	Fault   string
	// Occluded lists the hosts whose addresses are glue in the child as well.
	Occluded []dnsname.Name
	DS       DSWish

	DNSKEY, CDS, CDNSKEY, CSYNC, KEY validate.RRset
	// MultiSigner is set for a zone with HSYNC, whose agents speak to the parent.
	MultiSigner bool
	// LongestTTL is the highest at the apex.
	LongestTTL uint32
}

// Get returns an RRset of a zone with its signatures.
func Get(view zone.View, name dnsname.Name, rrtype uint16) validate.RRset {
	var records []dns.RR
	if owner, found := view.Find(name); found {
		records = owner.AppendSignatures(owner.AppendRecords(nil, rrtype), rrtype)
	}
	set := validate.Group(records).Find(name, rrtype)
	set.Name, set.Type = name, rrtype
	return set
}

// Read returns what a version of a zone wants.
func Read(view zone.View, policy Policy, history History) Wish {
	child := view.Origin()
	apex := func(rrtype uint16) validate.RRset { return Get(view, child, rrtype) }
	ns, soa := apex(dns.TypeNS), apex(dns.TypeSOA)
	w := Wish{
		Policy: policy, DNSKEY: apex(dns.TypeDNSKEY), CDS: apex(dns.TypeCDS), CDNSKEY: apex(dns.TypeCDNSKEY),
		CSYNC: apex(dns.TypeCSYNC), KEY: apex(dns.TypeKEY), MultiSigner: !apex(rr.TypeHSYNC).Empty(),
		Servers: delegation.New(child).With(child, zone.NewRRset(zone.Of(dns.TypeNS), ns.TTL, ns.Rdata...)),
	}
	w.LongestTTL = max(soa.TTL, ns.TTL, w.DNSKEY.TTL)
	if ns.Empty() || soa.Empty() {
		w.Fault = "the zone lacks its SOA or its NS records"
	}
	for host := range w.Servers.NS().Hosts() {
		if host == dnsname.Root {
			w.Fault = "an NS record names the root"
		}
		if !host.Within(child) {
			continue
		}
		for _, rrtype := range addressTypes {
			set := Get(view, host, rrtype)
			w.Servers = w.Servers.With(host, zone.NewRRset(zone.Of(rrtype), set.TTL, set.Rdata...))
		}
		if len(w.Servers.Glue(host)) == 0 {
			w.Fault = fmt.Sprintf("the name server %s is inside the zone, and has no A or AAAA record", host)
		}
		if _, below := zone.CutAt(view, host); below {
			w.Occluded = append(w.Occluded, host)
		}
	}
	if policy.DELEG != nil {
		records := policy.DELEG.Records
		if policy.DELEG.FromNS {
			records = delegFromNS(w.Servers)
		}
		w.Servers = w.Servers.With(child, zone.NewRRset(zone.Of(rr.TypeDELEG), ns.TTL, records...))
	}
	w.DS = w.readDS(history)
	return w
}

var addressTypes = []uint16{dns.TypeA, dns.TypeAAAA}

// delegFromNS names the servers inside the zone by address and the others by
// name, in two records (draft-ietf-deleg-09 section 3.4).
func delegFromNS(d delegation.Delegation) (records []wire.Rdata) {
	var addrs []netip.Addr
	var names []string
	for host := range d.NS().Hosts() {
		if host.Within(d.Child()) {
			addrs = append(addrs, d.Glue(host)...)
		} else {
			names = append(names, host.String())
		}
	}
	if slices.SortFunc(addrs, netip.Addr.Compare); len(addrs) > 0 {
		records = packDELEG(rr.DelegAddresses(slices.Compact(addrs)...))
	}
	if len(names) > 0 {
		records = append(records, packDELEG(rr.DelegServerNames(names...))...)
	}
	return records
}

func packDELEG(infos *rr.DelegInfos) []wire.Rdata {
	rdata := make([]byte, infos.Len())
	if _, err := infos.Pack(rdata); err != nil {
		return nil
	}
	return []wire.Rdata{wire.Rdata(rdata)}
}

// ID tells wishes apart by what they ask of the parent.
func (w Wish) ID() string {
	return digest(fmt.Sprintf("%s %q %s %v", ID(w.Servers), w.Fault, w.DS.ID(), w.MultiSigner))
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:12])
}
