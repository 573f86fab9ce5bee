package xfr

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zone"
)

// Replica is the copy that a Follower keeps up. No two calls of Take and
// Confirm overlap.
type Replica interface {
	Held() Held
	// Take puts a transfer into service until expires. If it fails, nothing changed.
	Take(transfer *Transfer, expires time.Time) error
	// Confirm keeps the copy in service until a later time.
	Confirm(expires time.Time)
}

// Observer hears of a Follower's work, for metrics. Its methods must not block.
type Observer interface {
	// Refreshed is called after each round with a primary.
	Refreshed(primary Peer, err error)
	// Transferred is called after each transfer, taken or not.
	Transferred(incremental bool, err error)
}

// Upstream says where a zone comes from.
type Upstream struct {
	Primaries []Peer
	Limits    Limits
	// FollowRollback takes an earlier serial once every primary has one.
	FollowRollback bool
}

// Follower keeps a Replica in step with its primaries.
type Follower struct {
	client   Client
	rollback bool
	replica  Replica
	log      Logger
	observer Observer
	sources  []*source

	// updating admits one primary to the replica, and guards their serials.
	updating sync.Mutex
}

// source is a primary, and what is known of it.
type source struct {
	Peer
	wake signal
	// serial is what it answered last time; nil if it did not.
	serial *uint32
}

// NewFollower returns a Follower that waits for Run. It sets the client's limits.
func NewFollower(client Client, upstream Upstream, replica Replica, log Logger, observer Observer) *Follower {
	client.Limits = upstream.Limits
	f := &Follower{client: client, rollback: upstream.FollowRollback, replica: replica, log: log, observer: observer}
	for _, primary := range upstream.Primaries {
		f.sources = append(f.sources, &source{Peer: primary, wake: make(signal, 1)})
	}
	return f
}

// Run follows until ctx ends, and then returns at once.
func (f *Follower) Run(ctx context.Context) {
	var all sync.WaitGroup
	for _, s := range f.sources {
		all.Go(func() { f.follow(ctx, s) })
	}
	all.Wait()
}

// Notified takes a NOTIFY, if it is from a primary's address and signed with
// that primary's key. The key is the one that was verified, or nil.
func (f *Follower) Notified(from netip.Addr, key *dnsname.Name) (taken bool) {
	for _, s := range f.sources {
		if s.sent(from, key) {
			s.wake.raise()
			taken = true
		}
	}
	return taken
}

// Hears reports whether a NOTIFY is one that Notified would take.
func (u Upstream) Hears(from netip.Addr, key *dnsname.Name) bool {
	return slices.ContainsFunc(u.Primaries, func(primary Peer) bool { return primary.sent(from, key) })
}

func (p Peer) sent(from netip.Addr, key *dnsname.Name) bool {
	return p.Addr.Addr().Unmap().WithZone("") == from.Unmap().WithZone("") && (p.Key == nil || key != nil && *key == p.Key.name)
}

func (f *Follower) follow(ctx context.Context, s *source) {
	failures, reported := 0, ""
	for ctx.Err() == nil {
		err := f.refresh(ctx, s)
		if ctx.Err() != nil {
			return
		}
		f.observer.Refreshed(s.Peer, err)
		if err == nil {
			if failures > 0 {
				f.log.Infof("Zone %s: the primary %s works again", f.client.Origin, s)
			}
			failures, reported = 0, ""
		} else if failures++; err.Error() != reported {
			reported = err.Error()
			f.log.Warningf("Zone %s: cannot refresh from %v", f.client.Origin, err)
		}
		wait := nextLook(f.replica.Held(), failures, time.Now())
		pause(ctx, spacing, nil)
		pause(ctx, wait-spacing-rand.N(wait/10), s.wake) // zones that started together drift apart
	}
}

// refresh asks one primary for its serial, and does what that calls for.
func (f *Follower) refresh(ctx context.Context, s *source) error {
	version, err := f.client.Version(ctx, s.Peer)
	f.updating.Lock()
	defer f.updating.Unlock()
	if s.serial = nil; err != nil {
		return err
	}
	s.serial = &version.Serial

	held := f.replica.Held()
	switch decide(held, version.Serial, f.rolledBack(held), time.Now()) {
	case stepConfirm:
		if expires := version.Asked.Add(Lifetime(zone.ReadSOA(held.SOA.Set()), version.Expire)); expires.After(held.Expires) {
			f.replica.Confirm(expires)
		}
		return nil
	case stepIgnore:
		return fmt.Errorf("%s: its serial %d is before the copy's %d", s, version.Serial, held.SOA.serial())
	case stepIncremental:
		err = f.transfer(ctx, s, version, held.SOA)
		if final := (finalError{}); err == nil || errors.As(err, &final) || ctx.Err() != nil {
			return err
		}
		f.log.Infof("Zone %s: asking for the whole zone after an IXFR from %v", f.client.Origin, err)
	case stepWhole:
		if held.SOA != nil {
			f.log.Warningf("Zone %s: going back from serial %d to %d, which %s has", f.client.Origin, held.SOA.serial(), version.Serial, s)
		}
	}
	return f.transfer(ctx, s, version, nil)
}

// rolledBack reports whether the copy is to follow its primaries to an earlier serial.
func (f *Follower) rolledBack(held Held) bool {
	return f.rollback && held.SOA != nil && !slices.ContainsFunc(f.sources, func(s *source) bool {
		return s.serial == nil || *s.serial == held.SOA.serial() || zone.SerialAfter(*s.serial, held.SOA.serial())
	})
}

// transfer fetches and takes the version that a primary announced, or a later one.
func (f *Follower) transfer(ctx context.Context, s *source, announced Version, from *Record) error {
	transfer, err := f.client.Fetch(ctx, s.Peer, from)
	incremental := from != nil
	if err == nil {
		incremental = transfer.Zone == nil
		if err = f.take(transfer, announced); err != nil {
			if err = fmt.Errorf("%s: %w", s, err); !incremental {
				err = finalError{err}
			}
		}
	}
	if ctx.Err() == nil {
		f.observer.Transferred(incremental, err)
	}
	if err != nil {
		return err
	}
	how, serial := "AXFR", transfer.SOA.serial()
	if incremental {
		how = "IXFR"
	}
	f.log.Infof("Zone %s: took serial %d from %s by %s", f.client.Origin, serial, s, how)
	if transfer.Outside > 0 {
		f.log.Warningf("Zone %s: ignored %d records from %s that are outside the zone", f.client.Origin, transfer.Outside, s)
	}
	s.serial = &serial
	for _, other := range f.sources {
		if other.serial != nil && zone.SerialAfter(*other.serial, serial) {
			other.wake.raise()
		}
	}
	return nil
}

func (f *Follower) take(transfer *Transfer, announced Version) error {
	soa := zone.ReadSOA(transfer.SOA.Set())
	if soa.Serial != announced.Serial && !zone.SerialAfter(soa.Serial, announced.Serial) {
		return fmt.Errorf("it announced serial %d and sent %d", announced.Serial, soa.Serial)
	}
	start := time.Now()
	if announced.Expire != nil && *announced.Expire < soa.Expire {
		start = announced.Asked // the primary's own copy went on ageing meanwhile
	}
	return f.replica.Take(transfer, start.Add(Lifetime(soa, announced.Expire)))
}
