// Package discover finds what a parent offers a child: the DSYNC records of RFC
// 9859 section 4.1, and the SVCB, KEY and addresses of their targets. Nothing
// bogus is ever returned, and a lookup that fails is an error, never "no offer".
package discover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// The bounds on what a parent can make a child look up and try.
const (
	maxEndpoints = 16
	maxAddresses = 8
	maxKeys      = 8
)

// Resolver is the part of a *resolver.Resolver that discovery needs.
type Resolver interface {
	Lookup(ctx context.Context, name dnsname.Name, qtype uint16, opts resolver.Options) (resolver.Answer, error)
	Addresses(ctx context.Context, host dnsname.Name, opts resolver.Options) ([]netip.Addr, validate.State, error)
}

// Options tune a discovery.
type Options struct {
	// SignedOnly passes over DSYNC, SVCB and KEY records that are not secure.
	SignedOnly bool
	Freshness  resolver.Freshness
}

// Endpoint is one DSYNC record, with what its target publishes.
type Endpoint struct {
	Type   uint16       `json:"type"`
	Scheme rr.Scheme    `json:"scheme"`
	Port   uint16       `json:"port"`
	Target dnsname.Name `json:"target"`
	Details
}

// Details are the records at a target.
type Details struct {
	Addresses []netip.Addr `json:"addresses,omitempty"`
	// Bootstrap is nil if the target does not say which methods it has.
	Bootstrap []string `json:"bootstrap,omitempty"`
	// Interval is a scanner's, in seconds, or zero.
	Interval uint32 `json:"interval,omitempty"`
	// Keys are those with which an UPDATE target signs its replies.
	Keys []dnskey.Public `json:"keys,omitempty"`
	// Fault says why the target cannot be used at present.
	Fault string `json:"fault,omitempty"`
}

// Absent reports whether the record says that there is no such service
// (draft-berra-dnsop-announce-scanner section 3.2).
func (e Endpoint) Absent() bool { return e.Target == dnsname.Root }

func (e Endpoint) String() string {
	return fmt.Sprintf("%s %s %d %s", dns.Type(e.Type), e.Scheme, e.Port, e.Target)
}

// Offer is all that a parent announces to one child.
type Offer struct {
	// Asked lists the names that were looked up. Any endpoints are at the last.
	Asked []dnsname.Name `json:"asked"`
	State validate.State `json:"state"`
	// Ignored is set if there are records, but unsigned ones are not to be used.
	Ignored   bool       `json:"ignored,omitempty"`
	Endpoints []Endpoint `json:"endpoints"`
}

// For returns the endpoint of a scheme for one of some types, or else for ANY.
// It may be one that is Absent.
func (o Offer) For(scheme rr.Scheme, types ...uint16) (Endpoint, bool) {
	for _, rrtype := range append(slices.Clip(types), dns.TypeANY) {
		for _, endpoint := range o.Endpoints {
			if endpoint.Scheme == scheme && endpoint.Type == rrtype {
				return endpoint, true
			}
		}
	}
	return Endpoint{}, false
}

// Find looks up what child's parent offers. Without any DSYNC record the Offer has no endpoints.
func Find(ctx context.Context, r Resolver, child dnsname.Name, opts Options) (Offer, error) {
	offer := Offer{Endpoints: []Endpoint{}}
	if child == dnsname.Root {
		return offer, errors.New("the root has no parent")
	}
	for at, more := (place{parent: child.Parent()}), true; more; {
		var denier *dnsname.Name
		if name, err := at.name(child); err == nil { // a name that is too long does not exist
			offer.Asked = append(offer.Asked, name)
			answer, err := r.Lookup(ctx, name, rr.TypeDSYNC, resolver.Options{Freshness: opts.Freshness})
			if err != nil {
				return offer, fmt.Errorf("looking up %s DSYNC: %w", name, err)
			}
			if offer.State = answer.State; len(answer.Records) > 0 {
				if offer.Ignored = !opts.admits(answer); !offer.Ignored {
					offer.Endpoints = describe(ctx, r, usable(answer.Records), opts)
				}
				return offer, nil
			}
			if len(answer.Aliases) == 0 {
				denier = &answer.Zone
			}
		}
		at, more = at.next(denier)
	}
	return offer, nil
}

func (o Options) admits(answer resolver.Answer) bool {
	return !o.SignedOnly || answer.State == validate.Secure
}

// place is where the _dsync label goes: just before parent, and if bare with no labels in front.
type place struct {
	parent dnsname.Name
	bare   bool
}

func (p place) name(child dnsname.Name) (dnsname.Name, error) {
	name, err := p.parent.Child("_dsync")
	if err != nil || p.bare {
		return name, err
	}
	return child.Move(p.parent, name)
}

// next is step 3 of section 4.1, given the zone of the negative answer if that is known.
func (p place) next(denier *dnsname.Name) (place, bool) {
	if denier != nil && p.parent.Below(*denier) {
		return place{parent: *denier}, true
	}
	return place{parent: p.parent, bare: true}, !p.bare
}

// usable drops what RFC 9859 section 2.1 says to ignore. A scanner is not
// contacted, so it needs no port, and the root as its target means something.
func usable(records []dns.RR) []Endpoint {
	endpoints := []Endpoint{}
	for _, record := range records {
		d, ok := rr.AsDSYNC(record)
		if !ok {
			continue
		}
		target, err := dnsname.Parse(d.Target)
		contacted := (d.Scheme == rr.SchemeNotify || d.Scheme == rr.SchemeUpdate) && d.Port != 0 && target != dnsname.Root
		if err == nil && (contacted || d.Scheme == rr.SchemeScanner) {
			endpoints = append(endpoints, Endpoint{Type: d.Type, Scheme: d.Scheme, Port: d.Port, Target: target})
		}
	}
	slices.SortFunc(endpoints, func(a, b Endpoint) int {
		return cmp.Or(cmp.Compare(a.Scheme, b.Scheme), cmp.Compare(a.Type, b.Type), cmp.Compare(a.Target, b.Target), cmp.Compare(a.Port, b.Port))
	})
	return endpoints[:min(len(endpoints), maxEndpoints)]
}

func describe(ctx context.Context, r Resolver, endpoints []Endpoint, opts Options) []Endpoint {
	for i := range endpoints {
		e := &endpoints[i]
		if i > 0 && endpoints[i-1].Scheme == e.Scheme && endpoints[i-1].Target == e.Target {
			e.Details = endpoints[i-1].Details
		} else if !e.Absent() {
			if err := e.lookUp(ctx, r, opts); err != nil {
				e.Details = Details{Fault: err.Error()}
			}
		}
	}
	return endpoints
}

// lookUp fills in the details. A KEY that cannot be had is a fault, or whoever
// can drop a packet could have replies go unverified.
func (e *Endpoint) lookUp(ctx context.Context, r Resolver, opts Options) error {
	lookup := resolver.Options{Freshness: opts.Freshness}
	get := func(qtype uint16) (resolver.Answer, error) {
		answer, err := r.Lookup(ctx, e.Target, qtype, lookup)
		if err != nil {
			return answer, fmt.Errorf("looking up %s %s: %w", e.Target, dns.Type(qtype), err)
		}
		if !opts.admits(answer) {
			answer = resolver.Answer{}
		}
		return answer, nil
	}
	services, err := get(dns.TypeSVCB)
	if err != nil {
		return err
	}
	for _, record := range services.Records {
		if svcb, ok := record.(*dns.SVCB); ok {
			if methods, listed := rr.ReadBootstrap(svcb); listed && e.Bootstrap == nil {
				e.Bootstrap = append([]string{}, methods...)
			}
			seconds, _ := rr.ReadInterval(svcb)
			e.Interval = max(e.Interval, seconds)
		}
	}
	if e.Scheme == rr.SchemeScanner {
		return nil
	}
	if e.Addresses, _, err = r.Addresses(ctx, e.Target, lookup); err != nil {
		return err
	}
	if e.Addresses = e.Addresses[:min(len(e.Addresses), maxAddresses)]; e.Scheme != rr.SchemeUpdate {
		return nil
	}
	keys, err := get(dns.TypeKEY)
	for _, rdata := range keys.Rdata {
		if key, err := dnskey.ParsePublic(rdata); err == nil && key.Check() == nil && len(e.Keys) < maxKeys {
			e.Keys = append(e.Keys, key)
		}
	}
	return err
}
