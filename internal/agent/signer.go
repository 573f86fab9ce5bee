package agent

import (
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// version is the signer's output at one moment.
type version struct {
	zone *zone.Snapshot
	// signing is nil for the copy of an outside signer's zone.
	signing *live.SigningStatus
	ready   bool
}

func (z *Zone) version() version {
	signing, _ := z.signed.Signing()
	return version{z.signed.Snapshot(), signing, z.signed.Ready()}
}

// reading is what an agent takes from a version.
type reading struct {
	hsync  zone.RRset
	roster multisigner.Roster
	signer multisigner.Signer
	// apex holds the RRsets that the combiner has a part in.
	apex zone.Node
}

func read(v version, memory multisigner.Memory, self dnsname.Name) (reading, multisigner.Memory) {
	apex := v.zone.Apex()
	r := reading{hsync: apex.Set(rr.TypeHSYNC)}
	r.roster = multisigner.ReadRoster(slices.Collect(r.hsync.All()))
	if _, named := r.roster.Find(self); !named {
		return r, memory
	}
	r.apex = apex.Keep(func(set zone.RRset) bool { return slices.Contains(combinedTypes, set.Type) })
	if v.signing != nil {
		r.signer = ownSigner(v.signing)
	} else {
		r.signer, memory = outsideSigner(v.zone, memory)
	}
	r.signer.NS = slices.Collect(apex.Set(dns.TypeNS).Hosts())
	return r, memory
}

func (r reading) same(other reading) bool {
	return r.hsync == other.hsync && r.apex == other.apex && r.signer.DataTTL == other.signer.DataTTL &&
		slices.Equal(r.signer.Keys, other.signer.Keys) && slices.Equal(r.signer.Algorithms, other.signer.Algorithms)
}

// ownSigner describes livezone, which says what each key is for.
func ownSigner(status *live.SigningStatus) multisigner.Signer {
	s := multisigner.Signer{DataTTL: status.MaxTTL}
	for _, key := range status.Keys {
		if key.Published && key.Role != rollover.ADT {
			s.Keys = append(s.Keys, multisigner.OwnKey{
				Public: key.DNSKEY, SignsKeys: key.SignsKeys, SignsData: key.SignsData, Shared: key.Role != rollover.KSK, ForParent: key.ForParent,
			})
		}
		begun := slices.ContainsFunc(status.Waits, func(wait rollover.Wait) bool {
			return wait.Stage == rollover.Presign && wait.Hold == rollover.HoldSigning && slices.Contains(wait.In, key.Tag)
		})
		if key.SignsData && !begun {
			s.Algorithms = append(s.Algorithms, key.DNSKEY.Algorithm)
		}
	}
	slices.Sort(s.Algorithms)
	s.Algorithms = slices.Compact(s.Algorithms)
	return s
}

// keyID is all that a signature says of its key.
type keyID struct {
	tag       uint16
	algorithm dnskey.Algorithm
}

func signersOf(signatures zone.RRset) (ids []keyID) {
	for rdata := range signatures.All() {
		if header, _, err := wire.ParseSig(rdata); err == nil {
			ids = append(ids, keyID{header.KeyTag, dnskey.Algorithm(header.Algorithm)})
		}
	}
	return ids
}

// outsideSigner describes any signer, from the signatures in its zone.
func outsideSigner(signed *zone.Snapshot, memory multisigner.Memory) (s multisigner.Signer, _ multisigner.Memory) {
	var signsKeys []keyID
	rrsets, signsData, byAlgorithm := 0, map[keyID]bool{}, map[dnskey.Algorithm]int{}
	for node := range signed.Nodes() {
		for set := range node.Sets() {
			if set.Type != dns.TypeRRSIG {
				continue
			}
			ids := signersOf(set)
			s.DataTTL = max(s.DataTTL, set.TTL, node.Set(set.Covers).TTL)
			switch atApex := node.Name() == signed.Origin(); {
			case atApex && set.Covers == dns.TypeDNSKEY:
				signsKeys = ids
			case atApex && (set.Covers == dns.TypeCDS || set.Covers == dns.TypeCDNSKEY):
			default:
				rrsets++
				for i, id := range ids {
					signsData[id] = true
					if i == 0 || ids[i-1].algorithm != id.algorithm { // canonical order keeps an algorithm's together
						byAlgorithm[id.algorithm]++
					}
				}
			}
		}
	}
	algorithms := slices.Sorted(maps.Keys(byAlgorithm))
	for _, algorithm := range algorithms {
		if byAlgorithm[algorithm] == rrsets {
			s.Algorithms = append(s.Algorithms, algorithm)
		}
	}
	apex := multisigner.Apex{Keys: keysOf(slices.Collect(signed.Apex().Set(dns.TypeDNSKEY).All())), Algorithms: algorithms}
	for _, key := range apex.Keys {
		id := keyID{key.Tag(), key.Algorithm}
		// Another's key may have the tag of one that signs.
		if slices.Contains(memory.Foreign, key) && slices.ContainsFunc(apex.Keys, func(other dnskey.Public) bool {
			return other != key && id == keyID{other.Tag(), other.Algorithm}
		}) {
			continue
		}
		if slices.Contains(signsKeys, id) {
			apex.KeySigners = append(apex.KeySigners, key)
		}
		if signsData[id] {
			apex.DataSigners = append(apex.DataSigners, key)
		}
	}
	s.Keys, memory = memory.OwnKeys(apex)
	return s, memory
}

func keysOf(records []wire.Rdata) (keys []dnskey.Public) {
	for _, rdata := range records {
		if key, err := dnskey.ParsePublic(rdata); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// contributionTTL is short, for the records follow each rollover.
const contributionTTL = 300

// contribution returns the provider's own records (section 11.2).
func (r reading) contribution(origin dnsname.Name, config Config) []zone.RRset {
	self, named := r.roster.Find(config.Identity)
	if !named {
		return nil
	}
	var keys, forParent []dnskey.Public
	for _, key := range r.signer.Keys {
		if self.Signs {
			keys = append(keys, key.Public)
		}
		if self.Signs && key.ForParent {
			forParent = append(forParent, key.Public)
		}
	}
	sets := []zone.RRset{keySet(dns.TypeDNSKEY, contributionTTL, keys), cdsSet(origin, contributionTTL, forParent), nsSet(contributionTTL, config.Hosts)}
	return slices.DeleteFunc(sets, zone.RRset.Empty)
}
