package resolver

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

type replyKind uint8

const (
	kindData replyKind = iota
	kindAlias
	kindNoData
	kindNoName
	kindReferral
	// kindPastCut is the reply of a server that does not know that the parent
	// answers for this type: a referral to the name itself, or the child's denial.
	kindPastCut
)

// errUnusable marks a reply that another server might give better.
var errUnusable = errors.New("unusable reply")

var errServerFailure = unusablef("SERVFAIL")

func unusablef(format string, args ...any) error {
	return fmt.Errorf("%w: %w", errUnusable, fmt.Errorf(format, args...))
}

// reply is the part of a message that speaks to the question and lies within
// the server's bailiwick. Whatever follows a first alias is asked for anew.
type reply struct {
	kind      replyKind
	msg       *dns.Msg
	authority validate.Section
	set       validate.RRset // the data, the CNAME or DNAME, or the SOA of a denial
	owner     dnsname.Name   // of a referral
}

// readReply classifies what a server of zone, or a forwarder, said to q.
func readReply(msg *dns.Msg, q question, zone dnsname.Name, forwarded bool) (*reply, error) {
	if msg.Rcode == dns.RcodeServerFailure {
		return nil, errServerFailure
	}
	if msg.Rcode != dns.RcodeSuccess && msg.Rcode != dns.RcodeNameError && msg.Rcode != dns.RcodeYXDomain {
		return nil, unusablef("%s", rcodeName(msg.Rcode))
	}
	r := &reply{msg: msg, authority: validate.Group(msg.Ns)}
	if !r.readAnswer(q, zone) {
		if err := r.readAuthority(q, zone); err != nil {
			return nil, err
		}
	}
	referral := r.kind == kindReferral || r.kind == kindPastCut && r.set.Empty()
	switch {
	case forwarded && (referral || !msg.RecursionAvailable && !msg.Authoritative):
		return nil, unusablef("it does not recurse")
	case !forwarded && !referral && !msg.Authoritative:
		return nil, unusablef("it is not authoritative for %s", zone)
	case r.kind == kindData && msg.Rcode != dns.RcodeSuccess:
		return nil, unusablef("%s beside an answer", rcodeName(msg.Rcode))
	case r.kind == kindAlias && len(r.set.Records) > 1:
		return nil, unusablef("%s has more than one record", r.set)
	}
	return r, nil
}

func (r *reply) readAnswer(q question, zone dnsname.Name) bool {
	answer := validate.Group(r.msg.Answer)
	for _, set := range answer {
		if set.Type == dns.TypeDNAME && q.name.Below(set.Name) && set.Name.Within(zone) && (r.set.Empty() || r.set.Name.Below(set.Name)) {
			r.kind, r.set = kindAlias, set
		}
	}
	if r.set.Empty() {
		r.kind, r.set = kindData, answer.Find(q.name, q.qtype)
	}
	if r.set.Empty() {
		r.kind, r.set = kindAlias, answer.Find(q.name, dns.TypeCNAME)
	}
	return !r.set.Empty()
}

func (r *reply) readAuthority(q question, zone dnsname.Name) error {
	var soa, delegation validate.RRset
	for _, set := range r.authority {
		switch {
		case !q.name.Within(set.Name) || !set.Name.Within(zone):
		case set.Type == dns.TypeSOA && soa.Empty():
			soa = set
		case (set.Type == dns.TypeNS || set.Type == rr.TypeDELEG) && set.Name != zone:
			if delegation.Empty() || delegation.Name.Below(set.Name) { // the highest cut hides the others
				delegation = set
			}
		}
	}
	r.set = soa
	switch {
	case r.msg.Rcode == dns.RcodeYXDomain:
		return unusablef("YXDOMAIN without a DNAME")
	case !soa.Empty() && !q.home().Within(soa.Name):
		r.kind = kindPastCut
	case r.msg.Rcode == dns.RcodeNameError:
		r.kind = kindNoName
	case !soa.Empty() || delegation.Empty():
		r.kind = kindNoData
	case !q.home().Within(delegation.Name):
		r.kind = kindPastCut
	default:
		r.kind, r.owner = kindReferral, delegation.Name
	}
	return nil
}

// source returns the deepest zone below top that claims to have signed the
// reply; the claim only says where to look for keys. For an unsigned reply it
// returns the deepest name at which an unsigned zone could excuse it.
func (r *reply) source(q question, top dnsname.Name) dnsname.Name {
	subject, sets := q.home(), r.authority
	switch {
	case r.kind == kindReferral:
		subject = r.owner.Parent()
	case r.kind == kindAlias && r.set.Type == dns.TypeDNAME:
		subject, sets = r.set.Name, validate.Section{r.set}
	case r.kind == kindAlias || r.kind == kindData:
		sets = validate.Section{r.set}
	}
	var signers []dnsname.Name
	for _, set := range sets {
		for _, sig := range set.Sigs {
			if subject.Within(sig.Signer) && sig.Signer.Within(top) {
				signers = append(signers, sig.Signer)
			}
		}
	}
	if len(signers) == 0 {
		return subject
	}
	return slices.Max(signers)
}

// hidesDELEG reports a denial that the server made for a client without DELEG
// (draft-ietf-deleg-09 section 5.2.2.1): the DE flag was lost on the way.
func (r *reply) hidesDELEG(q question) bool {
	opt := r.msg.IsEdns0()
	misleads := r.kind == kindNoName || r.kind == kindNoData && !validate.ParentSide(q.qtype)
	return misleads && opt != nil && slices.ContainsFunc(opt.Option, func(option dns.EDNS0) bool {
		ede, ok := option.(*dns.EDNS0_EDE)
		return ok && ede.InfoCode == rr.EDENewDelegationOnly
	})
}

func (r *reply) String() string {
	switch r.kind {
	case kindData:
		return "answer"
	case kindAlias:
		return dns.Type(r.set.Type).String()
	case kindNoData:
		return "no such type"
	case kindNoName:
		return "no such name"
	case kindReferral:
		return "referral to " + r.owner.String()
	default:
		return "not answered from the parent's side"
	}
}

func rcodeName(rcode int) string {
	if name, ok := dns.RcodeToString[rcode]; ok {
		return name
	}
	return fmt.Sprint("rcode ", rcode)
}
