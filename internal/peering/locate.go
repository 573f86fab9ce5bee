package peering

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// Bounds on what is taken from a peer's records.
const (
	maxAddresses = 4
	maxKeys      = 8
	minLifetime  = 2 * time.Second
	maxLifetime  = time.Hour
)

// errAbsent marks a validated answer that holds nothing of use.
var errAbsent = errors.New("no usable record")

// contact is what a peer's validated records say (section 8.3). It never changes.
type contact struct {
	dns  place
	keys []dnskey.Public
	// api is nil if the peer has none, or with apiProblem.
	api        *apiContact
	apiProblem error
	expires    time.Time
}

// place is a URI record with the addresses of its host.
type place struct {
	url   *url.URL
	host  dnsname.Name
	port  uint16
	addrs []netip.Addr
}

type apiContact struct {
	place
	tlsa []wire.Rdata
}

func (a *apiContact) equal(b *apiContact) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.url.String() == b.url.String() && slices.Equal(a.addrs, b.addrs) && slices.Equal(a.tlsa, b.tlsa)
}

// search is the lookups for one peer.
type search struct {
	resolver Resolver
	identity dnsname.Name
	expires  time.Time
}

func locate(ctx context.Context, r Resolver, identity dnsname.Name, withAPI bool) (*contact, error) {
	s := &search{resolver: r, identity: identity, expires: time.Now().Add(maxLifetime)}
	at, err := s.place(ctx, "dns", 53)
	if err != nil {
		return nil, err
	}
	answer, err := s.lookup(ctx, at.host, dns.TypeKEY)
	if err != nil {
		return nil, err
	}
	found := &contact{dns: at}
	for _, rdata := range answer.Rdata {
		if key, err := dnskey.ParsePublic(rdata); err == nil && key.Check() == nil && len(found.keys) < maxKeys {
			found.keys = append(found.keys, key)
		}
	}
	if len(found.keys) == 0 {
		return nil, fmt.Errorf("%s KEY: %w", at.host, errAbsent)
	}
	if withAPI {
		found.api, found.apiProblem = s.api(ctx)
	}
	if found.expires = s.expires; time.Until(s.expires) < minLifetime {
		found.expires = time.Now().Add(minLifetime)
	}
	return found, nil
}

// api returns nil, and no error, for a peer that has none.
func (s *search) api(ctx context.Context) (*apiContact, error) {
	at, err := s.place(ctx, "https", 443)
	if at.url == nil && errors.Is(err, errAbsent) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	name, err := serviceName(strconv.Itoa(int(at.port)), at.host)
	if err != nil {
		return nil, err
	}
	answer, err := s.lookup(ctx, name, dns.TypeTLSA)
	if err != nil {
		return nil, err
	}
	return &apiContact{at, slices.Sorted(slices.Values(answer.Rdata))}, nil
}

// serviceName returns _service._tcp.name.
func serviceName(service string, name dnsname.Name) (dnsname.Name, error) {
	name, err := name.Child("_tcp")
	if err != nil {
		return name, err
	}
	return name.Child("_" + service)
}

// lookup returns records that are there and secure, or an error.
func (s *search) lookup(ctx context.Context, name dnsname.Name, qtype uint16) (resolver.Answer, error) {
	answer, err := s.resolver.Lookup(ctx, name, qtype, resolver.Options{Freshness: resolver.FreshAnswer})
	switch {
	case err != nil:
	case answer.State != validate.Secure:
		err = fmt.Errorf("the answer is %s, and must be secure", answer.State)
	case len(answer.Rdata) == 0:
		err = errAbsent
	}
	if err != nil {
		return resolver.Answer{}, fmt.Errorf("%s %s: %w", name, dns.Type(qtype), err)
	}
	if expires := time.Now().Add(time.Duration(answer.TTL) * time.Second); expires.Before(s.expires) {
		s.expires = expires
	}
	return answer, nil
}

// place follows the usable URI record of the lowest priority.
func (s *search) place(ctx context.Context, scheme string, defaultPort uint16) (at place, err error) {
	name, err := serviceName(scheme, s.identity)
	if err != nil {
		return at, err
	}
	answer, err := s.lookup(ctx, name, dns.TypeURI)
	if err != nil {
		return at, err
	}
	for _, rdata := range slices.Sorted(slices.Values(answer.Rdata)) { // the priority comes first
		if at, err = s.readURI(rdata, scheme, defaultPort); err == nil {
			at.addrs, err = s.addresses(ctx, at.host)
			return at, err
		}
	}
	return place{}, fmt.Errorf("%s URI: %w: %w", name, errAbsent, err)
}

func (s *search) readURI(rdata wire.Rdata, scheme string, defaultPort uint16) (at place, err error) {
	target := string(rdata[min(4, len(rdata)):])
	if at.url, err = url.Parse(target); err != nil || at.url.Scheme != scheme || at.url.User != nil {
		return at, fmt.Errorf("%+.100q is no %s URI", target, scheme)
	}
	// Section 11.1. It also keeps an agent from passing another's messages off as its own.
	if at.host, err = dnsname.Parse(at.url.Hostname()); err != nil || !at.host.Within(s.identity) {
		return at, fmt.Errorf("the host of %+.100q is not under %s", target, s.identity)
	}
	if at.port = defaultPort; at.url.Port() != "" {
		port, err := strconv.ParseUint(at.url.Port(), 10, 16)
		if at.port = uint16(port); err != nil || port == 0 {
			return at, fmt.Errorf("%+.100q has no valid port", target)
		}
	}
	return at, nil
}

// addresses reads the hints of a host's SVCB records, and never their port.
func (s *search) addresses(ctx context.Context, host dnsname.Name) ([]netip.Addr, error) {
	answer, err := s.lookup(ctx, host, dns.TypeSVCB)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for _, record := range answer.Records {
		if svcb, ok := record.(*dns.SVCB); ok {
			addrs = append(addrs, hints(svcb)...)
		}
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s SVCB: %w: it needs ipv4hint or ipv6hint", host, errAbsent)
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	addrs = slices.Compact(addrs)
	if extra := len(addrs) - maxAddresses; extra > 0 { // from both ends, to keep both families
		addrs = slices.Delete(addrs, maxAddresses/2, maxAddresses/2+extra)
	}
	return addrs, nil
}

func hints(svcb *dns.SVCB) (addrs []netip.Addr) {
	for _, value := range svcb.Value {
		var ips []net.IP
		switch value := value.(type) {
		case *dns.SVCBIPv4Hint:
			ips = value.Hint
		case *dns.SVCBIPv6Hint:
			ips = value.Hint
		}
		for _, ip := range ips {
			if addr, ok := netip.AddrFromSlice(ip); ok {
				addrs = append(addrs, addr.Unmap())
			}
		}
	}
	return addrs
}
