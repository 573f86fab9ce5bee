package signer

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	flagOptOut = 1
	hashSize   = 20
	hashLabel  = 32
	// nsec3Param is SHA-1, no flags, no iterations and no salt.
	nsec3Param = wire.Rdata("\x01\x00\x00\x00\x00")
	// bitmapAt is where the types start in an NSEC3 with those parameters.
	bitmapAt = len(nsec3Param) + 1 + hashSize
)

type hash = [hashSize]byte

var hashParams zone.NSEC3Params

func (r *run) hashedName(h hash) dnsname.Name {
	return r.txn.Origin() + dnsname.Name(zone.HashEncoding.EncodeToString(h[:])+"\x00")
}

func (r *run) nsec3(next hash, types string) zone.RRset {
	var buf [bitmapAt + 64]byte
	rdata := append(append(append(append(buf[:0], nsec3Param...), hashSize), next[:]...), types...)
	if r.Chain == NSEC3OptOut {
		rdata[1] = flagOptOut
	}
	return derived(zone.NewRRset(zone.Of(dns.TypeNSEC3), r.ttl, wire.Rdata(rdata)))
}

// passesOver reports whether opt-out leaves a name out of the chain. It never
// leaves out an empty non-terminal, though RFC 5155 section 7.1 would let it:
// that takes a search of the subtree, and makes NODATA there insecure.
func (r *run) passesOver(s shape) bool { return r.Chain == NSEC3OptOut && s.insecure }

// repairNSEC3 signs the dirty names, and mends the chain at their hashes, at
// those of their ancestors, and before each hash that came or went.
func (r *run) repairNSEC3(dirty []dnsname.Name) error {
	r.dropStrays(dirty)
	origin := r.txn.Origin()
	var tasks []task
	var links []dnsname.Name
	lineage := map[dnsname.Name]bool{origin: true}
	for _, name := range dirty {
		if node := r.txn.Node(name); !node.Empty() {
			tasks = append(tasks, task{node: node, cut: shapeOf(origin, node).cut, hidden: occluded(r.txn, name)})
		}
		links = append(links, name) // Survey names links too
		for ; !lineage[name]; name = name.Parent() {
			lineage[name] = true
		}
	}
	var moved []dnsname.Name
	for name := range lineage {
		node, owner := r.txn.Node(name), hashParams.HashedName(origin, name)
		s, link := shapeOf(origin, node), zone.NewNode(owner)
		if _, exists := r.txn.Find(name); exists && !r.passesOver(s) && !occluded(r.txn, name) {
			link = link.With(r.nsec3(hash{}, bitmap(r.Chain, node, s)))
		}
		if link.Empty() != r.txn.Hashed().Node(owner).Empty() {
			moved = append(moved, owner)
		}
		r.txn.PutHashed(link)
		links = append(links, owner)
	}
	for _, owner := range moved {
		links = append(links, r.linkBefore(owner))
	}
	for _, owner := range ordered(links) {
		if link := r.txn.Hashed().Node(owner); !link.Empty() {
			next, err := r.hashAfter(owner)
			if err != nil {
				return err
			}
			types := link.Set(dns.TypeNSEC3).First()[bitmapAt:]
			tasks = append(tasks, task{node: link, hashed: true, denial: r.nsec3(next, string(types))})
		}
	}
	return r.finish(tasks)
}

func (r *run) linkBefore(owner dnsname.Name) dnsname.Name {
	for link := range r.txn.Hashed().Back(owner) {
		if link.Name() != owner {
			return link.Name()
		}
	}
	last, _ := r.txn.Hashed().Last()
	return last.Name()
}

func (r *run) hashAfter(owner dnsname.Name) (next hash, err error) {
	for _, from := range []dnsname.Name{owner + "\x00", r.txn.Origin()} {
		for link := range r.txn.Hashed().From(from) {
			if raw, err := zone.HashEncoding.DecodeString(link.Name().Label()); err == nil && len(raw) == hashSize {
				return hash(raw), nil
			}
			break
		}
	}
	return next, fmt.Errorf("the NSEC3 chain is damaged after %s", owner)
}

// hashChain gathers a whole chain in 24 octets a link, which hold no pointer.
type hashChain struct {
	links   []link
	bitmaps []string
	index   map[string]uint32 // into bitmaps
	last    dnsname.Name
}

type link struct {
	hash   hash
	bitmap uint32
}

// add takes the next name that is not occluded, and the empty non-terminals
// that lead to it.
func (c *hashChain) add(r *run, node zone.Node, s shape) {
	if c.index == nil {
		c.index, c.last = map[string]uint32{}, r.txn.Origin()
		c.links = make([]link, 0, r.txn.Names().Len())
	}
	for above := node.Name().Parent(); !c.last.Within(above); above = above.Parent() {
		c.addLink(above, "")
	}
	if c.last = node.Name(); !r.passesOver(s) {
		c.addLink(node.Name(), bitmap(r.Chain, node, s))
	}
}

func (c *hashChain) addLink(name dnsname.Name, types string) {
	at, known := c.index[types]
	if !known {
		at = uint32(len(c.bitmaps))
		c.index[types], c.bitmaps = at, append(c.bitmaps, types)
	}
	c.links = append(c.links, link{hashParams.Hash(name), at})
}

// putChain makes c the zone's only NSEC3 chain. It is empty under NSEC.
func (r *run) putChain(c hashChain, advance func(int)) error {
	slices.SortFunc(c.links, func(a, b link) int { return bytes.Compare(a.hash[:], b.hash[:]) })
	var tasks []task
	for start := 0; start < len(c.links); start += pageSize {
		tasks = tasks[:0]
		for i := start; i < min(start+pageSize, len(c.links)); i++ {
			this, next := c.links[i], c.links[(i+1)%len(c.links)]
			owner := r.hashedName(this.hash)
			if this.hash == next.hash && len(c.links) > 1 {
				return fmt.Errorf("two names have the NSEC3 hash %s", owner)
			}
			tasks = append(tasks, task{node: r.txn.Hashed().Node(owner), hashed: true, denial: r.nsec3(next.hash, c.bitmaps[this.bitmap])})
		}
		if err := r.finish(tasks); err != nil {
			return err
		}
		advance(len(tasks))
	}
	if r.txn.Hashed().Len() == len(c.links) {
		return nil
	}
	rest := c.links
	return eachPage(r.txn.Hashed(), r.txn.Origin(), func(page []zone.Node) error {
		for _, node := range page {
			if len(rest) > 0 && node.Name() == r.hashedName(rest[0].hash) {
				rest = rest[1:]
			} else {
				r.txn.PutHashed(zone.NewNode(node.Name()))
			}
		}
		return nil
	})
}
