package childkey

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
)

func numbered(n int) dnskey.Public {
	return dnskey.Public{Flags: dnskey.FlagsHost, Algorithm: dnskey.Ed25519, Key: fmt.Sprintf("%032d", n)}
}

func TestTransitions(t *testing.T) {
	a, b := numbered(1), numbered(2)
	type step func(*Ring)
	offer := func(key dnskey.Public, replace bool) step {
		return func(r *Ring) { r.Offer(key, Offer{At: r.Now, Replace: replace, Stage: Validating}) }
	}
	promote := func(key dnskey.Public) step { return func(r *Ring) { r.Promote([]dnskey.Public{key}, AtApex, "") } }
	roll := func(signer dnskey.Public, edits ...Edit) step { return func(r *Ring) { _ = r.Roll(signer, edits) } }
	move := func(r *Ring) { r.Tenure++ }
	unfile := func(r *Ring) { r.Folder = nil }
	refile := func(r *Ring) { r.Folder = []dnskey.Public{a} }
	revoke := func(r *Ring) { r.Revoke(a, "") }
	flood := func(r *Ring) {
		for n := range 100 {
			offer(numbered(100+n), true)(r)
		}
	}
	reflagged := a
	reflagged.Flags = 256

	// Each starts with a in the keys folder.
	for name, test := range map[string]struct {
		steps []step
		a, b  State
	}{
		"an offer removes nothing":           {[]step{offer(b, true)}, Trusted, Known},
		"validation replaces":                {[]step{offer(b, true), promote(b)}, Superseded, Trusted},
		"a lone add replaces nothing":        {[]step{offer(b, false), promote(b)}, Trusted, Trusted},
		"no trust without an offer":          {[]step{promote(b)}, Trusted, Unknown},
		"failure keeps the old key":          {[]step{offer(b, true), func(r *Ring) { r.Find(b).Offer.Stage, r.Find(b).Offer.Next = Rejected, r.Now.Add(time.Hour) }}, Trusted, Failed},
		"superseded for good":                {[]step{offer(b, true), promote(b), offer(a, true), promote(a)}, Superseded, Trusted},
		"revoked under any flags":            {[]step{revoke, offer(reflagged, true), promote(reflagged), unfile, refile}, Revoked, Unknown},
		"the operator lifts that":            {[]step{revoke, func(r *Ring) { r.Trust(a, "") }}, Trusted, Unknown},
		"a move suspends":                    {[]step{move}, Suspended, Unknown},
		"filing again does not lift":         {[]step{move, unfile, refile}, Suspended, Unknown},
		"a new bootstrap does":               {[]step{move, offer(a, true), promote(a)}, Trusted, Unknown},
		"a move ends a validation":           {[]step{offer(b, true), move, promote(b)}, Suspended, Unknown},
		"a successor ends suspension":        {[]step{move, offer(b, true), promote(b)}, Superseded, Trusted},
		"withdrawn stays out":                {[]step{unfile, offer(a, true), promote(a)}, Withdrawn, Unknown},
		"a roll in two steps":                {[]step{roll(a, Edit{true, b}), roll(b, Edit{Key: a})}, Superseded, Trusted},
		"a roll in one":                      {[]step{roll(a, Edit{}, Edit{true, b})}, Superseded, Trusted},
		"a thief cannot retire the next key": {[]step{roll(a, Edit{true, b}), roll(a, Edit{Key: b}), offer(b, true), promote(b)}, Superseded, Trusted},
		"nor end its bootstrap":              {[]step{offer(b, true), roll(a, Edit{true, b}), roll(a, Edit{Key: b}), promote(b)}, Superseded, Trusted},
		"the last key stays":                 {[]step{roll(a, Edit{})}, Trusted, Unknown},
		"a suspended key cannot roll":        {[]step{move, roll(a, Edit{true, b})}, Suspended, Unknown},
		"a flood evicts mere offers":         {[]step{offer(b, true), flood}, Trusted, Unknown},
		"but not what is published":          {[]step{offer(b, true), func(r *Ring) { r.Find(b).Offer.Published = true }, flood}, Trusted, Known},
		"nor the record of suspension":       {[]step{move, offer(a, true), flood}, Suspended, Unknown},
	} {
		ring := &Ring{Folder: []dnskey.Public{a}, Now: time.Unix(1e9, 0)}
		for _, step := range test.steps {
			ring.bind()
			ring.Now = ring.Now.Add(time.Second)
			step(ring)
			ring.tidy()
		}
		ring.bind()
		if ring.State(a) != test.a || ring.State(b) != test.b || len(ring.Keys) > 2+MaxOffers {
			t.Errorf("%s: %s and %s among %d keys, want %s and %s", name, ring.State(a), ring.State(b), len(ring.Keys), test.a, test.b)
		}
	}
}

func TestAFullRingMakesRoomForAValidatedKey(t *testing.T) {
	ring := &Ring{Folder: []dnskey.Public{numbered(0)}}
	ring.bind()
	for n := 1; n <= MaxTrusted; n++ {
		if err := ring.Roll(numbered(0), []Edit{{true, numbered(n)}}); (err != nil) != (n == MaxTrusted) {
			t.Fatalf("key %d: %v", n, err)
		}
	}
	ring.Offer(numbered(99), Offer{Stage: Validating})
	ring.Promote([]dnskey.Public{numbered(99)}, AtApex, "")
	if trusted := ring.In(Trusted); len(trusted) != MaxTrusted || !slices.Contains(trusted, numbered(99)) {
		t.Errorf("trusted: %v", trusted)
	}
}
