package zone

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	slabBytes = 256 << 10
	// A node in a slab is the sizes of its name and its sets, and then both.
	packedHeader  = 4
	maxPackedNode = slabBytes / 16
)

// pack holds the nodes of a large unsigned zone as it was loaded, in a few long
// strings and two indexes without pointers. So the garbage collector, which
// runs all the time while queries come, has next to nothing to mark, and a name
// is found with two reads of memory. It never changes once it is sorted.
type pack struct {
	slabs   []string
	filling strings.Builder
	count   int

	seed maphash.Seed
	// slots is a hash table with linear probing. Each key is a name's hash.
	slots []ref
	// order lists the nodes in canonical order. Each key is the start of a name's lead.
	order []ref
}

// ref is a key in the upper half, and a node's place in the slabs in the lower.
type ref uint64

func (r ref) key() uint32 { return uint32(r >> 32) }

func refOf(key, place uint32) ref { return ref(key)<<32 | ref(place) }

func newPack() *pack { return &pack{seed: maphash.MakeSeed(), slots: make([]ref, 1<<10)} }

// item returns a node without its lead.
func (p *pack) item(r ref) item {
	data := p.slabs[uint32(r)/slabBytes][uint32(r)%slabBytes:]
	name, sets := int(uint16At(data)), int(uint16At(data[2:]))
	return item{lead: uint64(name), data: data[packedHeader : packedHeader+name+sets]}
}

// slot returns the slot that has a name, or else the empty one that would.
func (p *pack) slot(name dnsname.Name) (slot *ref, hash uint32) {
	hash = uint32(maphash.String(p.seed, string(name))) | 1<<31 // so that no slot in use is zero
	for at, mask := hash, uint32(len(p.slots)-1); ; at++ {
		if slot = &p.slots[at&mask]; *slot == 0 || slot.key() == hash && p.item(*slot).name() == name {
			return slot, hash
		}
	}
}

// find returns a node without its lead. A nil pack has none.
func (p *pack) find(name dnsname.Name) (item, bool) {
	if p != nil {
		if slot, _ := p.slot(name); *slot != 0 {
			return p.item(*slot), true
		}
	}
	return item{}, false
}

// add stores a node in the place of any of its name, unless it is too large or the pack is full.
func (p *pack) add(node Node) bool {
	size := packedHeader + len(node.name) + len(node.sets)
	if size > maxPackedNode || len(p.slabs) == math.MaxUint32/slabBytes {
		return false
	}
	if len(p.slabs) == 0 || p.filling.Len()+size > slabBytes {
		p.filling, p.slabs = strings.Builder{}, append(p.slabs, "")
		p.filling.Grow(slabBytes)
	}
	last, start := len(p.slabs)-1, p.filling.Len()
	p.filling.Write([]byte{byte(len(node.name) >> 8), byte(len(node.name)), byte(len(node.sets) >> 8), byte(len(node.sets))})
	p.filling.WriteString(string(node.name))
	p.filling.WriteString(node.sets)
	p.slabs[last] = p.filling.String()

	slot, hash := p.slot(node.name)
	if *slot == 0 {
		p.count++
	}
	if *slot = refOf(hash, uint32(last)*slabBytes+uint32(start)); p.count > len(p.slots)/4*3 {
		p.grow()
	}
	return true
}

func (p *pack) grow() {
	old := p.slots
	p.slots = make([]ref, 2*len(old))
	mask := uint32(len(p.slots) - 1)
	for _, held := range old {
		if held != 0 {
			at := held.key()
			for p.slots[at&mask] != 0 {
				at++
			}
			p.slots[at&mask] = held
		}
	}
}

// sort ends the filling.
func (p *pack) sort(origin dnsname.Name) {
	p.order = make([]ref, 0, p.count)
	for _, held := range p.slots {
		if held != 0 {
			p.order = append(p.order, refOf(uint32(leadOf(origin, p.item(held).name())>>32), uint32(held)))
		}
	}
	slices.SortFunc(p.order, func(a, b ref) int {
		if a.key() != b.key() {
			return cmp.Compare(a, b)
		}
		return cmp.Compare(p.item(a).name(), p.item(b).name())
	})
}

// search returns where in the order a key is, or else would be.
func (p *pack) search(key item) (at int, found bool) {
	return slices.BinarySearchFunc(p.order, key, func(r ref, key item) int {
		if lead := uint32(key.lead >> 32); r.key() != lead {
			return cmp.Compare(r.key(), lead)
		}
		return cmp.Compare(p.item(r).name(), key.name())
	})
}

// readAhead is how many nodes a walk has the processor fetch at a time.
const readAhead = 32

// fetch reads the start of the nodes from a place in the order on. They are
// scattered over the slabs, and reads that do not depend on each other overlap.
//
//go:noinline
func (p *pack) fetch(at int) (unused byte) {
	for _, r := range p.order[at:min(at+readAhead, len(p.order))] {
		slab, start := p.slabs[uint32(r)/slabBytes], int(uint32(r)%slabBytes)
		unused += slab[start] + slab[min(start+64, len(slab)-1)]
	}
	return unused
}
