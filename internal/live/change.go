package live

import (
	"errors"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

// ErrPreSigned is the error for a change that would break someone else's signatures.
var ErrPreSigned = errors.New("the zone file is signed already, and a change would break its signatures")

// Editor makes one change. It shows the zone as written, without derived
// records, with the changes before this one and its own.
type Editor struct {
	zone   *Zone
	draft  *draft
	edits  zone.Diff
	writes []store.Write
}

// Origin returns the zone's name.
func (e *Editor) Origin() dnsname.Name { return e.zone.origin }

// Node returns the records at a name.
func (e *Editor) Node(name dnsname.Name) zone.Node {
	if name == e.Origin() { // with the serial that clients see
		return e.draft.apex.With(e.draft.txn.Apex().Set(dns.TypeSOA))
	}
	return e.draft.node(name)
}

// Subtree yields the nodes at and below a name other than the apex. Nothing may
// be put meanwhile.
func (e *Editor) Subtree(name dnsname.Name) iter.Seq[zone.Node] {
	return func(yield func(zone.Node) bool) {
		for node := range e.draft.txn.Names().Subtree(name) {
			if !yield(node.Underived()) {
				return
			}
		}
	}
}

// References counts the NS records outside host's own delegation that name it.
func (e *Editor) References(host dnsname.Name) int {
	return e.zone.references[host] + e.draft.references[host]
}

func (z *Zone) shared(d *draft, host dnsname.Name) bool {
	return z.references[host]+d.references[host] > 0
}

// Put replaces an RRset; an empty one removes.
func (e *Editor) Put(name dnsname.Name, set zone.RRset) {
	if old := e.draft.get(name, set.Kind); old != set {
		e.edits = append(e.edits, zone.Edit{Name: name, Old: old, New: set})
		e.draft.put(name, set)
	}
}

// Also adds a write to the transaction that stores the change.
func (e *Editor) Also(write store.Write) { e.writes = append(e.writes, write) }

type request struct {
	edit func(*Editor) error
	done bool // guarded, like err, by the zone's writing lock
	err  error
}

// Change runs edit, which must not block, and returns nil once what it did is
// on disk and in service. If it returns an error, nothing changed. Changes that
// arrive together share one version and one write to the disk.
func (z *Zone) Change(edit func(*Editor) error) error {
	own := &request{edit: edit, err: errors.New("the change was interrupted")}
	z.queueing.Lock()
	z.queue = append(z.queue, own)
	z.queueing.Unlock()

	z.writing.Lock()
	defer z.writing.Unlock()
	if !own.done {
		z.queueing.Lock()
		batch := z.queue
		z.queue = nil
		z.queueing.Unlock()
		z.commitBatch(batch)
	}
	return own.err
}

func (z *Zone) commitBatch(batch []*request) {
	for _, waiting := range batch {
		waiting.done = true
	}
	d := z.begin(z.config)
	outcomes := make([]error, len(batch))
	for i, waiting := range batch {
		outcomes[i] = z.edit(d, waiting.edit)
	}
	var failure error
	if slices.Contains(outcomes, nil) {
		failure = z.commit(d)
	}
	for i, waiting := range batch {
		// A verdict that rests on a change before it falls with that change.
		if waiting.err = failure; failure == nil {
			waiting.err = outcomes[i]
		}
	}
}

func (z *Zone) edit(d *draft, edit func(*Editor) error) error {
	if d.config.Secondary != nil {
		return ErrSecondary
	}
	if !z.Ready() {
		return ErrClosed
	}
	editor := &Editor{zone: z, draft: d}
	err := edit(editor)
	if err == nil && d.preSigned() && len(editor.edits) > 0 {
		err = ErrPreSigned
	}
	if err != nil {
		for _, undone := range slices.Backward(editor.edits) {
			d.put(undone.Name, undone.Old)
		}
		return err
	}
	if len(editor.edits) > 0 {
		d.writes = append(d.writes, z.disk.noteChanges(editor.edits))
	}
	d.writes = append(d.writes, editor.writes...)
	return nil
}
