package multisigner

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
)

// maxForeign is how many keys of others are remembered. A key stays in the
// signer's zone for a while after the combiner has dropped it.
const maxForeign = 2 * MaxProviders * MaxKeys

// Memory lets an agent tell its own keys from a zone alone.
type Memory struct {
	// Foreign lists the keys that it has given its combiner, the latest last.
	Foreign []dnskey.Public `json:"foreign,omitempty"`
	// Algorithm is the signer's, as of when it last had just one.
	Algorithm dnskey.Algorithm `json:"algorithm,omitzero"`
}

func (m Memory) told(keys []dnskey.Public) Memory {
	if missing(keys, m.Foreign) != nil {
		all := append(missing(m.Foreign, keys), keys...)
		m.Foreign = all[max(len(all)-maxForeign, 0):]
	}
	return m
}

// OwnKeys finds the keys of a signer that shows nothing but its zone. In apex,
// DataSigners and Algorithms are those that sign any data.
func (m Memory) OwnKeys(apex Apex) ([]OwnKey, Memory) {
	var own []OwnKey
	for _, key := range apex.Keys {
		k := OwnKey{Public: key, SignsKeys: slices.Contains(apex.KeySigners, key), SignsData: slices.Contains(apex.DataSigners, key)}
		if key.Flags&dns.ZONE != 0 && key.Flags&dns.REVOKE == 0 && (k.SignsKeys || k.SignsData || !slices.Contains(m.Foreign, key)) {
			own = append(own, k)
		}
	}
	isEntry := func(k OwnKey) bool { return k.Flags&dns.SEP != 0 }
	hasEntry := slices.ContainsFunc(own, func(k OwnKey) bool { return isEntry(k) && k.SignsKeys })
	combined := slices.ContainsFunc(own, func(k OwnKey) bool { return isEntry(k) && k.SignsData })
	algorithms := algorithmsOf(slices.Clone(apex.KeySigners))
	if len(algorithms) == 1 && missing(apex.Algorithms, algorithms) == nil {
		m.Algorithm = algorithms[0]
	}
	for i, k := range own {
		own[i].Shared = !isEntry(k) || combined
		// An old algorithm's DS must be gone before its keys are, and the signer will not say so.
		outgoing := len(algorithms) > 1 && k.Algorithm == m.Algorithm
		own[i].ForParent = k.SignsKeys && (isEntry(k) || !hasEntry) && !outgoing
	}
	return own, m
}
