package announce

import (
	"errors"
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Records builds the records that belong in the zone origin, which is the parent
// or its _dsync child. Those of targets outside it come apart.
func (a *Announcement) Records(origin dnsname.Name) (inside *zone.Snapshot, outside []dns.RR, err error) {
	builder := zone.NewBuilder(origin)
	for name, endpoints := range a.owners() {
		for _, endpoint := range endpoints {
			err = errors.Join(err, builder.AddRecord(rr.NewDSYNC(name.String(), a.TTL, endpoint)))
		}
	}
	for _, target := range slices.Sorted(maps.Keys(a.Targets)) {
		records, fault := a.detailRecords(target)
		if err = errors.Join(err, fault); !target.Within(origin) {
			outside = append(outside, records...)
			continue
		}
		for _, record := range records {
			err = errors.Join(err, builder.AddRecord(record))
		}
	}
	return builder.Snapshot(), outside, err
}

// owners returns the DSYNC RRset of each name.
func (a *Announcement) owners() map[dnsname.Name]Endpoints {
	root := a.Root()
	owners := map[dnsname.Name]Endpoints{}
	for child, endpoints := range a.Children {
		owners[root+child[len(a.Parent):]] = endpoints
	}
	if a.Place != Wildcard {
		owners[root] = a.Default
	}
	if a.Place == Bare {
		return owners
	}
	// A name that exists stops the wildcard above it, for itself and all below:
	// a.b._dsync must not take the default away from c.b._dsync.
	fill := func(name dnsname.Name) {
		if _, taken := owners[name]; !taken {
			owners[name] = a.Default
		}
	}
	for _, name := range append(slices.Collect(maps.Keys(owners)), slices.Collect(maps.Keys(a.Targets))...) {
		if name.Below(root) {
			fill(name)
		}
		for name = name.Parent(); name.Below(root); name = name.Parent() {
			fill(name)
			fill(name.Wildcard())
		}
	}
	owners[root.Wildcard()] = a.Default
	return owners
}

func (a *Announcement) detailRecords(target dnsname.Name) (records []dns.RR, err error) {
	details, owner := a.Targets[target], target.String()
	add := func(rrtype uint16, rdata wire.Rdata) {
		record, fault := wire.Unpack(owner, rrtype, a.TTL, rdata)
		if err = errors.Join(err, fault); fault == nil {
			records = append(records, record)
		}
	}
	for _, addr := range details.Addresses {
		if addr.Is4() {
			add(dns.TypeA, wire.Rdata(addr.AsSlice()))
		} else {
			add(dns.TypeAAAA, wire.Rdata(addr.AsSlice()))
		}
	}
	for _, key := range details.Keys {
		add(dns.TypeKEY, key.Rdata())
	}
	var params []dns.SVCBKeyValue
	if len(details.Bootstrap) > 0 {
		params = append(params, rr.Bootstrap(details.Bootstrap...))
	}
	if details.Interval > 0 {
		params = append(params, rr.Interval(details.Interval))
	}
	if params != nil {
		header := dns.RR_Header{Name: owner, Rrtype: dns.TypeSVCB, Class: dns.ClassINET, Ttl: a.TTL}
		records = append(records, &dns.SVCB{Hdr: header, Priority: a.Priority, Target: ".", Value: params})
	}
	return records, err
}
