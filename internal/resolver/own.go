package resolver

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/validate"
)

// fromOwnZone answers from a zone that the caller holds. Such data needs no
// signature to be trusted, and is too cheap to cache.
func (t task) fromOwnZone(q question) (*fact, error) {
	view := t.scope.own
	query := answer.Query{Name: q.name, Type: q.qtype, DE: true}
	msg := answer.Lookup(view, query).Reply(newQuery(q), query, dns.MaxMsgSize)
	heard, err := readReply(msg, q, view.Origin(), false)
	if err != nil {
		return nil, err
	}
	if heard.kind == kindReferral {
		return nil, unusablef("%s is delegated from %s", q.name, view.Origin())
	}
	at := &cut{Delegation: Delegation{Zone: view.Origin()}, expires: never}
	return t.newFact(at, q, heard, trust{zone: at.Zone, state: validate.Secure, expires: never},
		validate.Verdict{State: validate.Secure, TTL: maxTTL})
}
