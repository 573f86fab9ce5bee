package validate

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	flagOptOut  = 1
	hashedLabel = 32 // a SHA-1 hash in base32hex, which sorts as the hash does
)

type nsec3Chain struct {
	validator *Validator
	zone      dnsname.Name
	params    zone.NSEC3Params
	links     []nsec3Link
	hashes    map[dnsname.Name]string
}

type nsec3Link struct {
	owner, next string
	optOut      bool
	types       bitmap
}

// add ignores what RFC 5155 sections 8.1 and 8.2 say to, and the records of any
// chain but the first.
func (c *nsec3Chain) add(owner dnsname.Name, record *dns.NSEC3, rdata wire.Rdata) {
	params, ok := zone.ReadNSEC3Params(rdata)
	link := nsec3Link{owner.Label(), strings.ToLower(record.NextDomain), record.Flags == flagOptOut, record.TypeBitMap}
	if !ok || record.Flags > flagOptOut || owner.Parent() != c.zone || len(link.owner) != hashedLabel || len(link.next) != hashedLabel {
		return
	}
	if len(c.links) == 0 {
		c.params, c.hashes = params, map[dnsname.Name]string{}
	}
	if params == c.params {
		c.links = append(c.links, link)
	}
}

func (c *nsec3Chain) hash(name dnsname.Name) (string, error) {
	if hash, ok := c.hashes[name]; ok {
		return hash, nil
	}
	v := c.validator
	if int(c.params.Iterations) > v.limits.NSEC3Iterations {
		return "", fmt.Errorf("%s hashes with %d iterations: %w", c.zone, c.params.Iterations,
			&LimitError{"NSEC3 iterations", v.limits.NSEC3Iterations})
	}
	if err := v.spend(&v.hashes, v.limits.NSEC3Hashes, "NSEC3 hashes"); err != nil {
		return "", err
	}
	c.hashes[name] = c.params.HashedName(dnsname.Root, name).Label()
	return c.hashes[name], nil
}

func (c *nsec3Chain) types(name dnsname.Name) (bitmap, bool, error) {
	hash, err := c.hash(name)
	if err != nil {
		return nil, false, err
	}
	for _, link := range c.links {
		if link.owner == hash && link.types.has(dns.TypeSOA) == (name == c.zone) {
			return link.types, true, nil
		}
	}
	return nil, false, nil
}

func (c *nsec3Chain) absent(name dnsname.Name) (gap, error) {
	hash, err := c.hash(name)
	if err != nil {
		return gap{}, err
	}
	for _, link := range c.links {
		after, before := link.owner < hash, hash < link.next
		if after && before || link.next <= link.owner && (after || before) {
			return gap{proven: true, optOut: link.optOut}, nil
		}
	}
	return gap{}, nil
}
