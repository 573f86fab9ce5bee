// Package announce builds the records by which a parent says how its children
// can reach it: DSYNC (RFC 9859 section 3) and, at each target, the SVCB, KEY and
// address records of draft-berra-dnsop-announce-scanner and
// draft-ietf-dnsop-delegation-mgmt-via-ddns.
package announce

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// Label is the label that DSYNC records stand under.
const Label = "_dsync"

// Endpoints is a DSYNC RRset: at most one record for each type and scheme.
type Endpoints []rr.DSYNC

// With returns the set with one more record.
func (e Endpoints) With(next rr.DSYNC) (Endpoints, error) {
	for _, held := range e {
		if held == next {
			return e, nil
		}
		if held.Type == next.Type && held.Scheme == next.Scheme {
			return e, fmt.Errorf("%s and %s: there can be only one record for a type and scheme (RFC 9859 section 3)", &held, &next)
		}
	}
	return append(slices.Clip(e), next), nil
}

// ParseEndpoint reads TYPE SCHEME PORT TARGET. The target is a full name, with
// or without its last dot.
func ParseEndpoint(fields []string) (rr.DSYNC, error) {
	parsed, err := rr.ParseDSYNC(strings.Join(fields, " "), ".")
	if err != nil {
		return rr.DSYNC{}, err
	}
	endpoint := *parsed
	endpoint.Target = dns.CanonicalName(endpoint.Target)
	contacted := endpoint.Scheme == rr.SchemeNotify || endpoint.Scheme == rr.SchemeUpdate
	scanned := endpoint.Type == dns.TypeCDS || endpoint.Type == dns.TypeCSYNC
	switch {
	case endpoint.Scheme == 0:
		err = errors.New("children ignore scheme 0")
	case contacted && (endpoint.Port == 0 || endpoint.Target == "."):
		err = fmt.Errorf("the scheme %s needs a port and a target", endpoint.Scheme)
	case endpoint.Scheme == rr.SchemeScanner && endpoint.Port != 0:
		err = errors.New("the scheme SCANNER takes port 0")
	case (endpoint.Scheme == rr.SchemeNotify || endpoint.Scheme == rr.SchemeScanner) && !scanned:
		err = fmt.Errorf("the scheme %s is for the types CDS and CSYNC", endpoint.Scheme)
	}
	return endpoint, err
}

// Details is what is published at a target.
type Details struct {
	Addresses []netip.Addr
	Bootstrap []string
	// Interval is the seconds between a scanner's runs, or zero.
	Interval uint32
	Keys     []dnskey.Public
}

// Offer is a service that a running plugin gives to a zone's children.
type Offer struct {
	// Plugin is the plugin's name.
	Plugin string
	// Endpoints have no target yet, except for "." where there is no scanner.
	Endpoints Endpoints
	Details   Details
	// Scanner is set if the bootstrap methods are for DS records, not for SIG(0) keys.
	Scanner bool
	// Listens are the addresses that the service is known to have.
	Listens []netip.Addr
}

// Place says which names carry the endpoints that are for all children.
type Place string

// The places.
const (
	Wildcard Place = "wildcard"
	Bare     Place = "bare"
	Both     Place = "both"
)

// Announcement is all that a parent announces.
type Announcement struct {
	Parent dnsname.Name
	TTL    uint32
	Place  Place
	// Priority is that of the SVCB records.
	Priority uint16

	Default  Endpoints
	Children map[dnsname.Name]Endpoints
	Targets  map[dnsname.Name]*Details
}

// New returns an announcement of nothing.
func New(parent dnsname.Name) *Announcement {
	return &Announcement{
		Parent: parent, TTL: 3600, Place: Both,
		Children: map[dnsname.Name]Endpoints{}, Targets: map[dnsname.Name]*Details{},
	}
}

// Root returns _dsync.PARENT.
func (a *Announcement) Root() dnsname.Name { return a.Parent + Label + "\x00" }

// At returns the details of a target, to be filled in.
func (a *Announcement) At(target dnsname.Name) *Details {
	if a.Targets[target] == nil {
		a.Targets[target] = &Details{}
	}
	return a.Targets[target]
}

// Contacted lists the targets that children send to, each of which must have an
// address (RFC 9859 section 2.1).
func (a *Announcement) Contacted() []dnsname.Name {
	targets := map[dnsname.Name]bool{}
	for _, endpoints := range append(slices.Collect(maps.Values(a.Children)), a.Default) {
		for _, endpoint := range endpoints {
			if target, err := dnsname.Parse(endpoint.Target); err == nil && endpoint.Port != 0 {
				targets[target] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(targets))
}

// AddOffer announces a plugin's service under a target.
func (a *Announcement) AddOffer(offer Offer, target dnsname.Name) (err error) {
	for _, endpoint := range offer.Endpoints {
		endpoint.Target = cmp.Or(endpoint.Target, target.String())
		if a.Default, err = a.Default.With(endpoint); err != nil {
			return fmt.Errorf("a written endpoint contradicts %s: %w", offer.Plugin, err)
		}
	}
	details := a.At(target)
	if len(details.Bootstrap) > 0 && !sameMethods(details.Bootstrap, offer.Details.Bootstrap) {
		return fmt.Errorf("the bootstrap methods at %s are %s, but %s has %s: a name can announce only one set",
			target, strings.Join(details.Bootstrap, ","), offer.Plugin, strings.Join(offer.Details.Bootstrap, ","))
	}
	details.Bootstrap = offer.Details.Bootstrap
	if offer.Scanner {
		if details.Interval != 0 && details.Interval != offer.Details.Interval {
			return fmt.Errorf("the interval written for %s is not that of %s; leave it out", target, offer.Plugin)
		}
		details.Interval = offer.Details.Interval
	}
	details.Keys = append(details.Keys, offer.Details.Keys...)
	return nil
}

// AddChild reads CHILD TYPE SCHEME PORT TARGET into children. A child's name
// that ends in neither a dot nor the parent's name is relative to the parent.
func (a *Announcement) AddChild(children map[dnsname.Name]Endpoints, fields []string) error {
	if len(fields) != 5 {
		return fmt.Errorf("%d fields, where CHILD TYPE SCHEME PORT TARGET is wanted", len(fields))
	}
	child, err := dnsname.Parse(fields[0])
	if err == nil && !dns.IsFqdn(fields[0]) && !child.Below(a.Parent) {
		child, err = child.Move(dnsname.Root, a.Parent)
	}
	if err != nil {
		return err
	}
	if !child.Below(a.Parent) || child.IsWildcard() {
		return fmt.Errorf("%s cannot be a child of %s", child, a.Parent)
	}
	if _, err := child.Move(a.Parent, a.Root()); err != nil {
		return err
	}
	endpoint, err := ParseEndpoint(fields[1:])
	if err == nil {
		children[child], err = children[child].With(endpoint)
	}
	return err
}
