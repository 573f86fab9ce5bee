// Package combiner keeps the apex RRsets that a multi-signer agent lays over a
// zone owner's data (draft-leon-distributed-multi-signer-00 section 5.2.1).
//
// An UPDATE edits the agent's records alone, whole or not at all, and is
// acknowledged once they are on disk and in service. A replay changes nothing.
// No judgement is passed on what the records say.
package combiner

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/update"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonefile"
)

const (
	table store.Table = "combiner"
	// maxPerSecond bounds the messages that are remembered for a zone.
	maxPerSecond = 256
)

var agentTypes = []uint16{dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC, dns.TypeNS}

// ErrReplay is the error for a message that was applied before.
var ErrReplay = errors.New("it was applied before")

// Zone is the agent's part of one zone.
type Zone struct {
	origin  dnsname.Name
	store   store.Store
	publish func(*zone.Snapshot) error
	mu      sync.Mutex
}

// New returns the part of a zone that is in a store. Publish puts it into service.
func New(origin dnsname.Name, state store.Store, publish func(*zone.Snapshot) error) *Zone {
	return &Zone{origin: origin, store: state, publish: publish}
}

// Close implements io.Closer.
func (*Zone) Close() error { return nil }

// row is what the store has for a zone.
type row struct {
	Apex []byte `json:"apex,omitempty"`
	// Signed is the latest time in a TSIG, and Seen tells for each MAC of that
	// second whether its message was applied.
	Signed uint64          `json:"signed"`
	Seen   map[string]bool `json:"seen,omitempty"`
}

func (z *Zone) load() (stored row, apex zone.Node, err error) {
	err = z.store.View(func(r store.Reader) (err error) {
		stored, _, err = store.GetJSON[row](r, table, store.NameKey(z.origin))
		return err
	})
	if apex = zone.NewNode(z.origin); err == nil && len(stored.Apex) > 0 {
		apex, _, err = zone.CutNode(string(stored.Apex))
	}
	return stored, apex, err
}

func (z *Zone) save(stored row, apex zone.Node) error {
	stored.Apex = zone.AppendNode(nil, apex)
	return z.store.Update(func(tx store.Tx) error { return store.PutJSON(tx, table, store.NameKey(z.origin), stored) })
}

func (z *Zone) show(apex zone.Node) error {
	txn := zone.Empty(z.origin).Edit()
	txn.PutNode(apex)
	return z.publish(txn.Snapshot())
}

// Restore puts the stored records into service.
func (z *Zone) Restore() error {
	z.mu.Lock()
	defer z.mu.Unlock()
	_, apex, err := z.load()
	if err != nil {
		return err
	}
	return z.show(apex)
}

// Update applies a message whose TSIG is the agent's and has been verified. An
// error that is the sender's fault is a *delegation.Refusal.
func (z *Zone) Update(message *dns.Msg, signature *dns.TSIG) (changed bool, err error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	stored, before, err := z.load()
	if err != nil {
		return false, err
	}
	if err := stored.admit(signature); err != nil {
		return false, err
	}
	after, refusal := apply(before, message)
	if refusal != nil {
		// It is remembered too, for its prerequisites may hold later.
		if err := z.save(stored, before); err != nil {
			return false, err
		}
		return false, refusal
	}
	stored.Seen[signature.MAC] = true
	if err := z.save(stored, after); err != nil {
		return false, err
	}
	if err := z.show(after); err != nil {
		stored.Seen[signature.MAC] = false
		return false, errors.Join(err, z.save(stored, before))
	}
	return after != before, nil
}

// admit notes a signature, unless it is old or known (RFC 8945 section 5.2.3).
func (r *row) admit(signature *dns.TSIG) error {
	applied, seen := r.Seen[signature.MAC]
	switch {
	case applied:
		return ErrReplay
	case seen:
		return delegation.Refuse("this message has failed before; sign it anew")
	case signature.TimeSigned < r.Signed:
		return delegation.Refuse("it was signed %d s before the last UPDATE for the zone", r.Signed-signature.TimeSigned)
	case signature.TimeSigned > r.Signed || r.Seen == nil:
		r.Signed, r.Seen = signature.TimeSigned, map[string]bool{}
	case len(r.Seen) >= maxPerSecond:
		return delegation.Refuse("a zone takes %d UPDATEs a second", maxPerSecond)
	}
	r.Seen[signature.MAC] = false
	return nil
}

// apply is RFC 2136 section 3 on the agent's records. Unlike a zone's, their NS
// RRset may be deleted, which brings back the owner's.
func apply(apex zone.Node, message *dns.Msg) (zone.Node, error) {
	request, err := update.Parse(message, apex.Name())
	if err != nil {
		return apex, err
	}
	for _, record := range slices.Concat(request.Prerequisites, request.Updates) {
		if record.Name != apex.Name() || record.Type != dns.TypeANY && !slices.Contains(agentTypes, record.Type) {
			return apex, delegation.Refuse("%s %s is the zone owner's: an agent has DNSKEY, CDS, CDNSKEY, CSYNC and NS at the apex",
				record.Name, dns.Type(record.Type))
		}
	}
	if err := request.CheckPrerequisites(loneApex{apex: apex}); err != nil {
		return apex, err
	}
	for _, record := range request.Updates {
		switch set := apex.Set(record.Type); record.Class {
		case dns.ClassINET:
			if err := checkAddition(set, record); err != nil {
				return apex, delegation.Reject(dns.RcodeFormatError, "%s: %v", dns.Type(record.Type), err)
			}
			apex = apex.With(set.With(record.Rdata).WithTTL(record.TTL))
		case dns.ClassNONE:
			apex = apex.With(set.Without(record.Rdata))
		default:
			apex = apex.Keep(func(held zone.RRset) bool { return record.Type != dns.TypeANY && record.Type != held.Type })
		}
	}
	return apex, nil
}

func checkAddition(set zone.RRset, record update.Record) error {
	size := 2 + len(record.Rdata)
	for rdata := range set.All() {
		size += 2 + len(rdata)
	}
	switch {
	case size > zone.MaxRRset:
		return fmt.Errorf("the RRset would be over %d octets", zone.MaxRRset)
	case record.TTL > math.MaxInt32:
		return fmt.Errorf("the TTL is over %d", math.MaxInt32)
	}
	_, err := zonefile.CheckRdata(record.Type, []byte(record.Rdata))
	return err
}

// loneApex is the agent's records as a zone, of which prerequisites read only nodes.
type loneApex struct {
	delegation.Zone
	apex zone.Node
}

func (l loneApex) Node(dnsname.Name) zone.Node { return l.apex }
