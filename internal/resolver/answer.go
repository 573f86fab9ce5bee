package resolver

import (
	"errors"
	"math"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// Answer is the outcome of a Lookup. Its records are the caller's own copies.
type Answer struct {
	// State is that of the weakest link, aliases included.
	State validate.State
	// Rcode is NOERROR or NXDOMAIN, and SERVFAIL beside an error.
	Rcode int
	// Aliases are the CNAME and DNAME records that lead to Target.
	Aliases []dns.RR
	Target  dnsname.Name
	// Records is the RRset at Target, and Rdata the same in canonical form.
	Records []dns.RR
	Rdata   []wire.Rdata
	// Zone is the zone that denied a negative answer, and SOA its SOA if that came along.
	Zone dnsname.Name
	SOA  dns.RR
	// TTL is how many more seconds the whole answer holds.
	TTL   uint32
	Trace []Hop
}

type question struct {
	name  dnsname.Name
	qtype uint16
}

func (q question) String() string { return q.name.String() + " " + dns.Type(q.qtype).String() }

// home is the name whose zone holds the answer (draft-ietf-deleg-09 section 5.1.3, step 2.1).
func (q question) home() dnsname.Name {
	if validate.ParentSide(q.qtype) {
		return q.name.Parent()
	}
	return q.name
}

const (
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 60 * 60
)

// fact is what one zone says to one question, validated. It is immutable.
type fact struct {
	kind    replyKind // kindData, kindAlias, kindNoData or kindNoName
	state   validate.State
	zone    dnsname.Name
	records []dns.RR // the data, the aliases, or the SOA of a denial
	rdata   []wire.Rdata
	target  dnsname.Name   // of an alias
	atCut   bool           // a denial shows that the name is delegated
	keys    *validate.Keys // a validated DNSKEY set
	from    *cut

	// The records hold until ends; what vouches for them may make it expire sooner.
	ends, expires time.Time
}

func (f *fact) size() int {
	size := f.from.size()
	for _, record := range f.records {
		size += entryOverhead + 4*dns.Len(record)
	}
	return size
}

func secondsUntil(end, now time.Time) uint32 {
	return uint32(max(0, math.Ceil(end.Sub(now).Seconds())))
}

func (f *fact) copyRecords(now time.Time) []dns.RR {
	var copies []dns.RR
	for _, record := range f.records {
		record = dns.Copy(record)
		record.Header().Ttl = secondsUntil(f.ends, now)
		copies = append(copies, record)
	}
	return copies
}

// resolution is a lookup's result in the form that callers can share.
type resolution struct {
	chain []*fact // aliases, then the end
	trace []Hop
	err   error
}

func (r resolution) answer(q question, now time.Time) Answer {
	if r.err != nil {
		return Answer{State: stateOf(r.err), Rcode: dns.RcodeServerFailure, Target: q.name, Trace: r.trace}
	}
	answer := Answer{State: validate.Secure, Target: q.name, TTL: maxTTL, Trace: r.trace}
	for _, f := range r.chain {
		answer.State, answer.TTL = min(answer.State, f.state), min(answer.TTL, secondsUntil(f.ends, now))
		records := f.copyRecords(now)
		switch f.kind {
		case kindAlias:
			answer.Aliases, answer.Target = append(answer.Aliases, records...), f.target
		case kindData:
			last := len(records) - len(f.rdata) // a DNAME comes before the CNAME that was asked for
			answer.Aliases = append(answer.Aliases, records[:last]...)
			answer.Records, answer.Rdata = records[last:], append(answer.Rdata, f.rdata...)
		default:
			if answer.Zone = f.zone; len(records) > 0 {
				answer.SOA = records[0]
			}
			if f.kind == kindNoName {
				answer.Rcode = dns.RcodeNameError
			}
		}
	}
	return answer
}

func stateOf(err error) validate.State {
	if errors.Is(err, validate.ErrBogus) {
		return validate.Bogus
	}
	return validate.Indeterminate
}
