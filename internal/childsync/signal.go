package childsync

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/signalling"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// Lookup asks a validating resolver, past its cache, for the records at a name.
type Lookup func(name dnsname.Name, qtype uint16) (Resolved, error)

// Resolved is a resolver's answer.
type Resolved struct {
	State validate.State
	// Aliased is set if the records are those of another name.
	Aliased bool
	Rdata   []wire.Rdata
}

// Signals authenticates a Change for a child that has no DS by RFC 9615 section
// 4.2. The views are those of all its servers. Contradicted is set if an
// operator vouches for other records, so that no weaker method may be tried.
func Signals(present delegation.Delegation, views []KeyView, change Verdict, lookup Lookup) (verdict Verdict, contradicted bool) {
	child, first := present.Child(), views[0]
	if !present.DS().Empty() {
		return *prohibit("signals cannot change a DS set"), true
	}
	var fault *Verdict
	for _, view := range views[1:] {
		if !sameRecords(view.cds.Rdata, first.cds.Rdata) || !sameRecords(view.cdnskey.Rdata, first.cdnskey.Rdata) {
			fault = inconsistent("%s and %s do not have the same CDS and CDNSKEY records", first.Server, view.Server)
		}
	}
	var hosts []string
	for host := range present.NS().Hosts() {
		if host.Within(child) {
			continue
		}
		hosts = append(hosts, host.String())
		found, differs := signalOf(child, host, first, lookup)
		if differs {
			return *found, true
		} else if fault == nil {
			fault = found
		}
	}
	switch {
	case len(hosts) == 0:
		return *prohibit("RFC 9615 needs a name server outside %s, and there is none", child), false
	case fault != nil:
		return *fault, false
	}
	change.Reason += "; vouched for by " + strings.Join(hosts, ", ") + " (RFC 9615)"
	return change, false
}

func signalOf(child, host dnsname.Name, apex KeyView, lookup Lookup) (fault *Verdict, differs bool) {
	name, err := signalling.Name(signalling.DS, child, host)
	if err != nil {
		return prohibit("the signalling name under %s would be too long", host), false
	}
	ask := func(qtype uint16) (Resolved, *Verdict) {
		found, err := lookup(name, qtype)
		if err == nil && found.State != validate.Secure {
			err = fmt.Errorf("the answer is %s", found.State)
		}
		if err != nil {
			return found, refuse(dns.ExtendedErrorCodeDNSSECIndeterminate, "no authenticated signal at %s: %v", name, err)
		}
		return found, nil
	}
	for _, set := range []answered{apex.cds, apex.cdnskey} {
		found, failure := ask(set.Type)
		switch {
		case failure != nil:
			return failure, false
		case sameRecords(found.Rdata, set.Rdata):
		case len(found.Rdata) > 0:
			return inconsistent("the %s records at %s are not those of the child's apex", dns.Type(set.Type), name), true
		default:
			fault = prohibit("there is no %s record at %s", dns.Type(set.Type), name)
		}
	}
	if fault != nil {
		return fault, false
	}
	soa, fault := ask(dns.TypeSOA)
	if fault == nil && len(soa.Rdata) > 0 && !soa.Aliased {
		fault = prohibit("%s is a zone cut, which a signalling name must not be", name)
	}
	return fault, false
}

func sameRecords(a, b []wire.Rdata) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
