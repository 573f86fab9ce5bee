package childside

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parentview"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

type asker func(name dnsname.Name, qtype uint16) (*dns.Msg, error)

// FetchFrom reads what a pass needs of a zone from a server that the operator names.
func FetchFrom(ctx context.Context, dialer reach.Dialer, server netip.AddrPort, child dnsname.Name) (*zone.Snapshot, error) {
	fetched, err := fetch(child, func(name dnsname.Name, qtype uint16) (*dns.Msg, error) {
		query := new(dns.Msg).SetQuestion(name.String(), qtype).SetEdns0(reach.UDPSize, true)
		query.RecursionDesired = false
		return dialer.Exchange(ctx, reach.Configured(server), query, reach.Options{TCP: true, Timeout: tell.Timeout})
	})
	if err != nil {
		return nil, fmt.Errorf("cannot read the zone from %s: %w", server, err)
	}
	return fetched, nil
}

// Fetch is FetchFrom for the first server of the delegation that answers. Nothing
// vouches for the result, so it is fit for comparing and never for signing.
func Fetch(ctx context.Context, r *resolver.Resolver, child dnsname.Name) (*zone.Snapshot, error) {
	parent, err := parentview.Look(ctx, r, child)
	if err != nil {
		return nil, err
	}
	list, err := (&probe.Prober{Resolver: r}).Servers(ctx, parent.Held, direct)
	if err != nil {
		return nil, err
	}
	for _, addr := range parent.Hosting {
		list.Servers = append(list.Servers, probe.Server{Addr: addr})
	}
	if err = errors.New("none has an address"); !parent.Delegated() {
		err = fmt.Errorf("%s does not delegate it", parent.Parent)
	}
	for _, server := range list.Servers {
		fetched, failure := fetch(child, func(name dnsname.Name, qtype uint16) (*dns.Msg, error) {
			return r.Query(ctx, server.Addr, name, qtype, reach.Options{})
		})
		if failure == nil {
			return fetched, nil
		}
		err = fmt.Errorf("%s: %w", server, failure)
	}
	return nil, fmt.Errorf("cannot read %s from its servers: %w", child, err)
}

func fetch(child dnsname.Name, ask asker) (*zone.Snapshot, error) {
	builder := zone.NewBuilder(child)
	get := func(name dnsname.Name, qtype uint16) error {
		reply, err := ask(name, qtype)
		switch {
		case err != nil:
			return err
		case reply.Rcode != dns.RcodeSuccess && (name == child || reply.Rcode != dns.RcodeNameError):
			return fmt.Errorf("it answers %s %s with %s", name, dns.Type(qtype), dns.RcodeToString[reply.Rcode])
		case name == child && !reply.Authoritative:
			return errors.New("it is not authoritative")
		}
		section := reply.Answer
		if !reply.Authoritative { // a host below a cut has its addresses as glue
			section = reply.Extra
		}
		set := validate.Group(section).Find(name, qtype)
		for _, rdata := range set.Rdata {
			_, fault := builder.Add(name, qtype, set.TTL, rdata)
			err = errors.Join(err, fault)
		}
		for _, record := range section {
			if sig, ok := record.(*dns.RRSIG); ok && name == child && sig.TypeCovered == qtype && dns.CanonicalName(sig.Hdr.Name) == name.String() {
				err = errors.Join(err, builder.AddRecord(sig))
			}
		}
		return err
	}
	for _, qtype := range []uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC, dns.TypeKEY, rr.TypeHSYNC} {
		if err := get(child, qtype); err != nil {
			return nil, err
		}
	}
	ns := builder.Snapshot().Apex().Set(dns.TypeNS)
	if ns.Len() > probe.MaxLeads {
		return nil, probe.ErrTooManyLeads
	}
	for host := range ns.Hosts() {
		if !host.Within(child) {
			continue
		}
		if err := errors.Join(get(host, dns.TypeA), get(host, dns.TypeAAAA)); err != nil {
			return nil, err
		}
	}
	reply, err := ask(child, dns.TypeSOA)
	if err != nil {
		return nil, err
	}
	if last := validate.Group(reply.Answer).Find(child, dns.TypeSOA); last.Empty() || !builder.Snapshot().Apex().Set(dns.TypeSOA).Contains(last.Rdata[0]) {
		return nil, errors.New("it has no SOA, or changed while it was read")
	}
	return builder.Snapshot(), nil
}
