package childsync

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// DSPolicy is the parent's part in a DS set.
type DSPolicy struct {
	// Digest is the digest type of the records that the parent computes.
	Digest uint8
	// TTL is that of a set that changes. Zero keeps the TTL of the present set,
	// and gives FirstTTL to a child's first.
	TTL, FirstTTL uint32
	Delete        bool
}

// KeyMark is the newest CDS or CDNSKEY set that has been in effect.
type KeyMark struct {
	Inception time.Time `json:"inception"`
	// Sets has the sets that were signed at that time, the newest last. Some
	// signers use one inception for a week, so the time alone cannot order them.
	Sets []string `json:"sets"`
}

const maxMarkedSets = 16

func (m KeyMark) after(inception time.Time, set string) KeyMark {
	switch {
	case inception.After(m.Inception):
		return KeyMark{inception, []string{set}}
	case inception.Equal(m.Inception) && !slices.Contains(m.Sets, set):
		m.Sets = append(slices.Clone(m.Sets[max(0, len(m.Sets)+1-maxMarkedSets):]), set)
	}
	return m
}

func (m KeyMark) outdates(inception time.Time, set string) bool {
	at := slices.Index(m.Sets, set)
	return inception.Before(m.Inception) || inception.Equal(m.Inception) && at >= 0 && at < len(m.Sets)-1
}

// DecideDS judges the CDS and CDNSKEY records of at least one server. The mark
// that it returns is the one to keep once the verdict is in effect.
//
// For a child that has no DS, a Change says only that the set would work. It
// still has to be authenticated, by Signals or by a Wait.
func DecideDS(present delegation.Delegation, views []KeyView, mark KeyMark, policy DSPolicy, now time.Time) (Verdict, KeyMark) {
	verdict, next := decideDS(present, views, mark, policy, now)
	if verdict.Finding != Change && verdict.Finding != Unchanged {
		next = mark
	}
	return verdict, next
}

func decideDS(present delegation.Delegation, views []KeyView, mark KeyMark, policy DSPolicy, now time.Time) (Verdict, KeyMark) {
	held := slices.Collect(present.DS().All())
	var proof signing
	for _, view := range views {
		fault := wellFormed(view)
		if fault == nil && len(held) > 0 {
			fault = proof.add(view, held, now)
		}
		if fault != nil {
			return *fault, mark
		}
	}
	for _, view := range views[1:] {
		if first := views[0]; view.cds.Empty() != first.cds.Empty() || view.cdnskey.Empty() != first.cdnskey.Empty() {
			return *inconsistent("%s has %s, but %s has %s", first.Server, first.types(), view.Server, view.types()), mark
		}
	}
	if views[0].empty() {
		return unchanged("the child publishes no CDS or CDNSKEY"), mark
	}
	records, fault := request(present, views, policy.Digest)
	if fault != nil {
		return *fault, mark
	}
	wanted := zone.NewRRset(zone.Of(dns.TypeDS), cmp.Or(policy.TTL, present.DS().TTL, policy.FirstTTL), records...)
	var parts []string
	for ds := range wanted.All() {
		parts = append(parts, string(ds))
	}
	set := Fingerprint(parts...)
	if wanted.SameRecords(present.DS()) {
		if len(held) > 0 && proof.unauthorised == nil {
			mark = mark.after(proof.inception, set)
		}
		return unchanged("the DS set is what the child asks for"), mark
	}

	if fault := cmp.Or(proof.unauthorised, permitted(present, wanted, policy)); fault != nil {
		return *fault, mark
	}
	for _, view := range views {
		fault := continues(view, records, now)
		if fault == nil && len(held) == 0 {
			fault = proof.add(view, records, now)
		}
		if fault != nil {
			return *fault, mark
		}
	}
	if mark.outdates(proof.inception, set) {
		return *refuse(dns.ExtendedErrorCodeStaleAnswer, "the set was signed at %s, and is not newer than one that has been in effect, of %s; "+
			"if it is meant, sign it again", display.Time(proof.inception), display.Time(mark.Inception)), mark
	}
	reason := fmt.Sprintf("%s signed by key %d at %s", views[0].types(), proof.tag, display.Time(proof.inception))
	if len(held) > 0 {
		reason += ", which the DS set names"
	}
	return Verdict{Finding: Change, Reason: reason, After: present.With(present.Child(), wanted)}, mark.after(proof.inception, set)
}

func (v KeyView) types() string {
	switch {
	case v.empty():
		return "neither CDS nor CDNSKEY"
	case v.cds.Empty():
		return "CDNSKEY"
	case v.cdnskey.Empty():
		return "CDS"
	}
	return "CDS and CDNSKEY"
}

// signing is how the sets of some servers are signed.
type signing struct {
	// inception is the newest, and tag is that signature's key. Where all servers
	// have one set, that is when the child last vouched for it.
	inception time.Time
	tag       uint16
	// unauthorised is set if a valid set has no signature by a key that the DS set names.
	unauthorised *Verdict
}

// add validates a server's answers against a DS set.
func (s *signing) add(view KeyView, ds []wire.Rdata, now time.Time) *Verdict {
	v := validate.New(now, validate.Limits{})
	keys, err := v.Keys(view.dnskeys, ds)
	if errors.Is(err, validate.ErrNoUsableDS) {
		return refuse(dns.ExtendedErrorCodeUnsupportedDNSKEYAlgorithm, "the child cannot be authenticated: %v", err)
	} else if err != nil {
		return bogus(view.Server, err)
	}
	for _, set := range []answered{view.cds, view.cdnskey} {
		if set.Empty() {
			if _, err := secure(v, keys, set.Name, set.Type, set.reply); err != nil {
				return bogus(view.Server, err)
			}
			continue
		}
		signatures, err := v.Signatures(keys, set.RRset)
		if err != nil {
			return bogus(view.Server, err)
		}
		byEntry := slices.DeleteFunc(slices.Clone(signatures), func(signature validate.Signature) bool {
			return !slices.ContainsFunc(validate.UsableDS(ds), func(record wire.Rdata) bool {
				digest, err := signature.Key.DS(set.Name, record[3])
				return err == nil && digest == record
			})
		})
		if len(byEntry) > 0 {
			signatures = byEntry
		} else if s.unauthorised == nil {
			s.unauthorised = refuse(dns.ExtendedErrorCodeDNSBogus, "at %s the %s set is signed by key %d, but by no key that the present DS set names; "+
				"a ZSK's signature is not enough (RFC 7344 section 4.1)", view.Server, dns.Type(set.Type), signatures[0].Key.Tag())
		}
		for _, signature := range signatures {
			if signature.Inception.After(s.inception) {
				s.inception, s.tag = signature.Inception, signature.Key.Tag()
			}
		}
	}
	return nil
}

func permitted(present delegation.Delegation, wanted zone.RRset, policy DSPolicy) *Verdict {
	if wanted.Empty() && !policy.Delete {
		return prohibit("this parent does not remove a DS set on a delete signal; ask its operator")
	}
	for ds := range wanted.All() {
		if err := delegation.CheckDS(ds); err != nil && !present.DS().Contains(ds) {
			return prohibit("the DS for %s is not taken: %v", nameOf(ds), err)
		}
	}
	return nil
}

// continues refuses a DS set under which some validator would find a server's
// keys bogus. One may know a single algorithm, or go by a single digest type.
func continues(view KeyView, ds []wire.Rdata, now time.Time) *Verdict {
	for _, digestType := range []uint8{dns.SHA256, dns.SHA384} {
		some := slices.DeleteFunc(slices.Clone(ds), func(record wire.Rdata) bool { return record[3] != digestType })
		if len(some) == 0 {
			continue
		}
		coverage, err := validate.New(now, validate.Limits{}).Coverage(view.dnskeys, some)
		if err != nil {
			return bogus(view.Server, err)
		}
		if len(coverage.Uncovered) > 0 {
			return refuse(dns.ExtendedErrorCodeDNSKEYMissing, "the new DS set would break the delegation: at %s the DNSKEY set is signed by none of "+
				"the keys that it names with algorithm %d and digest type %d", view.Server, uint8(coverage.Uncovered[0]), digestType)
		}
	}
	return nil
}
