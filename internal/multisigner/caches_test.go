package multisigner

import (
	"errors"
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

var (
	errBogus = errors.New("bogus")
	errStuck = errors.New("stuck")
)

// cache holds each value of an RRset, as the keys that it is about, and the tick
// until which some resolver may have it.
type cache []cached

type cached struct {
	from           dnsname.Name
	keys, signedBy []dnskey.Public
	until          int
}

func (c *cache) add(value cached) {
	for i, held := range *c {
		if held.from == value.from && slices.Equal(held.keys, value.keys) && slices.Equal(held.signedBy, value.signedBy) {
			(*c)[i].until = max(held.until, value.until)
			return
		}
	}
	*c = append(*c, value)
}

// caches is all that the resolvers of the world may hold, together.
type caches struct {
	ds, dnskeys, data cache
	// asked says until when resolvers may know of a name server.
	asked map[dnsname.Name]int
}

// vouches stands for all validators, also those that know just one algorithm:
// for each in the DS set, a trusted key signs.
func vouches(ds, trusted, signedBy []dnskey.Public) bool {
	return !slices.ContainsFunc(ds, func(key dnskey.Public) bool {
		return !slices.ContainsFunc(signedBy, func(s dnskey.Public) bool { return s.Algorithm == key.Algorithm && slices.Contains(trusted, s) })
	})
}

// check fills the caches with all that is served, and validates every combination.
func (c *caches) check(w *world) error {
	if c.asked == nil {
		c.asked = map[dnsname.Name]int{}
	}
	for _, held := range []*cache{&c.ds, &c.dnskeys, &c.data} {
		*held = slices.DeleteFunc(*held, func(value cached) bool { return value.until < w.now })
	}
	c.ds.add(cached{keys: w.parent.ds, until: w.now + int(w.ttl.ds)})
	for _, host := range slices.Concat(w.parent.ns, w.deleg) {
		c.asked[host] = w.now + int(w.ttl.ns)
	}
	for _, p := range w.providers {
		if c.asked[p.host] < w.now || w.dark(p) {
			continue
		}
		for _, served := range p.versions {
			c.dnskeys.add(cached{p.host, served.Keys, served.KeySigners, w.now + int(w.ttl.key)})
			c.data.add(cached{p.host, nil, served.DataSigners, w.now + int(w.ttl.data)})
			// A provider that is gone could keep resolvers for ever by its own NS RRset, if they let it.
			if w.named(p) && p.input.roster.names(p.name) && !p.state.Lapsed && !p.state.Report.Lost || slices.Contains(w.parent.ns, p.host) {
				for _, host := range served.NS {
					c.asked[host] = w.now + int(w.ttl.ns)
				}
			}
		}
	}
	for _, keys := range c.dnskeys {
		for _, ds := range c.ds {
			if !vouches(ds.keys, ds.keys, keys.signedBy) {
				return fmt.Errorf("%w: the DS of %s, and the DNSKEY RRset from %s, signed by %s", errBogus, tags(ds.keys), keys.from, tags(keys.signedBy))
			}
			for _, data := range c.data {
				// No algorithm is published without its signatures (RFC 6781 section 4.1.4).
				unsigned := slices.ContainsFunc(keys.keys, func(key dnskey.Public) bool { return !hasAlgorithm(data.signedBy, key.Algorithm) })
				if unsigned || !vouches(ds.keys, keys.keys, data.signedBy) {
					return fmt.Errorf("%w: the keys %s from %s, and data from %s, signed by %s", errBogus, tags(keys.keys), keys.from, data.from, tags(data.signedBy))
				}
			}
		}
	}
	return nil
}
