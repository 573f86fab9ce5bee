package signer

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// repairNSEC signs the dirty names, and the names whose NSEC leads to one that
// came or went.
func (r *run) repairNSEC(dirty []dnsname.Name) error {
	r.dropStrays(dirty)
	names := dirty
	for _, name := range dirty {
		inChain := !r.txn.Node(name).Empty() && !occluded(r.txn, name)
		if inChain != r.base.Node(name).Has(dns.TypeNSEC) {
			names = append(names, r.before(name))
		}
	}
	var tasks []task
	for _, name := range ordered(names) {
		switch node := r.txn.Node(name); {
		case node.Empty():
		case occluded(r.txn, name):
			tasks = append(tasks, task{node: node, hidden: true})
		default:
			tasks = append(tasks, r.linked(node, r.after(node)))
		}
	}
	return r.finish(tasks)
}

// linked returns the task of giving node an NSEC that leads to next.
func (r *run) linked(node zone.Node, next dnsname.Name) task {
	s := shapeOf(r.txn.Origin(), node)
	var buf [dnsname.MaxWire + 64]byte
	rdata := append(next.AppendWire(buf[:0]), bitmap(NSEC, node, s)...)
	return task{node: node, cut: s.cut, denial: derived(zone.NewRRset(zone.Of(dns.TypeNSEC), r.ttl, wire.Rdata(rdata)))}
}

// before returns the last name of the chain that sorts before name.
func (r *run) before(name dnsname.Name) dnsname.Name {
	for node := range r.txn.Names().Back(name) {
		if node.Name() == name {
			continue
		}
		if top, hidden := hider(r.txn, node.Name()); hidden {
			return top.Name()
		}
		return node.Name()
	}
	return r.txn.Origin()
}

// after returns the name that follows node in the chain.
func (r *run) after(node zone.Node) dnsname.Name {
	origin, from := r.txn.Origin(), node.Name()
	if shapeOf(origin, node).hides {
		if from == origin {
			return origin
		}
		// A name ends in a zero octet, so this sorts just after its subtree.
		from = from[:len(from)-1] + "\x01"
	}
	for next := range r.txn.Names().From(from) {
		if next.Name() != node.Name() {
			return next.Name()
		}
	}
	return origin
}
