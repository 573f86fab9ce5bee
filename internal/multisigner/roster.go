package multisigner

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// Provider is one HSYNC record.
type Provider struct {
	Identity  dnsname.Name
	On, Signs bool
}

// Roster is an HSYNC RRset.
type Roster struct {
	// Providers are in canonical order.
	Providers  []Provider
	NSByAgents bool
	// Fault is why the RRset cannot be acted on. Providers then holds just the names.
	Fault error
}

// ReadRoster reads the RDATA of an HSYNC RRset.
func ReadRoster(records []wire.Rdata) Roster {
	var r Roster
	fault := func(err error) { r.Fault = cmp.Or(r.Fault, err) }
	for _, rdata := range records {
		var h rr.HSYNC
		_, err := h.Unpack([]byte(rdata))
		identity, unreadable := dnsname.Parse(h.Identity)
		if err = cmp.Or(err, unreadable); err != nil || identity == dnsname.Root {
			fault(errors.New("an HSYNC record has no usable identity"))
			continue
		}
		if err := h.Validate(); err != nil {
			fault(fmt.Errorf("the HSYNC record of %s: %w", identity, err))
		}
		provider, byAgents := Provider{identity, h.State == rr.HSYNCOn, h.Sign == rr.HSYNCSignYes}, h.NSMgmt == rr.HSYNCAgent
		if len(r.Providers) > 0 && byAgents != r.NSByAgents {
			fault(errors.New("the HSYNC records disagree on NSMgmt"))
		}
		if earlier, named := r.Find(identity); !named {
			r.Providers, r.NSByAgents = append(r.Providers, provider), byAgents
		} else if earlier != provider {
			fault(fmt.Errorf("%s has two HSYNC records that disagree", identity))
		}
	}
	slices.SortFunc(r.Providers, func(a, b Provider) int { return cmp.Compare(a.Identity, b.Identity) })
	if len(r.Providers) > MaxProviders {
		fault(fmt.Errorf("the HSYNC RRset names more than %d providers", MaxProviders))
	}
	if len(records) > 0 && !slices.ContainsFunc(r.Providers, func(p Provider) bool { return p.On && p.Signs }) {
		fault(errors.New("no HSYNC record has both State ON and Sign YES, so nobody would sign the zone"))
	}
	return r
}

// Find returns a provider's record.
func (r Roster) Find(identity dnsname.Name) (Provider, bool) {
	for _, p := range r.Providers {
		if p.Identity == identity {
			return p, true
		}
	}
	return Provider{}, false
}

func (r Roster) names(identity dnsname.Name) bool {
	_, named := r.Find(identity)
	return named
}

// Among returns those of some identities that the roster names.
func (r Roster) Among(identities []dnsname.Name) []dnsname.Name {
	return slices.DeleteFunc(slices.Clone(identities), func(identity dnsname.Name) bool { return !r.names(identity) })
}

// Digest tells whether two agents see the same RRset.
func (r Roster) Digest() Digest {
	data := []byte{octet(r.NSByAgents)}
	for _, p := range r.Providers {
		data = p.Identity.AppendWire(append(data, octet(p.On), octet(p.Signs)))
	}
	return digestOf(data)
}

// Leader elects one of the voters: a signer that stays before any other, and
// Among those the one with the lowest hash, which spreads zones over agents.
// Nobody's health has a say. Each step needs every voter anyway, so another
// leader could do no more, and a lost heartbeat changes nothing.
func (r Roster) Leader(zone dnsname.Name, voters []dnsname.Name) (leader dnsname.Name) {
	var best Digest
	for _, voter := range voters {
		rank := "1" + digestOf(voter.AppendWire(zone.AppendWire(nil)))
		if p, _ := r.Find(voter); p.On && p.Signs {
			rank = "0" + rank[1:]
		}
		if best == "" || rank < best {
			best, leader = rank, voter
		}
	}
	return leader
}
