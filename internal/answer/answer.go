// Package answer is the one authoritative answering algorithm: RFC 1034 section
// 4.3.2 with DNAME (RFC 6672), DNSSEC (RFC 4035 section 3.1, RFC 5155 section
// 7.2) and DELEG (draft-ietf-deleg-09 section 5.2). It reads a zoneview.View and
// does no I/O.
package answer

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
	"github.com/zonecut/zonecut/rr"
)

// MaxAliases is the most CNAME and DNAME steps in one answer.
const MaxAliases = 16

// Query is a question to a zone.
type Query struct {
	Name   dnsname.Name
	Type   uint16
	DO, DE bool
	// AllOfANY answers ANY with every RRset, and not with one (RFC 8482).
	AllOfANY bool
	// Draft09 leaves the NSEC out of a referral that has both DELEG and DS.
	Draft09 bool
}

// ParentSide reports whether the parent answers this query at a zone cut.
func (q Query) ParentSide() bool { return q.Type == dns.TypeDS || q.Type == rr.TypeDELEG && q.DE }

// Referral says what kind of referral a result ends in.
type Referral uint8

// The kinds of referral.
const (
	NoReferral Referral = iota
	NSReferral
	DELEGReferral
)

// Result is what a zone says to a query.
type Result struct {
	Rcode             int
	Answer, Authority []dns.RR
	// Glue must reach the client, or the reply is truncated (RFC 9471).
	Glue []dns.RR
	// Optional holds additional RRsets that go in as far as they fit.
	Optional [][]dns.RR

	Referral Referral
	// MetCut is set when the name, or an alias of it, is at or below a zone cut.
	MetCut bool
	// NewDelegationOnly is set when the client met a cut that it cannot see.
	NewDelegationOnly bool
	// Denies is set when the authority section holds an NSEC or NSEC3.
	Denies bool
	// LeftZone is set when the last alias points to Target, outside the zone.
	LeftZone bool
	Target   dnsname.Name
}

// Authoritative returns the AA bit, which speaks of the first name only.
func (r *Result) Authoritative() bool { return r.Referral == NoReferral || len(r.Answer) > 0 }

// lookup is one query under way.
type lookup struct {
	Query
	Result
	view   zoneview.View
	apex   zoneview.Owner
	proven []dnsname.Name // owners of the NSEC or NSEC3 records in the result
}

// Lookup answers a query for a name within the zone.
func Lookup(view zoneview.View, query Query) *Result {
	apex, ok := view.Find(view.Origin())
	if !ok {
		return &Result{Rcode: dns.RcodeServerFailure}
	}
	l := &lookup{Query: query, view: view, apex: apex}
	l.DO = query.DO && apex.Has(dns.TypeRRSIG) // an unsigned zone has nothing to add, not even DS
	var asked []dnsname.Name
	for name := query.Name; ; {
		target, isAlias := l.resolve(name)
		if !isAlias {
			break
		}
		if !target.Within(view.Origin()) {
			l.LeftZone, l.Target = true, target
			break
		}
		if asked = append(asked, name); len(asked) == MaxAliases || slices.Contains(asked, target) {
			break
		}
		name = target
	}
	return &l.Result
}

// resolve walks from the apex down to name, and answers with what it meets
// first. If that is an alias, it returns the name to go on with.
func (l *lookup) resolve(name dnsname.Name) (target dnsname.Name, isAlias bool) {
	owner := l.apex
	for owner.Name() != name {
		if owner.Has(dns.TypeDNAME) {
			return l.redirect(owner, name)
		}
		next, exists := l.view.Find(owner.Name().Toward(name))
		if !exists {
			return l.expandWildcard(owner.Name(), name)
		}
		if owner = next; zoneview.Delegates(owner) {
			l.meetCut(owner, name)
			return dnsname.Root, false
		}
	}
	target, isAlias, found := l.answerFrom(owner)
	if !found {
		l.addSOA()
		l.proveTypes(name)
	}
	return target, isAlias
}

// answerFrom puts the records that an ordinary owner has for the query into the answer.
func (l *lookup) answerFrom(owner zoneview.Owner) (target dnsname.Name, isAlias, found bool) {
	start := len(l.Answer)
	if l.addMatches(owner, owner.Types) {
		l.addAddressesFor(l.Answer[start:])
		return dnsname.Root, false, true
	}
	if !owner.Has(dns.TypeCNAME) {
		return dnsname.Root, false, false
	}
	l.Answer = l.appendSet(l.Answer, owner, dns.TypeCNAME)
	target, isAlias = targetOf(l.Answer[start])
	return target, isAlias, true
}

// addMatches adds the RRsets that QTYPE selects, and reports whether there were any.
func (l *lookup) addMatches(owner zoneview.Owner, visible func() []uint16) bool {
	start := len(l.Answer)
	switch l.Type {
	case dns.TypeRRSIG:
		for _, rrtype := range visible() {
			l.Answer = owner.AppendSignatures(l.Answer, rrtype)
		}
	case dns.TypeANY:
		for _, rrtype := range visible() {
			if rrtype != dns.TypeNSEC && (l.AllOfANY || len(l.Answer) == start) {
				l.Answer = l.appendSet(l.Answer, owner, rrtype)
			}
		}
	default:
		l.Answer = l.appendSet(l.Answer, owner, l.Type)
	}
	return len(l.Answer) > start
}

// expandWildcard answers for a name that does not exist (RFC 4592 section 3.3).
func (l *lookup) expandWildcard(encloser, name dnsname.Name) (target dnsname.Name, isAlias bool) {
	wildcard, exists := l.view.Find(encloser.Wildcard())
	if !exists {
		l.denyName(encloser, name)
		return dnsname.Root, false
	}
	start, found := len(l.Answer), false
	// A delegation is never made up from a wildcard, and it occludes the rest.
	if !zoneview.Delegates(wildcard) {
		target, isAlias, found = l.answerFrom(wildcard)
	}
	if !found {
		l.addSOA()
		l.proveEncloser(encloser, name)
		l.proveTypes(wildcard.Name())
		return dnsname.Root, false
	}
	for i, owner := start, name.String(); i < len(l.Answer); i++ {
		l.Answer[i] = dns.Copy(l.Answer[i])
		l.Answer[i].Header().Name = owner
	}
	l.proveAbsent(encloser, name)
	return target, isAlias
}

// redirect answers for a name below a DNAME (RFC 6672 section 3.2).
func (l *lookup) redirect(owner zoneview.Owner, name dnsname.Name) (target dnsname.Name, isAlias bool) {
	set := l.appendSet(nil, owner, dns.TypeDNAME)
	if !slices.ContainsFunc(l.Answer, func(held dns.RR) bool { return dns.IsDuplicate(held, set[0]) }) {
		l.Answer = append(l.Answer, set...)
	}
	base, ok := targetOf(set[0])
	target, err := name.Move(owner.Name(), base)
	if !ok || err != nil {
		l.Rcode = dns.RcodeYXDomain
		return dnsname.Root, false
	}
	l.Answer = append(l.Answer, &dns.CNAME{
		Hdr:    dns.RR_Header{Name: name.String(), Rrtype: dns.TypeCNAME, Class: dns.ClassINET, Ttl: set[0].Header().Ttl},
		Target: target.String(),
	})
	return target, l.Type != dns.TypeCNAME
}

// denyName answers NXDOMAIN.
func (l *lookup) denyName(encloser, name dnsname.Name) {
	l.Rcode = dns.RcodeNameError
	l.addSOA()
	encloser = l.proveEncloser(encloser, name)
	l.proveAbsent(encloser, encloser.Wildcard())
}

// addSOA adds the SOA with the TTL of a negative answer (RFC 2308 section 3).
func (l *lookup) addSOA() {
	set := l.appendSet(nil, l.apex, dns.TypeSOA)
	for _, record := range set {
		if soa, ok := set[0].(*dns.SOA); ok && soa.Minttl < record.Header().Ttl {
			record = dns.Copy(record)
			record.Header().Ttl = soa.Minttl
		}
		l.Authority = append(l.Authority, record)
	}
}

// appendSet appends an RRset and, for a client that wants them, its signatures.
func (l *lookup) appendSet(out []dns.RR, owner zoneview.Owner, rrtype uint16) []dns.RR {
	start := len(out)
	if out = owner.AppendRecords(out, rrtype); l.DO && len(out) > start {
		out = owner.AppendSignatures(out, rrtype)
	}
	return out
}

// targetOf returns the name that an alias or a record with a host points to.
func targetOf(record dns.RR) (dnsname.Name, bool) {
	var text string
	switch record := record.(type) {
	case *dns.CNAME:
		text = record.Target
	case *dns.DNAME:
		text = record.Target
	case *dns.NS:
		text = record.Ns
	case *dns.MX:
		text = record.Mx
	case *dns.SRV:
		text = record.Target
	default:
		return dnsname.Root, false
	}
	name, err := dnsname.Parse(text)
	return name, err == nil
}
