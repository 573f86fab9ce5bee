package signer

import (
	"context"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// run is one call of Sign.
type run struct {
	*Signer
	Job
	ctx  context.Context
	txn  *zone.Txn
	base *zone.Snapshot
	ring ring
	ttl  uint32 // of NSEC and NSEC3
	made atomic.Int64
}

// task is a node to put in order.
type task struct {
	node   zone.Node
	denial zone.RRset // its NSEC or NSEC3, if it has one
	cut    bool
	hidden bool // occluded, so nothing in it is signed
	hashed bool // of the NSEC3 chain
}

// tasksPerWorker is the least work that is worth another goroutine.
const tasksPerWorker = 16

// finish signs the tasks' nodes on all cores, and stores them.
func (r *run) finish(tasks []task) error {
	var next atomic.Int64
	changed := make([]bool, len(tasks))
	work := func() (err error) {
		for i := next.Add(1) - 1; i < int64(len(tasks)) && err == nil; i = next.Add(1) - 1 {
			before := tasks[i].node
			tasks[i].node, err = r.signNode(tasks[i])
			changed[i] = tasks[i].node != before
		}
		return err
	}
	var workers errgroup.Group
	for range min(runtime.GOMAXPROCS(0), len(tasks)/tasksPerWorker) - 1 {
		workers.Go(work)
	}
	err := work()
	if failed := workers.Wait(); err == nil {
		err = failed
	}
	if err != nil {
		return err
	}
	for i, t := range tasks {
		switch {
		case !changed[i]:
		case t.hashed:
			r.txn.PutHashed(t.node)
		default:
			r.txn.PutNode(t.node)
		}
	}
	return r.ctx.Err()
}

// signNode returns the task's node with its denial record and signatures.
func (r *run) signNode(t task) (zone.Node, error) {
	name := t.node.Name()
	var room [12]zone.RRset
	sets := room[:0]
	for set := range t.node.Sets() {
		if isData(set) {
			sets = append(sets, set)
		}
	}
	if !t.denial.Empty() {
		sets = append(sets, t.denial)
	}
	if t.hidden {
		return zone.NewNode(name, sets...), nil
	}
	tree := r.base.Names()
	if t.hashed {
		tree = r.base.Hashed()
	}
	old := tree.Node(name)
	for _, set := range slices.Clip(sets) {
		if t.cut && !zone.AuthoritativeAtCut(set.Type) || set.Type == dns.TypeZONEMD && name == r.txn.Origin() {
			continue
		}
		signatures, err := r.signSet(old, set)
		if err != nil {
			return zone.Node{}, err
		}
		sets = append(sets, signatures)
	}
	return zone.NewNode(name, sets...), nil
}

// signWhole goes over every name.
func (r *run) signWhole() error {
	origin, done, total := r.txn.Origin(), 0, r.txn.Names().Len()
	var chain hashChain
	if r.Chain != NSEC {
		total *= 2 // until the chain's length is known
	}
	advance := func(count int) {
		if done += count; r.Progress != nil {
			r.Progress(done, total)
		}
	}
	var walk occlusion
	var tasks []task
	var last zone.Node // waits for the name that its NSEC points to
	err := eachPage(r.txn.Names(), origin, func(page []zone.Node) error {
		tasks = tasks[:0]
		for _, node := range page {
			s := shapeOf(origin, node)
			switch {
			case walk.hidden(node.Name(), s) || !s.exists:
				tasks = append(tasks, task{node: node, hidden: true})
			case r.Chain != NSEC:
				chain.add(r, node, s)
				tasks = append(tasks, task{node: node, cut: s.cut})
			default:
				if !last.Empty() {
					tasks = append(tasks, r.linked(last, node.Name()))
				}
				last = node
			}
		}
		defer advance(len(page))
		return r.finish(tasks)
	})
	if err == nil && !last.Empty() {
		err = r.finish([]task{r.linked(last, origin)})
	}
	if err != nil {
		return err
	}
	total = done + len(chain.links)
	return r.putChain(chain, advance)
}

// dropStrays removes what the input put in the NSEC3 chain at these names, and
// the nodes that have lost all their data.
func (r *run) dropStrays(names []dnsname.Name) {
	for _, name := range names {
		if old := r.base.Hashed().Node(name); old != r.txn.Hashed().Node(name) {
			r.txn.PutHashed(old)
		}
		if node := r.txn.Node(name); !node.Empty() && !shapeOf(r.txn.Origin(), node).exists {
			r.txn.PutNode(zone.NewNode(name))
		}
	}
}
