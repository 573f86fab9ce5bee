package validate

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

type nsecChain struct {
	zone  dnsname.Name
	links []nsecLink
}

type nsecLink struct {
	owner, next dnsname.Name
	types       bitmap
}

func (c *nsecChain) add(owner dnsname.Name, record *dns.NSEC) {
	next, err := dnsname.Parse(record.NextDomain)
	types := bitmap(record.TypeBitMap)
	ordered := next > owner && next.Within(c.zone) || next == c.zone
	if err == nil && ordered && types.has(dns.TypeSOA) == (owner == c.zone) {
		c.links = append(c.links, nsecLink{owner, next, types})
	}
}

// spans reports whether name lies strictly inside the link, and not in the
// shadow of a cut or DNAME at its owner (RFC 6840 section 4.1).
func (c *nsecChain) spans(link nsecLink, name dnsname.Name) bool {
	if name.Below(link.owner) && (link.types.isCut() || link.types.has(dns.TypeDNAME)) {
		return false
	}
	return name.Within(c.zone) && link.owner < name && (name < link.next || link.next == c.zone)
}

func (c *nsecChain) types(name dnsname.Name) (bitmap, bool, error) {
	for _, link := range c.links {
		if link.owner == name {
			return link.types, true, nil
		}
	}
	for _, link := range c.links {
		if c.spans(link, name) && link.next.Below(name) {
			return nil, true, nil // an empty non-terminal
		}
	}
	return nil, false, nil
}

func (c *nsecChain) absent(name dnsname.Name) (gap, error) {
	for _, link := range c.links {
		if c.spans(link, name) && !link.next.Below(name) {
			encloser := name
			for !link.owner.Within(encloser) && !link.next.Within(encloser) {
				encloser = encloser.Parent()
			}
			return gap{proven: true, encloser: encloser, knowsEncloser: true}, nil
		}
	}
	return gap{}, nil
}
