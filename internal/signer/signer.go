// Package signer computes what follows from a zone's own data: its DNSSEC
// records, its ZONEMD and, if asked, DELEG from NS.
//
// Input and result share one tree, in which the result is marked Derived. Each
// function takes a transaction whose base was in order and whose input has been
// edited, and puts it in order again at a cost that depends on the edit and not
// on the zone. The outcome is that of starting from nothing, but for the
// signatures, which are kept while they are good. Nothing here does I/O or
// reads a clock.
package signer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Chain is a way to prove that something does not exist.
type Chain uint8

// The chains. NSEC3 has no salt and no extra iterations (RFC 9276).
const (
	NSEC Chain = iota
	NSEC3
	NSEC3OptOut
)

func (c Chain) String() string { return [...]string{"NSEC", "NSEC3", "NSEC3 with opt-out"}[c] }

// CDSMode says what the zone itself tells its parent by CDS and CDNSKEY.
// Records of these types in the input are published in every mode but CDSDelete.
type CDSMode uint8

// The modes.
const (
	CDSKeys   CDSMode = iota // the keys that the parent should have
	CDSOff                   // nothing
	CDSDelete                // the delete signal of RFC 8078
)

// Settings say how a zone is signed.
type Settings struct {
	Chain Chain
	CDS   CDSMode
	// Validity is the longest that a signature lasts. It is renewed when it has
	// Refresh left, which must be less.
	Validity, Refresh time.Duration
	// KeyTTL is the TTL of DNSKEY, CDS and CDNSKEY. Zero takes the SOA's.
	KeyTTL uint32
}

// Check reports why a zone at origin cannot be signed in this way.
func (s Settings) Check(origin dnsname.Name) error {
	switch {
	case s.Refresh < time.Second || s.Validity < s.Refresh+2*time.Second:
		return fmt.Errorf("signatures that last %s cannot be renewed with %s left", s.Validity, s.Refresh)
	case s.Validity > maxValidity:
		return errors.New("signatures may last ten years at most")
	case s.Chain != NSEC && origin.WireLen()+hashLabel+1 > dnsname.MaxWire:
		return fmt.Errorf("%s leaves no room for an NSEC3 label", origin)
	}
	return nil
}

// DNSKEYTTL returns the TTL of the key records of a zone with this apex.
func (s Settings) DNSKEYTTL(apex zone.Node) uint32 {
	if s.KeyTTL != 0 {
		return s.KeyTTL
	}
	return apex.Set(dns.TypeSOA).TTL
}

// Use says what a key does in the zone at present.
type Use struct {
	Published bool // is in the DNSKEY RRset
	SignsKeys bool // signs DNSKEY, CDS and CDNSKEY at the apex
	SignsData bool // signs all else
	ForParent bool // is named by CDS and CDNSKEY
}

// Key is one of the zone's own keys.
type Key struct {
	*dnskey.Private
	Use
}

// Signer signs a zone. No two of its keys share a tag.
type Signer struct {
	Settings
	Keys []Key
}

// Job describes one run over a transaction.
type Job struct {
	// Written is the apex as the input has it, whereas the tree holds DNSKEY,
	// CDS, CDNSKEY and ZONEMD as they are served.
	Written zone.Node
	Now     time.Time
	// Whole has every name looked at. It is needed when the base may have been
	// made with other settings, or long ago. Signatures that validate are kept
	// even if they are due, so that such a run is quick.
	Whole bool
	// Due lists names from Survey, whose signatures are to be renewed.
	Due []dnsname.Name
	// Progress, if set, is called now and then in a run over the whole zone.
	Progress func(done, total int)
}

// Sign signs the zone and returns how many signatures it made. After an error
// the transaction must be dropped.
func (s *Signer) Sign(ctx context.Context, txn *zone.Txn, job Job) (made int, err error) {
	if err := s.Check(txn.Origin()); err != nil {
		return 0, err
	}
	r := &run{Signer: s, Job: job, ctx: ctx, txn: txn, base: txn.Base(), ring: newRing(s.Keys), ttl: denialTTL(txn.Apex())}
	if err := r.ring.check(); err != nil {
		return 0, err
	}
	if err := r.putApex(); err != nil {
		return 0, err
	}
	dirty, tracked := affected(txn, r.Due)
	chain, signed := chainOf(r.base)
	r.Whole = r.Whole || !tracked || !signed || chain != s.Chain || r.ttl != denialTTL(r.base.Apex())
	switch {
	case r.Whole:
		err = r.signWhole()
	case s.Chain == NSEC:
		err = r.repairNSEC(dirty)
	default:
		err = r.repairNSEC3(dirty)
	}
	if err == nil {
		err = r.signDigest()
	}
	return int(r.made.Load()), err
}

// SignSerial follows Sign if the serial has been changed since.
func (s *Signer) SignSerial(txn *zone.Txn, job Job) error {
	r := &run{Signer: s, Job: job, txn: txn, base: txn.Base(), ring: newRing(s.Keys)}
	signatures, err := r.signSet(r.base.Apex(), txn.Apex().Set(dns.TypeSOA))
	if err != nil {
		return err
	}
	txn.Put(txn.Origin(), signatures)
	return r.signDigest()
}

// Unsign removes all that Sign derived, and gives the apex its written records back.
func Unsign(txn *zone.Txn, written zone.Node) {
	unsigned := func(node zone.Node) zone.Node {
		return node.Keep(func(set zone.RRset) bool { return !set.Derived || !Replaces(set.Type) })
	}
	before := txn.Snapshot()
	for node := range before.Names().All() {
		if next := unsigned(node); next != node {
			txn.PutNode(next)
		}
	}
	for node := range before.Hashed().All() {
		txn.PutHashed(unsigned(node))
	}
	for _, rrtype := range []uint16{dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeZONEMD} {
		txn.Put(txn.Origin(), written.Set(rrtype))
	}
}

// Replaces reports whether Sign discards records of this type that it did not make.
func Replaces(rrtype uint16) bool {
	return rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3 || rrtype == dns.TypeNSEC3PARAM
}

// chainOf returns the chain that Sign gave a zone, if it has signed it.
func chainOf(z *zone.Snapshot) (chain Chain, signed bool) {
	own := z.Get(hashParams.HashedName(z.Origin(), z.Origin()), zone.Of(dns.TypeNSEC3))
	switch {
	case !own.Derived:
		return NSEC, z.Apex().Set(dns.TypeNSEC).Derived
	case own.First()[1] == flagOptOut:
		return NSEC3OptOut, true
	}
	return NSEC3, true
}

// denialTTL is the TTL of NSEC and NSEC3 (RFC 9077).
func denialTTL(apex zone.Node) uint32 {
	soa := apex.Set(dns.TypeSOA)
	return min(soa.TTL, zone.ReadSOA(soa).Minimum)
}
