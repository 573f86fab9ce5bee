package parent

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

// seenTable has the stamp of each delegation as it was last published, by zone
// and child. It is how a move is noticed that was made while the server was down.
const seenTable store.Table = "delegation-seen"

// childrenPerWrite keeps the first look at a large zone out of one transaction.
const childrenPerWrite = 10_000

// mirror is the copy of a zone that is kept elsewhere.
type mirror struct {
	// published is nil until the zone has been read. Only a round sets it, and
	// may read it without the lock.
	published  *zone.Snapshot
	references delegation.References
	// ahead is nil when it has to be made again.
	ahead *overlay

	// mirrored is where published came from; only rounds touch it.
	mirrored source
	// doubted is a version that the primary has contradicted.
	doubted atomic.Pointer[zone.Snapshot]
}

// overlay is the published zone with the queued changes.
type overlay struct {
	delegation.Names
	snapshot *zone.Snapshot
	// published and queued add up to the references.
	published, queued delegation.References
}

// References implements delegation.Zone. The caller holds the ledger's lock.
func (o *overlay) References(host dnsname.Name) int { return o.published[host] + o.queued[host] }

func (o *overlay) apply(changes ...*pending) {
	txn := o.snapshot.Edit()
	for _, change := range changes {
		if change.State == Sent { // it is not accepted until it shows
			continue
		}
		for _, edit := range slices.Concat(change.edits, change.orphans) {
			if edit.New.Type == dns.TypeNS {
				o.queued.Count(txn.Origin(), edit.Name, txn.Get(edit.Name, edit.New.Kind), -1)
				o.queued.Count(txn.Origin(), edit.Name, edit.New, +1)
			}
			txn.Put(edit.Name, edit.New)
		}
	}
	o.snapshot = txn.Snapshot()
	o.Names = delegation.NamesOf(o.snapshot)
}

// view returns the state that a change is judged against. The caller holds l.mu.
func (l *Ledger) view() *overlay {
	if l.ahead == nil {
		l.ahead = &overlay{snapshot: l.published, published: l.references, queued: delegation.References{}}
		l.ahead.apply(l.inOrder()...)
	}
	return l.ahead
}

// version is a state of the zone as its keeper published it.
type version struct {
	zone *zone.Snapshot
	// touched lists the names that differ from the version before; nil if that is not known.
	touched []dnsname.Name
	// by names the keeper, as the cause of a move.
	by string
	// mark, if set, is stored with whatever the version brings about.
	mark store.Write
}

func (v version) differences(before *zone.Snapshot) iter.Seq2[zone.Node, zone.Node] {
	if v.touched == nil {
		return zone.Differences(before.Names(), v.zone.Names())
	}
	return func(yield func(zone.Node, zone.Node) bool) {
		for _, name := range v.touched {
			if !yield(before.Node(name), v.zone.Node(name)) {
				return
			}
		}
	}
}

// take makes a version the published one, once all that it means for tenures
// and queued changes is stored. It reports whether there was any such thing.
func (l *Ledger) take(next version) (stored bool, err error) {
	var children []dnsname.Name
	references := delegation.References{}
	if l.published == nil {
		references = delegation.CountReferences(next.zone)
		if children, err = l.everyChild(next.zone); err != nil {
			return false, err
		}
	} else {
		counting := func(yield func(zone.Node, zone.Node) bool) {
			for old, node := range next.differences(l.published) {
				references.Count(l.origin, old.Name(), old.Set(dns.TypeNS), -1)
				references.Count(l.origin, old.Name(), node.Set(dns.TypeNS), +1)
				if !yield(old, node) {
					return
				}
			}
		}
		children = tenure.Affected(delegation.NamesOf(l.published), delegation.NamesOf(next.zone), counting)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for some := range slices.Chunk(children, childrenPerWrite) {
		wrote, err := l.observe(next, some)
		if err != nil {
			return false, err
		}
		stored = stored || wrote
	}
	if l.references == nil {
		l.references = delegation.References{}
	}
	l.references.Add(references)
	l.published, l.ahead = next.zone, nil
	return stored, nil
}

// everyChild lists the children that a version has, and those seen before it.
func (l *Ledger) everyChild(snapshot *zone.Snapshot) ([]dnsname.Name, error) {
	children := slices.Collect(delegation.NamesOf(snapshot).Children(dnsname.Root))
	err := l.store.View(func(r store.Reader) error {
		return r.Scan(seenTable, l.prefix, "", func(key, _ string) bool {
			children = append(children, dnsname.Name(key[len(l.prefix):len(key)-1])) // less its end mark
			return true
		})
	})
	slices.Sort(children)
	return slices.Compact(children), err
}

// observe compares some children's delegations with what was seen of them. The
// caller holds l.mu.
func (l *Ledger) observe(next version, children []dnsname.Name) (wrote bool, err error) {
	var writes []store.Write
	var ended []ending
	err = l.store.View(func(r store.Reader) error {
		for _, child := range children {
			key := l.prefix + store.NameKey(child)
			seen, err := readStamp(r, key)
			if err != nil {
				return err
			}
			now := delegation.NamesOf(next.zone).Delegation(child)
			if stamp := tenure.StampOf(now); stamp != seen {
				event, endings := settle(l.chains[child], seen, now)
				writes = append(writes, putStamp(key, stamp), tenure.Note(l.origin, next.by, l.now(), event))
				ended = append(ended, endings...)
			}
		}
		return nil
	})
	if err != nil || len(writes) == 0 {
		return false, err
	}
	return true, l.finish(ended, append(writes, next.mark)...)
}

const digestLength = len(tenure.Digest{})

func putStamp(key string, stamp tenure.Stamp) store.Write {
	return func(tx store.Tx) error {
		if stamp == (tenure.Stamp{}) {
			return tx.Delete(seenTable, key)
		}
		signed := []byte{0}
		if stamp.Signed {
			signed[0] = 1
		}
		return tx.Put(seenTable, key, slices.Concat(stamp.Servers[:], stamp.Records[:], signed))
	}
}

func readStamp(r store.Reader, key string) (tenure.Stamp, error) {
	text, found, err := r.Get(seenTable, key)
	if err != nil || !found {
		return tenure.Stamp{}, err
	}
	value := []byte(text)
	if len(value) != 2*digestLength+1 {
		return tenure.Stamp{}, errors.New("the store's " + string(seenTable) + " table is damaged")
	}
	return tenure.Stamp{Servers: tenure.Digest(value), Records: tenure.Digest(value[digestLength:]), Signed: value[2*digestLength] == 1}, nil
}

// inOrder lists the queue, oldest first. The caller holds l.mu.
func (l *Ledger) inOrder() []*pending {
	all := slices.Concat(slices.Collect(maps.Values(l.chains))...)
	slices.SortFunc(all, func(a, b *pending) int { return cmp.Compare(a.Sequence, b.Sequence) })
	return all
}
