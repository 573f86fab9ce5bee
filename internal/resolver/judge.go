package resolver

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// judge validates a reply from the servers at a cut. It gives a fact or the next cut.
func (t task) judge(ctx context.Context, at *cut, req request, r *reply) (*fact, *cut, error) {
	if at.via != ViaForwarder && req.against == nil { // keys are held by their DS, whoever sends them
		if next, err := t.skippedDELEG(ctx, at, r.source(req.question, t.trustFrom(at).zone)); next != nil || err != nil {
			return nil, next, err
		}
	}
	if r.kind == kindReferral {
		next, err := t.judgeReferral(ctx, at, req.question, r)
		return nil, next, err
	}
	f, err := t.judgeAnswer(ctx, at, req, r)
	switch {
	case err != nil:
		return nil, nil, err
	case r.hidesDELEG(req.question) && at.via == ViaForwarder:
		return nil, nil, unusablef("%w, and %s lies in a zone that is delegated by DELEG only", ErrForwarderLacksDELEG, req.name)
	case r.hidesDELEG(req.question):
		return nil, nil, unusablef("the DE flag was lost on the way, and %s lies in a zone that is delegated by DELEG only", req.name)
	}
	return f, nil, nil
}

// speaker finds the trust in the zone that a reply comes from.
func (t task) speaker(ctx context.Context, at *cut, q question, r *reply) (trust, error) {
	from := t.trustFrom(at)
	source := r.source(q, from.zone)
	if !source.Within(from.zone) {
		return trust{}, fmt.Errorf("%w: %s, above the trust anchor at %s, cannot speak for what is below it", validate.ErrBogus, source, from.zone)
	}
	return t.descend(ctx, from, source)
}

func (t task) judgeReferral(ctx context.Context, at *cut, q question, r *reply) (*cut, error) {
	child, ttl := newCut(at, r)
	var err error
	if t.scope.anchor.zone.Within(child.Zone) { // trust starts further down
		child.trust = noTrust
	} else if child.trust, err = t.trustInChild(ctx, at, q, r); err != nil {
		return nil, err
	}
	// A cut never outlives those above it, so a removed domain cannot keep itself alive.
	child.expires = earliest(t.after(ttl), at.expires, child.trust.expires)
	return child, nil
}

func (t task) trustInChild(ctx context.Context, at *cut, q question, r *reply) (trust, error) {
	parent, err := t.speaker(ctx, at, q, r)
	if err != nil || parent.state != validate.Secure {
		return parent, err
	}
	keys, expires, err := t.keysOf(ctx, parent)
	if err != nil {
		return trust{}, err
	}
	proven, err := t.validator.Referral(keys, r.owner, r.authority)
	if err == nil {
		return trustIn(r.owner, proven.DS, earliest(expires, t.after(proven.TTL))), nil
	}
	if !errors.Is(err, validate.ErrSilentOnDS) {
		return trust{}, err
	}

	// Some servers leave the proof out of a referral, and give it when asked.
	ds, dsErr := t.learn(ctx, request{question: question{r.owner, dns.TypeDS}})
	if dsErr != nil {
		return trust{}, dsErr
	}
	expires = earliest(expires, ds.expires)
	switch {
	case ds.state == validate.Secure && ds.kind == kindData:
		return trustIn(r.owner, ds.rdata, expires), nil
	case ds.state == validate.Secure && ds.atCut,
		ds.state == validate.Insecure && r.authority.Find(r.owner, rr.TypeDELEG).Empty(): // opt-out is for NS only
		return trustIn(r.owner, nil, expires), nil
	}
	return trust{}, err
}

func (t task) judgeAnswer(ctx context.Context, at *cut, req request, r *reply) (*fact, error) {
	if req.against != nil {
		return t.judgeKeys(at, *req.against, r)
	}
	if r.kind == kindPastCut {
		if err := checkPastCut(at, req.question, r); err != nil {
			return nil, err
		}
	}
	zone, err := t.speaker(ctx, at, req.question, r)
	if err != nil {
		return nil, err
	}
	if zone.state != validate.Secure {
		return t.newFact(at, req.question, r, zone, validate.Verdict{State: zone.state, TTL: maxTTL})
	}
	if req.question == (question{zone.zone, dns.TypeDNSKEY}) && r.kind == kindData {
		return t.judgeKeys(at, zone, r)
	}
	keys, expires, err := t.keysOf(ctx, zone)
	if err != nil {
		return nil, err
	}
	verdict, err := t.validate(keys, req.question, r)
	if err != nil {
		return nil, err
	}
	zone.expires = expires
	return t.newFact(at, req.question, r, zone, verdict)
}

// checkPastCut refuses what cannot stand for the parent's word. A server that
// lacks DELEG has no better way to say that it holds none (section 5.1.2).
func checkPastCut(at *cut, q question, r *reply) error {
	switch {
	case q.qtype == rr.TypeDELEG && at.via == ViaForwarder:
		return unusablef("%w: it asked %s, and not its parent", ErrForwarderLacksDELEG, q.name)
	case q.qtype == dns.TypeDS && !r.set.Empty():
		return unusablef("%s was answered by the child, not by its parent", q)
	}
	if r.set = r.authority.Find(q.name, q.qtype); !r.set.Empty() {
		r.kind = kindData
	}
	return nil
}

func (t task) validate(keys *validate.Keys, q question, r *reply) (validate.Verdict, error) {
	switch r.kind {
	case kindData, kindAlias:
		return t.validator.Positive(keys, r.set, r.authority)
	case kindNoName:
		return t.validator.NoName(keys, q.name, r.authority)
	case kindPastCut:
		if q.qtype == rr.TypeDELEG && !keys.ADT && !hasDenialBy(keys.Zone, r.authority) {
			return validate.Verdict{State: validate.Indeterminate}, nil // such a zone owes no proof
		}
	default:
	}
	return t.validator.NoData(keys, q.name, q.qtype, r.authority)
}

func hasDenialBy(zone dnsname.Name, authority validate.Section) bool {
	for _, set := range authority {
		for _, sig := range set.Sigs {
			if sig.Signer == zone && (set.Type == dns.TypeNSEC || set.Type == dns.TypeNSEC3) {
				return true
			}
		}
	}
	return false
}

func (t task) judgeKeys(at *cut, zone trust, r *reply) (*fact, error) {
	q := question{zone.zone, dns.TypeDNSKEY}
	dnskeys := validate.RRset{Name: q.name, Type: q.qtype}
	if r.kind == kindData {
		dnskeys = r.set
	}
	keys, err := t.validator.Keys(dnskeys, zone.ds)
	if err != nil {
		return nil, err
	}
	f, err := t.newFact(at, q, r, zone, validate.Verdict{State: validate.Secure, TTL: keys.TTL})
	if err == nil {
		f.keys = keys
	}
	return f, err
}

func (t task) newFact(at *cut, q question, r *reply, zone trust, verdict validate.Verdict) (*fact, error) {
	f := &fact{kind: r.kind, state: verdict.State, zone: zone.zone, atCut: verdict.Delegation, from: at}
	ttl := min(verdict.TTL, r.set.TTL, maxTTL)
	switch r.kind {
	case kindData:
		f.records, f.rdata = r.set.Records, r.set.Rdata
	case kindAlias:
		if err := f.readAlias(q, r.set); err != nil {
			return nil, err
		}
	default:
		if r.kind == kindPastCut {
			f.kind = kindNoData
		}
		if zone.state != validate.Secure {
			f.zone = at.Zone
		}
		// In a signed zone, only that zone's own SOA has been validated.
		if r.set.Empty() || zone.state == validate.Secure && r.set.Name != zone.zone {
			ttl = 0 // RFC 2308 section 5
		} else if soa, ok := r.set.Records[0].(*dns.SOA); ok {
			f.zone, f.records, ttl = r.set.Name, r.set.Records[:1], min(ttl, soa.Minttl, maxNegativeTTL)
		}
	}
	f.ends = t.after(ttl)
	f.expires = earliest(f.ends, zone.expires, at.expires)
	return f, nil
}

// readAlias makes the CNAME of a DNAME itself, as the server's is not signed (RFC 6672 section 5.3.1).
func (f *fact) readAlias(q question, set validate.RRset) (err error) {
	if f.target, _, err = dnsname.FromWire(string(set.Rdata[0])); err != nil {
		return unusablef("%s: %w", set, err)
	}
	if f.records = set.Records; set.Type != dns.TypeDNAME {
		return nil
	}
	if f.target, err = q.name.Move(set.Name, f.target); err != nil {
		return fmt.Errorf("the DNAME at %s makes %s too long", set.Name, q.name)
	}
	header := dns.RR_Header{Name: q.name.String(), Rrtype: dns.TypeCNAME, Class: dns.ClassINET}
	f.records = []dns.RR{set.Records[0], &dns.CNAME{Hdr: header, Target: f.target.String()}}
	if q.qtype == dns.TypeCNAME {
		f.kind, f.rdata = kindData, []wire.Rdata{wire.Rdata(f.target.AppendWire(nil))}
	}
	return nil
}
