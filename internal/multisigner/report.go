package multisigner

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// The limits on what others can make an agent hold or wait for.
const (
	MaxProviders = 16
	// MaxHosts and MaxKeys are for one provider's offer.
	MaxHosts = 13
	MaxKeys  = 8

	maxEntries = 512
	maxDigests = 16
	// maxCount bounds epochs and rounds. It is the same for all, or a joiner would refuse what the others accept.
	maxCount = 1 << 53
	// maxTTL is the longest that resolvers keep anything (RFC 8767 section 4).
	maxTTL = 7 * 24 * 3600
)

// Offer is what a provider brings to the group. It is always whole.
type Offer struct {
	// Keys sign its data, or are about to, or did so a short while ago.
	Keys []dnskey.Public `json:"keys,omitempty"`
	// DS lists the keys that the parent should name.
	DS    []dnskey.Public `json:"ds,omitempty"`
	Hosts []dnsname.Name  `json:"hosts,omitempty"`
	// Algorithms are those that sign every RRset of its zone.
	Algorithms []int `json:"algorithms,omitempty"`
	// DataTTL is the highest TTL in its zone.
	DataTTL uint32 `json:"data_ttl"`
	// NoCDNSKEY asks all to publish CDS alone, for a strict parent wants the same types from each.
	NoCDNSKEY bool `json:"no_cdnskey,omitzero"`
}

func (o Offer) equal(other Offer) bool {
	return slices.Equal(o.Keys, other.Keys) && slices.Equal(o.DS, other.DS) && slices.Equal(o.Hosts, other.Hosts) &&
		slices.Equal(o.Algorithms, other.Algorithms) && o.DataTTL == other.DataTTL && o.NoCDNSKEY == other.NoCDNSKEY
}

// Report is all that one agent tells the others about one zone. The latest
// makes every earlier one needless.
type Report struct {
	// Seq rises with each report.
	Seq    uint64 `json:"seq"`
	Roster Digest `json:"roster"`
	Offer  Offer  `json:"offer"`
	Plan   Plan   `json:"plan"`
	// Ready lists the next plans that the sender's observations allow.
	Ready []Digest `json:"ready,omitempty"`
	// Vote is the one of them that it has chosen. It has at most one in a Round.
	Vote  Digest `json:"vote,omitempty"`
	Round uint64 `json:"round"`
	// Lost asks for a new plan, because the sender cannot follow the present one.
	Lost bool `json:"lost,omitzero"`
	// Needs lists the agents that it has no report from.
	Needs []dnsname.Name `json:"needs,omitempty"`
}

// Reports holds the latest of each peer.
type Reports map[dnsname.Name]Report

// MarshalJSON writes the names as text. By itself encoding/json would write their
// inner form, since they are strings, and yet read them back as text.
func (r Reports) MarshalJSON() ([]byte, error) {
	byText := make(map[string]Report, len(r))
	for from, report := range r {
		byText[from.String()] = report
	}
	return json.Marshal(byText)
}

func (r Report) saysTheSame(other Report) bool {
	return r.Roster == other.Roster && r.Vote == other.Vote && r.Round == other.Round && r.Lost == other.Lost &&
		slices.Equal(r.Ready, other.Ready) && slices.Equal(r.Needs, other.Needs) && r.Offer.equal(other.Offer) && r.Plan.equal(other.Plan)
}

func (r Report) check() error {
	offer, plan := r.Offer, r.Plan
	switch {
	case len(offer.Keys) > MaxKeys || len(offer.DS) > MaxKeys || len(offer.Algorithms) > MaxKeys || len(offer.Hosts) > MaxHosts:
		return fmt.Errorf("it offers more than %d keys or %d name servers", MaxKeys, MaxHosts)
	case len(plan.Members) > MaxProviders || len(r.Needs) > MaxProviders:
		return fmt.Errorf("it lists more than %d providers", MaxProviders)
	case len(plan.Entries) > maxEntries || len(r.Ready) > maxDigests:
		return fmt.Errorf("its plan has more than %d entries, or it is ready for more than %d plans", maxEntries, maxDigests)
	case plan.Epoch > maxCount || r.Round > maxCount:
		return errors.New("its epoch or round is absurdly high")
	case slices.Contains(offer.Hosts, dnsname.Root):
		return errors.New("it offers the root as a name server")
	}
	for _, key := range slices.Concat(offer.Keys, offer.DS) {
		if err := key.Check(); err != nil && !errors.Is(err, dnskey.ErrUnsupported) {
			return fmt.Errorf("its key %d: %w", key.Tag(), err)
		}
		if key.Flags&dns.ZONE == 0 || key.Algorithm == 0 {
			return fmt.Errorf("its key %d is no zone key", key.Tag())
		}
	}
	for _, e := range plan.Entries {
		isKey := e.Kind == KindKey || e.Kind == KindDS
		if !isKey && e.Kind != KindNS || isKey == (e.Key == dnskey.Public{}) || isKey != (e.Host == dnsname.Root) {
			return errors.New("its plan has a malformed entry")
		}
	}
	return nil
}

// Hear takes an authenticated report, and returns whether it was news. One that
// is late or repeated changes nothing.
func (s State) Hear(roster Roster, self, from dnsname.Name, report Report) (next State, news bool, err error) {
	if from == self || !roster.names(from) || !roster.names(self) {
		return s, false, fmt.Errorf("the zone's HSYNC records do not make %s a peer", from)
	}
	if report.Seq <= s.Heard[from].Seq {
		return s, false, nil
	}
	if err := report.check(); err != nil {
		return s, false, fmt.Errorf("the report of %s is refused: %w", from, err)
	}
	heard := map[dnsname.Name]Report{}
	maps.Copy(heard, s.Heard)
	s.Heard, heard[from] = heard, report
	if slices.Contains(report.Needs, self) && s.Report.Seq > 0 {
		s.Report.Seq++ // which has it sent again
	}
	return s, true, nil
}
