package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/parentview"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

const (
	maxAddresses = 16
	hostsAtOnce  = 16
	// reuseFor is how long an unchanged SOA vouches for the rest of an apex.
	reuseFor = 24 * time.Hour
)

// surveyor asks a zone's servers and its parent's, past every cache.
type surveyor struct {
	resolver *resolver.Resolver
	origin   dnsname.Name
	last     map[netip.Addr]sighting
}

// sighting is the apex at one address.
type sighting struct {
	soa  wire.Rdata
	at   time.Time
	apex multisigner.Apex
}

func (s *surveyor) survey(ctx context.Context, own *zone.Snapshot, hosts []dnsname.Name) multisigner.Survey {
	survey := multisigner.Survey{At: time.Now().Round(0), Hosts: map[dnsname.Name]multisigner.Host{}}
	view, err := parentview.Look(ctx, s.resolver, s.origin)
	hosts = slices.AppendSeq(hosts, view.Held.NS().Hosts())
	slices.Sort(hosts)

	var mu sync.Mutex
	var all sync.WaitGroup
	sightings, addresses, turns := map[netip.Addr]sighting{}, map[dnsname.Name][]netip.Addr{}, make(chan struct{}, hostsAtOnce)
	for _, host := range slices.Compact(hosts) {
		turns <- struct{}{}
		all.Go(func() {
			defer func() { <-turns }()
			addrs, err := s.addresses(ctx, own, host, view.Held.Glue(host))
			answer, seen := s.askHost(ctx, addrs, err)
			mu.Lock()
			defer mu.Unlock()
			survey.Hosts[host], addresses[host] = answer, addrs
			for addr, sighting := range seen {
				sightings[addr] = sighting
			}
		})
	}
	all.Wait()
	s.last = sightings

	if err == nil {
		var held multisigner.Delegation
		held, err = s.delegation(ctx, view, addresses)
		if !view.NSHidden {
			survey.Parent = []multisigner.Delegation{held}
		}
	}
	if err != nil {
		survey.ParentFault = tell.Printable(err.Error())
	}
	return survey
}

// delegation returns what the parent holds, and why that may not be all.
func (s *surveyor) delegation(ctx context.Context, view parentview.View, addresses map[dnsname.Name][]netip.Addr) (multisigner.Delegation, error) {
	ds, ns, deleg := view.Held.DS(), view.Held.NS(), view.Held.DELEG()
	held := multisigner.Delegation{DS: slices.Collect(ds.All()), NS: slices.Collect(ns.Hosts()), DSTTL: ds.TTL, NSTTL: max(ns.TTL, deleg.TTL)}
	switch {
	case view.NSHidden:
		return held, errors.New("all of its servers serve the zone too, and so hide the delegation")
	case view.Lag != "":
		return held, fmt.Errorf("its servers %s differ", view.Lag)
	case len(view.Failed) > 0:
		return held, view.Failed[0].Err
	case deleg.Empty():
		return held, nil
	}
	list, err := s.resolver.Servers(ctx, resolver.Delegation{Zone: s.origin, DELEG: slices.Collect(deleg.All()), DS: held.DS}, resolver.Options{})
	held.DELEG = slices.Clone(list.Hosts)
	for host, addrs := range addresses {
		if slices.ContainsFunc(list.Servers, func(server resolver.Server) bool { return slices.Contains(addrs, server.Addr) }) {
			held.DELEG = append(held.DELEG, host)
		}
	}
	slices.Sort(held.DELEG)
	if held.DELEG = slices.Compact(held.DELEG); err != nil {
		return held, fmt.Errorf("its %s RRset: %w", dns.Type(rr.TypeDELEG), err)
	}
	return held, nil
}

// addresses finds a name server. One inside the zone need not be delegated to yet.
func (s *surveyor) addresses(ctx context.Context, own *zone.Snapshot, host dnsname.Name, glue []netip.Addr) (addrs []netip.Addr, err error) {
	if host.Within(s.origin) {
		node := own.Node(host)
		addrs = probe.Addresses(slices.AppendSeq(slices.Collect(node.Set(dns.TypeA).All()), node.Set(dns.TypeAAAA).All()))
	}
	if len(addrs) == 0 {
		addrs, _, err = s.resolver.Addresses(ctx, host, resolver.Options{})
	}
	addrs = slices.Concat(addrs, glue)
	slices.SortFunc(addrs, netip.Addr.Compare)
	if addrs = slices.Compact(addrs); len(addrs) > maxAddresses {
		return addrs[:maxAddresses], fmt.Errorf("it has more than %d addresses", maxAddresses)
	}
	return addrs, err
}

// askHost asks each address. One that this machine has no route to is passed over.
func (s *surveyor) askHost(ctx context.Context, addrs []netip.Addr, fault error) (answer multisigner.Host, seen map[netip.Addr]sighting) {
	seen = map[netip.Addr]sighting{}
	unroutable := errors.New("it has no address")
	for _, addr := range addrs {
		switch found, err := s.ask(ctx, addr); {
		case err == nil:
			answer.Apexes, seen[addr] = append(answer.Apexes, found.apex), found
		case errors.Is(err, reach.ErrUnroutable):
			unroutable = err
		default:
			fault = cmp.Or(fault, err)
		}
	}
	if len(answer.Apexes) == 0 {
		fault = cmp.Or(fault, unroutable)
	}
	if fault != nil {
		answer.Fault = tell.Printable(fault.Error())
	}
	return answer, seen
}

func (s *surveyor) query(ctx context.Context, addr netip.Addr, qtype uint16) (*dns.Msg, validate.RRset, error) {
	reply, err := s.resolver.Query(ctx, addr, s.origin, qtype, reach.Options{})
	if err != nil {
		return nil, validate.RRset{}, err
	}
	if reply.Rcode != dns.RcodeSuccess || !reply.Authoritative {
		return nil, validate.RRset{}, fmt.Errorf("%s does not serve the zone: it answers %s", addr, dns.RcodeToString[reply.Rcode])
	}
	return reply, validate.Group(reply.Answer).Find(s.origin, qtype), nil
}

// ask reads the apex at one address, and checks all of it against the DNSKEY
// RRset there. Whether that RRset is the group's is for the processes to say.
func (s *surveyor) ask(ctx context.Context, addr netip.Addr) (sighting, error) {
	_, soa, err := s.query(ctx, addr, dns.TypeSOA)
	if err != nil {
		return sighting{}, err
	}
	if len(soa.Rdata) != 1 || len(soa.Sigs) == 0 {
		return sighting{}, fmt.Errorf("%s does not serve the zone signed", addr)
	}
	found := sighting{soa: soa.Rdata[0], at: time.Now()}
	for _, sig := range soa.Sigs {
		found.apex.Algorithms = append(found.apex.Algorithms, dnskey.Algorithm(sig.Algorithm))
	}
	slices.Sort(found.apex.Algorithms)
	if last := s.last[addr]; last.soa == found.soa && time.Since(last.at) < reuseFor {
		return last, nil
	}
	if err := s.readApex(ctx, addr, soa, &found.apex); err != nil {
		return sighting{}, fmt.Errorf("%s: %w", addr, err)
	}
	// Answers that may be from two versions are not used again.
	if _, again, err := s.query(ctx, addr, dns.TypeSOA); err != nil || !slices.Equal(again.Rdata, soa.Rdata) {
		found.soa = ""
	}
	return found, nil
}

func (s *surveyor) readApex(ctx context.Context, addr netip.Addr, soa validate.RRset, apex *multisigner.Apex) error {
	_, dnskeys, err := s.query(ctx, addr, dns.TypeDNSKEY)
	if err != nil {
		return err
	}
	apex.Keys, apex.KeyTTL = keysOf(slices.Sorted(slices.Values(dnskeys.Rdata))), ttlOf(dnskeys)
	validator, self := s.resolver.Validator(), multisigner.Digests(s.origin, apex.Keys)
	keys, err := validator.Keys(dnskeys, self)
	if err != nil {
		return err
	}
	if apex.KeySigners, err = signers(validator, keys, dnskeys); err != nil {
		return err
	}
	if apex.DataSigners, err = signers(validator, keys, soa); err != nil {
		return err
	}
	for _, qtype := range []uint16{dns.TypeNS, dns.TypeCDS, dns.TypeCSYNC} {
		reply, set, err := s.query(ctx, addr, qtype)
		if err == nil {
			_, err = validator.Answer(keys, s.origin, qtype, reply)
		}
		if err != nil {
			return err
		}
		switch qtype {
		case dns.TypeNS:
			apex.NS, apex.NSTTL = slices.Collect(zone.NewRRset(zone.Of(qtype), 0, set.Rdata...).Hosts()), ttlOf(set)
		case dns.TypeCDS:
			apex.CDS = slices.Sorted(slices.Values(set.Rdata))
		default:
			apex.CSYNC = !set.Empty()
		}
	}
	return nil
}

func signers(validator *validate.Validator, keys *validate.Keys, set validate.RRset) (found []dnskey.Public, err error) {
	signatures, err := validator.Signatures(keys, set)
	for _, signature := range signatures {
		found = append(found, signature.Key)
	}
	slices.SortFunc(found, func(a, b dnskey.Public) int { return cmp.Compare(a.Rdata(), b.Rdata()) })
	return found, err
}

// ttlOf counts the signatures' too, which nobody on the path can lower.
func ttlOf(set validate.RRset) uint32 {
	ttl := set.TTL
	for _, sig := range set.Sigs {
		ttl = max(ttl, sig.TTL)
	}
	return ttl
}
