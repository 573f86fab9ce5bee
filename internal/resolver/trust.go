package resolver

import (
	"context"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// trust is how far the chain of trust has come: to a zone with a proven DS set,
// or to a point below which nothing is secure.
type trust struct {
	zone    dnsname.Name
	state   validate.State
	ds      []wire.Rdata
	expires time.Time
}

var (
	never   = time.Date(9999, time.January, 1, 0, 0, 0, 0, time.UTC)
	noTrust = trust{state: validate.Indeterminate, expires: never}
)

// trustIn is the trust in a zone whose DS set is proven. Without a usable DS
// it is insecure (RFC 4035 section 5.2).
func trustIn(zone dnsname.Name, ds []wire.Rdata, expires time.Time) trust {
	if len(validate.UsableDS(ds)) == 0 {
		return trust{zone: zone, state: validate.Insecure, expires: expires}
	}
	return trust{zone, validate.Secure, ds, expires}
}

func earliest(first time.Time, others ...time.Time) time.Time {
	for _, other := range others {
		if other.Before(first) {
			first = other
		}
	}
	return first
}

func (j *job) after(ttl uint32) time.Time {
	return j.config.Now().Add(time.Duration(ttl) * time.Second)
}

// trustFrom returns where trust stands for what the servers at a cut say about
// names under the scope's anchor: the closer of the two.
func (t task) trustFrom(at *cut) trust {
	if t.scope.anchor.zone.Within(at.trust.zone) {
		return t.scope.anchor
	}
	return at.trust
}

// descend carries trust down to the zone that holds target. It finds the cuts
// that no referral showed: those behind a forwarder, or between zones on the
// same servers.
func (t task) descend(ctx context.Context, from trust, target dnsname.Name) (trust, error) {
	for {
		next, found, err := t.nextCut(ctx, from, target)
		if !found {
			return from, err
		}
		from = next
		t.traceUnreferred(from)
	}
}

// nextCut asks for the DS of each name from a secure zone down to target, and
// returns the trust at the first that is a cut, or may be one by opt-out.
func (t task) nextCut(ctx context.Context, from trust, target dnsname.Name) (next trust, found bool, err error) {
	if from.state != validate.Secure || !target.Below(from.zone) {
		return trust{}, false, nil
	}
	// The keys come first, because fetching them finds the zone's own servers.
	if _, _, err := t.keysOf(ctx, from); err != nil {
		return trust{}, false, err
	}
	for name := from.zone; name != target; {
		name = name.Toward(target)
		f, err := t.learn(ctx, request{question: question{name, dns.TypeDS}})
		if err != nil {
			return trust{}, false, err
		}
		switch expires := earliest(from.expires, f.expires); {
		case f.state != validate.Secure:
			return trust{zone: name, state: f.state, expires: expires}, true, nil
		case f.kind == kindData, f.atCut:
			return trustIn(name, f.rdata, expires), true, nil
		case f.kind == kindNoName:
			return trust{}, false, nil
		}
	}
	return trust{}, false, nil
}

// skippedDELEG returns the first cut with a DELEG, in a zone with ADT, that a
// reply from the servers at a higher cut has jumped over on its way to target.
// Believing that reply would let a forger strip the DELEG by leaving the whole
// referral out (draft-ietf-deleg-09 section 5.4.3).
func (t task) skippedDELEG(ctx context.Context, at *cut, target dnsname.Name) (*cut, error) {
	for from := t.trustFrom(at); ; {
		next, found, err := t.nextCut(ctx, from, target)
		if !found {
			return nil, err
		}
		keys, _, err := t.keysOf(ctx, from)
		if err != nil {
			return nil, err
		}
		if from = next; !keys.ADT {
			continue
		}
		deleg, err := t.learn(ctx, request{question: question{next.zone, rr.TypeDELEG}})
		if err != nil {
			return nil, err
		}
		if deleg.kind == kindData {
			return &cut{
				Delegation: Delegation{Zone: next.zone, DELEG: deleg.rdata}, via: ViaDELEG,
				trust: next, expires: earliest(next.expires, deleg.expires, at.expires),
			}, nil
		}
	}
}

// keysOf returns the validated keys of a secure zone, and when they expire.
func (t task) keysOf(ctx context.Context, zone trust) (*validate.Keys, time.Time, error) {
	f, err := t.learn(ctx, request{question: question{zone.zone, dns.TypeDNSKEY}, against: &zone})
	if err != nil {
		return nil, time.Time{}, err
	}
	return f.keys, earliest(f.expires, zone.expires), nil
}
