package signer

import (
	"crypto"
	_ "crypto/sha512" // both hashes of RFC 8976
	"encoding/binary"
	"iter"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// MaxDigested is the most names of a zone that gets a ZONEMD. The digest covers
// every record, so each change pays for reading them all.
const MaxDigested = 50_000

// digestAt is where the digest starts: after the serial, the scheme and the hash.
const digestAt = 6

var digestHashes = map[uint8]crypto.Hash{dns.ZoneMDHashAlgSHA384: crypto.SHA384, dns.ZoneMDHashAlgSHA512: crypto.SHA512}

// Digest makes the ZONEMD records of an unsigned zone right (RFC 8976), or
// removes those that it cannot compute. Sign does the same for a signed one.
func Digest(txn *zone.Txn, written zone.Node) {
	txn.Put(txn.Origin(), digests(txn, blankDigests(txn, written)))
}

func (r *run) signDigest() error {
	origin := r.txn.Origin()
	set := digests(r.txn, blankDigests(r.txn, r.Written))
	if set.Empty() {
		return nil
	}
	signatures, err := r.signSet(r.base.Apex(), set)
	if err == nil {
		r.txn.Put(origin, set)
		r.txn.Put(origin, signatures)
	}
	return err
}

// blankDigests returns the written ZONEMD records that can be computed, up to their digests.
func blankDigests(txn *zone.Txn, written zone.Node) zone.RRset {
	set := written.Set(dns.TypeZONEMD)
	var blanks []wire.Rdata
	for rdata := range set.All() {
		if len(rdata) >= digestAt && rdata[4] == dns.ZoneMDSchemeSimple && digestHashes[rdata[5]] != 0 && txn.Names().Len() <= MaxDigested {
			blanks = append(blanks, wire.Rdata(binary.BigEndian.AppendUint32(nil, txn.SOA().Serial))+rdata[4:digestAt])
		}
	}
	return derived(zone.NewRRset(set.Kind, set.TTL, blanks...))
}

func digests(txn *zone.Txn, blanks zone.RRset) zone.RRset {
	var records []wire.Rdata
	for blank := range blanks.All() {
		sum := digestHashes[blank[5]].New()
		var buf []byte
		for node := range merged(txn) {
			buf = appendForDigest(buf[:0], node, node.Name() == txn.Origin())
			sum.Write(buf)
		}
		records = append(records, wire.Rdata(sum.Sum([]byte(blank))))
	}
	return derived(zone.NewRRset(blanks.Kind, blanks.TTL, records...))
}

// appendForDigest follows RFC 8976 section 3.3.1.
func appendForDigest(out []byte, node zone.Node, atApex bool) []byte {
	for set := range node.Sets() {
		if atApex && (set.Type == dns.TypeZONEMD || set.Covers == dns.TypeZONEMD) {
			continue
		}
		for rdata := range set.All() {
			out = binary.BigEndian.AppendUint16(node.Name().AppendWire(out), set.Type)
			out = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(out, dns.ClassINET), set.TTL)
			out = append(binary.BigEndian.AppendUint16(out, uint16(len(rdata))), rdata...)
		}
	}
	return out
}

// merged yields the name space and the NSEC3 chain as one, in canonical order.
func merged(txn *zone.Txn) iter.Seq[zone.Node] {
	return func(yield func(zone.Node) bool) {
		// No node of one tree equals one of the other, so this passes over none.
		for node, link := range zone.Differences(txn.Names(), txn.Hashed()) {
			for set := range link.Sets() {
				node = node.With(set)
			}
			if !yield(node) {
				return
			}
		}
	}
}
