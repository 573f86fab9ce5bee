package rollover

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/signer"
)

// cache holds each value of an RRset, as the keys that it is about, and the
// minute until which some resolver may have it.
type cache []cached

type cached struct {
	keys, signedBy []Key
	until          int
}

func (c *cache) serve(keys, signedBy []Key, until int) {
	same := func(a, b Key) bool { return a.DNSKEY == b.DNSKEY }
	for i, held := range *c {
		if slices.EqualFunc(held.keys, keys, same) && slices.EqualFunc(held.signedBy, signedBy, same) {
			(*c)[i].until = max(held.until, until)
			return
		}
	}
	*c = append(*c, cached{keys, signedBy, until})
}

func (c *cache) expire(now int) {
	*c = slices.DeleteFunc(*c, func(v cached) bool { return v.until <= now })
}

// vouches is the strictest validator: for every algorithm among trusted, one of those keys signs.
func vouches(trusted, signedBy []Key) bool {
	for _, key := range trusted {
		if !slices.ContainsFunc(signedBy, func(s Key) bool {
			return s.DNSKEY.Algorithm == key.DNSKEY.Algorithm && slices.ContainsFunc(trusted, func(k Key) bool { return k.DNSKEY == s.DNSKEY })
		}) {
			return false
		}
	}
	return true
}

func (r *rig) with(duty func(signer.Use) bool) []Key {
	return slices.DeleteFunc(slices.Clone(r.Keys.Keys), func(k Key) bool { return !duty(r.Keys.Use(k)) })
}

// simulate runs a zone, minute by minute, through random requests, changes of
// TTL and outages, with secondaries that take some minutes of service to follow.
func simulate(t *testing.T, seed uint64, tamper func(*Facts)) error {
	r := newRig(t, Policy{})
	r.rng = rand.New(rand.NewPCG(seed, 0))
	r.facts.KeyTTL, r.facts.DataTTL = 600, 1200
	r.step()
	const dsTTL, lag = 15, 5
	type version struct {
		published, keySigners, dataSigners []Key
		keyTTL, dataTTL                    int
	}
	var servers []version // what secondaries may be serving
	var ds, dnskeys, data cache
	atParent, signedBy := r.with(func(u signer.Use) bool { return u.ForParent }), r.with(func(u signer.Use) bool { return u.SignsData })
	r.gate.Parent = r.parentWith(dsTTL*60, atParent...)
	for minute, upAt := 0, 0; minute < 1200; minute++ {
		r.now = epoch.Add(time.Duration(minute) * time.Minute)
		calm := minute > 500
		if minute >= upAt {
			switch chance := r.rng.IntN(300); {
			case calm:
			case chance < 4:
				r.roll([]Role{KSK, ZSK}[chance%2])
			case chance == 4:
				r.policy.Algorithm = []dnskey.Algorithm{dnskey.Ed25519, dnskey.ECDSAP256}[r.rng.IntN(2)]
			case chance == 5:
				r.policy.Scheme = []Scheme{Split, Combined}[r.rng.IntN(2)]
			case chance < 9:
				r.facts.HoldsDELEG = !r.facts.HoldsDELEG
			case chance < 15:
				r.facts.KeyTTL, r.facts.DataTTL = 60*(1+r.rng.Uint32N(30)), 60*(1+r.rng.Uint32N(30))
			}
			truth := r.facts
			tamper(&r.facts)
			r.step()
			r.facts = truth
			wanted := r.with(func(u signer.Use) bool { return u.SignsData })
			v := version{
				r.with(func(u signer.Use) bool { return u.Published }), r.with(func(u signer.Use) bool { return u.SignsKeys }),
				wanted, int(truth.KeyTTL / 60), int(truth.DataTTL / 60),
			}
			if r.rng.IntN(10) == 0 {
				signedBy = wanted
			}
			r.facts.Resigned = slices.EqualFunc(signedBy, wanted, func(a, b Key) bool { return a.DNSKEY == b.DNSKEY })
			behind := v
			behind.dataSigners = signedBy
			servers = append(servers[max(0, len(servers)-2*lag):], v, behind)
			if cds := r.with(func(u signer.Use) bool { return u.ForParent }); r.rng.IntN(10) == 0 && cds[0].DNSKEY != atParent[0].DNSKEY {
				atParent, r.gate.Parent = cds, r.parentWith(dsTTL*60, cds...)
			}
			if truth.HoldsDELEG && !r.Keys.HasADT() {
				return fmt.Errorf("minute %d: DELEG without ADT: %s", minute, r.picture())
			}
			if !calm && r.rng.IntN(100) == 0 {
				upAt = minute + 1 + r.rng.IntN(60)
				r.facts.Serving = epoch.Add(time.Duration(upAt) * time.Minute)
			}
		}
		ds.serve(atParent, nil, minute+dsTTL)
		for _, v := range servers {
			dnskeys.serve(v.published, v.keySigners, minute+v.keyTTL)
			data.serve(nil, v.dataSigners, minute+v.dataTTL)
		}
		ds.expire(minute)
		dnskeys.expire(minute)
		data.expire(minute)
		for _, keys := range dnskeys {
			if slices.ContainsFunc(ds, func(v cached) bool { return !vouches(v.keys, keys.signedBy) }) ||
				slices.ContainsFunc(data, func(v cached) bool { return !vouches(keys.keys, v.signedBy) }) {
				return fmt.Errorf("minute %d: bogus at %s", minute, r.picture())
			}
		}
	}
	if len(r.Waits) > 0 {
		return fmt.Errorf("it never ends: %v", r.Waits)
	}
	return nil
}

func TestWhateverCachesHoldValidates(t *testing.T) {
	for seed := range uint64(60) {
		if err := simulate(t, seed, func(*Facts) {}); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestSimulationNoticesAMissingWait(t *testing.T) {
	for name, tamper := range map[string]func(*Facts){
		"DNSKEY TTL": func(f *Facts) { f.KeyTTL = 0 },
		"data TTL":   func(f *Facts) { f.DataTTL = 0 },
		"re-signing": func(f *Facts) { f.Resigned = true },
		"downtime":   func(f *Facts) { f.Serving = epoch },
	} {
		noticed := false
		for seed := uint64(0); seed < 200 && !noticed; seed++ {
			noticed = simulate(t, seed, tamper) != nil
		}
		if !noticed {
			t.Errorf("ignoring the %s did no harm", name)
		}
	}
}
