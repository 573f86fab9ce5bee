// Package multisigner decides what the providers of one zone publish, and when
// (draft-leon-distributed-multi-signer-00, draft-ietf-dnsop-dnssec-automation).
//
// The providers share a Plan: whose keys are in every DNSKEY RRset, and whose DS
// and name servers the parent should have. Each agent works out for itself which
// next plans its own observations allow, and a plan takes effect once all agents
// have voted for it. Adding a signer, removing one and every rollover are walks
// over the same few steps, so a walk can turn round anywhere.
//
// State.Step does no I/O and reads no clock. If each state is stored before its
// report and its records are sent, then any DS RRset, DNSKEY RRset and signature
// that caches can hold at one time validate, whichever provider each came from,
// and however messages are lost, late or repeated.
package multisigner

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Kind says which of the group's sets an entry is in.
type Kind string

// The kinds.
const (
	KindKey Kind = "key" // a key that signs data, for every signer's DNSKEY RRset
	KindDS  Kind = "ds"  // a key that the parent should have a DS for
	KindNS  Kind = "ns"  // a name server
)

// Unclaimed is the origin of what was in service and belongs to no provider.
const Unclaimed = dnsname.Root

// Entry is one provider's key or name server.
type Entry struct {
	Kind   Kind          `json:"kind"`
	Origin dnsname.Name  `json:"origin"`
	Key    dnskey.Public `json:"key,omitzero"`
	Host   dnsname.Name  `json:"host,omitzero"`
}

func (e Entry) compare(other Entry) int {
	return cmp.Or(cmp.Compare(e.Kind, other.Kind), cmp.Compare(e.Origin, other.Origin),
		compareKeys(e.Key, other.Key), cmp.Compare(e.Host, other.Host))
}

// compareKeys orders keys as their RDATA.
func compareKeys(a, b dnskey.Public) int {
	return cmp.Or(cmp.Compare(a.Flags, b.Flags), cmp.Compare(a.Algorithm, b.Algorithm), cmp.Compare(a.Key, b.Key))
}

// Entries is a set in canonical order.
type Entries []Entry

func (es Entries) with(more ...Entry) Entries {
	all := slices.Concat(es, more)
	slices.SortFunc(all, Entry.compare)
	return slices.Compact(all)
}

func (es Entries) where(keep func(Entry) bool) (kept Entries) {
	for _, e := range es {
		if keep(e) {
			kept = append(kept, e)
		}
	}
	return kept
}

func (es Entries) without(others Entries) Entries {
	return es.where(func(e Entry) bool { return !slices.Contains(others, e) })
}

func (es Entries) of(kind Kind) Entries {
	return es.where(func(e Entry) bool { return e.Kind == kind })
}

func (es Entries) from(origin dnsname.Name) Entries {
	return es.where(func(e Entry) bool { return e.Origin == origin })
}

func (es Entries) serving(host dnsname.Name) Entries {
	return es.where(func(e Entry) bool { return e.Kind == KindNS && e.Host == host })
}

func (es Entries) keys(kind Kind) (keys []dnskey.Public) {
	for _, e := range es {
		if e.Kind == kind {
			keys = append(keys, e.Key)
		}
	}
	return sortedKeys(keys)
}

// Hosts returns the name servers.
func (es Entries) Hosts() (hosts []dnsname.Name) {
	for _, e := range es {
		if e.Kind == KindNS {
			hosts = append(hosts, e.Host)
		}
	}
	return sorted(hosts)
}

// Plan is what the group has agreed to publish. The zero value is no plan.
type Plan struct {
	// Epoch counts the transitions.
	Epoch uint64 `json:"epoch"`
	// Members are the agents whose votes the next transition needs.
	Members []dnsname.Name `json:"members,omitempty"`
	Entries Entries        `json:"entries,omitempty"`
	// NSByAgents is NSMgmt=AGENT. Otherwise the name servers are advice to the owner.
	NSByAgents bool `json:"ns_by_agents,omitzero"`
	// CDS and CSYNC say that the parent is being asked for a change.
	CDS   bool `json:"cds,omitzero"`
	CSYNC bool `json:"csync,omitzero"`
}

func (p Plan) has(member dnsname.Name) bool { return slices.Contains(p.Members, member) }

func (p Plan) equal(other Plan) bool {
	return p.Epoch == other.Epoch && p.NSByAgents == other.NSByAgents && p.CDS == other.CDS && p.CSYNC == other.CSYNC &&
		slices.Equal(p.Members, other.Members) && slices.Equal(p.Entries, other.Entries)
}

func (p Plan) String() string {
	text := fmt.Sprintf("keys [%s], DS [%s], NS [%s]", tags(p.Entries.keys(KindKey)), tags(p.Entries.keys(KindDS)), joined(p.Entries.Hosts()))
	if p.CDS {
		text += ", CDS"
	}
	if p.CSYNC {
		text += ", CSYNC"
	}
	return text
}

// Digest names a plan or a roster: 32 octets of SHA-256 in hexadecimal.
type Digest string

func digestOf(data []byte) Digest {
	sum := sha256.Sum256(data)
	return Digest(hex.EncodeToString(sum[:]))
}

// Digest returns the name by which agents vote for the plan.
func (p Plan) Digest() Digest {
	data := binary.BigEndian.AppendUint64(make([]byte, 0, 1024), p.Epoch)
	data = append(data, octet(p.NSByAgents), octet(p.CDS), octet(p.CSYNC), byte(len(p.Members)))
	for _, member := range p.Members {
		data = member.AppendWire(data)
	}
	for _, e := range p.Entries {
		data = e.Origin.AppendWire(append(data, e.Kind[0]))
		if e.Kind == KindNS {
			data = e.Host.AppendWire(data)
		} else {
			rdata := e.Key.Rdata()
			data = append(binary.BigEndian.AppendUint16(data, uint16(len(rdata))), rdata...)
		}
	}
	return digestOf(data)
}

func octet(flag bool) byte {
	if flag {
		return 1
	}
	return 0
}

func sorted[T cmp.Ordered](items []T) []T {
	slices.Sort(items)
	return slices.Compact(items)
}

func sortedKeys(keys []dnskey.Public) []dnskey.Public {
	slices.SortFunc(keys, compareKeys)
	return slices.Compact(keys)
}

// missing returns the items that set lacks.
func missing[T comparable](items, set []T) (lacking []T) {
	for _, item := range items {
		if !slices.Contains(set, item) {
			lacking = append(lacking, item)
		}
	}
	return lacking
}

func sameSet[T comparable](a, b []T) bool { return missing(a, b) == nil && missing(b, a) == nil }

func algorithmsOf(keys []dnskey.Public) (algorithms []dnskey.Algorithm) {
	for _, key := range keys {
		algorithms = append(algorithms, key.Algorithm)
	}
	return sorted(algorithms)
}

func hasAlgorithm(keys []dnskey.Public, algorithm dnskey.Algorithm) bool {
	return slices.ContainsFunc(keys, func(key dnskey.Public) bool { return key.Algorithm == algorithm })
}
