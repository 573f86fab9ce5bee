package resolver

import (
	"context"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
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

// descend carries trust down to the zone that holds target, by asking for the
// DS of each name on the way. It finds the cuts that no referral showed: those
// behind a forwarder, or between zones on the same servers.
func (t task) descend(ctx context.Context, from trust, target dnsname.Name) (trust, error) {
	for name := from.zone; from.state == validate.Secure && target.Below(name); {
		// The keys come first, because fetching them finds the zone's own servers.
		if _, _, err := t.keysOf(ctx, from); err != nil {
			return trust{}, err
		}
		name = name.Toward(target)
		f, err := t.learn(ctx, request{question: question{name, dns.TypeDS}})
		if err != nil {
			return trust{}, err
		}
		expires := earliest(from.expires, f.expires)
		switch {
		case f.state != validate.Secure:
			from = trust{zone: name, state: f.state, expires: expires}
		case f.kind == kindData:
			from = trustIn(name, f.rdata, expires)
		case f.atCut:
			from = trustIn(name, nil, expires)
		case f.kind == kindNoName:
			return from, nil
		default:
			continue
		}
		t.traceUnreferred(from)
	}
	return from, nil
}

// keysOf returns the validated keys of a secure zone, and when they expire.
func (t task) keysOf(ctx context.Context, zone trust) (*validate.Keys, time.Time, error) {
	f, err := t.learn(ctx, request{question: question{zone.zone, dns.TypeDNSKEY}, against: &zone})
	if err != nil {
		return nil, time.Time{}, err
	}
	return f.keys, earliest(f.expires, zone.expires), nil
}
