package live

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/xfr"
)

// ErrSecondary is the error for a change to a zone that a primary holds.
var ErrSecondary = errors.New("it is a secondary, which takes changes only from its primaries")

// Secondary is the part of a Config that says where a zone is transferred from.
type Secondary struct {
	xfr.Upstream
	Dialer reach.Dialer
	// OwnSerial makes the zone one of its own, as signing does: it may have
	// published records, and its serial rises when they or the primary's change.
	OwnSerial bool
}

// Mirrors reports whether the zone is served just as its primaries send it, so
// that nothing can be published in it.
func (c Config) Mirrors() bool { return c.copyMode() == copyVerbatim }

// copyMode says what became of the primary's records on their way into the zone.
type copyMode string

const (
	noCopy       copyMode = ""
	copyVerbatim copyMode = "verbatim"
	copyAmended  copyMode = "amended"
	copySigned   copyMode = "signed"
)

func (c Config) copyMode() copyMode {
	switch {
	case c.Secondary == nil:
		return noCopy
	case c.Sign != nil:
		return copySigned
	case c.Secondary.OwnSerial:
		return copyAmended
	}
	return copyVerbatim
}

// copyState is what the head holds of a secondary.
type copyState struct {
	// Mode is noCopy until a transfer has come under the present mode.
	Mode copyMode `json:"mode,omitempty"`
	// Expires is in Unix milliseconds. It lags behind the time in force by at
	// most 1/expirySlack of the time left, which spares most refreshes a write.
	Expires int64 `json:"expires,omitempty"`
}

const expirySlack = 16

// transfers is the state of transfers in and out that is read without a lock.
type transfers struct {
	journalBytes atomic.Int64
	follower     atomic.Pointer[xfr.Follower]
	// expires is in Unix milliseconds, and zero unless the zone is a secondary's copy.
	expires atomic.Int64

	// The zone's writing lock guards the rest.
	alarm       *time.Timer
	warnedDELEG bool
}

// TransferObserver is an Observer that follows transfers too.
type TransferObserver interface {
	xfr.Observer
	// Offered is called for each outgoing transfer.
	Offered(TransferKind)
	// Following is called with each configuration; with nil unless it is a secondary's.
	Following(*Secondary)
	// Expires is called when the time changes at which a secondary's copy expires.
	Expires(time.Time)
}

func (z *Zone) empty() bool { return z.Snapshot().Names().Len() == 0 }

func (z *Zone) expired() bool {
	expires := z.transfers.expires.Load()
	return expires != 0 && time.Now().UnixMilli() >= expires
}

// Expires returns when the zone goes out of service, if it is a secondary's copy.
func (z *Zone) Expires() (time.Time, bool) {
	expires := z.transfers.expires.Load()
	return time.UnixMilli(expires), expires != 0
}

// Notified takes a NOTIFY from one of the zone's primaries, and reports whether
// it was one. The key is the TSIG key that it was verified with, or nil.
func (z *Zone) Notified(from netip.Addr, key *dnsname.Name) bool {
	follower := z.transfers.follower.Load()
	return follower != nil && follower.Notified(from, key)
}

// checkSecondary refuses what a secondary cannot do, and gives the draft the
// state of its copy under the draft's configuration.
func (d *draft) checkSecondary() error {
	config, state := d.config, &d.head.Copy
	switch {
	case config.Secondary == nil:
		*state = copyState{}
		return nil
	case len(config.Writers) > 0:
		return fmt.Errorf("%[1]s cannot change it: %[2]w; apply changes at the primary with `primary` or `webhook` "+
			"in the `zonecut` directive, or run %[1]s there, or serve the zone from a file", config.Writers[0], ErrSecondary)
	case config.Mirrors() && len(config.Published) > 0:
		return fmt.Errorf("%[1]s cannot add records to it: %[2]w; write the records into the primary's zone, "+
			"or run %[1]s there, or serve them from a delegated zone of their own, or let this livezone `sign`",
			slices.Min(slices.Collect(maps.Keys(config.Published))), ErrSecondary)
	}
	if state.Mode != config.copyMode() {
		state.Mode = noCopy
	}
	// A zone that came from a file serves on, as if it had just been transferred.
	if state.Expires == 0 && d.apex.Has(dns.TypeSOA) {
		state.Expires = time.Now().Add(xfr.Lifetime(d.txn.SOA(), nil)).UnixMilli()
	}
	return nil
}

// startTransfers follows the primaries until ctx ends. The caller holds z.writing.
func (z *Zone) startTransfers(ctx context.Context) {
	config := z.config
	z.transfers.journalBytes.Store(config.JournalBytes)
	observer := z.transferObserver()
	observer.Following(config.Secondary)
	if config.Secondary == nil {
		z.transfers.follower.Store(nil)
		z.setExpiry(0)
		return
	}
	z.setExpiry(max(z.transfers.expires.Load(), z.head.Copy.Expires))
	client := xfr.Client{Origin: z.origin, Dialer: config.Secondary.Dialer, Drop: config.discards}
	follower := xfr.NewFollower(client, config.Secondary.Upstream, replica{z, ctx}, z.log, observer)
	z.transfers.follower.Store(follower)
	z.background.Go(func() { follower.Run(ctx) })
}

// setExpiry moves the end of the zone's service. The caller holds z.writing.
func (z *Zone) setExpiry(expires int64) {
	revived := z.expired()
	if z.transfers.expires.Store(expires); revived && !z.expired() {
		z.log.Infof("Zone %s is in service again", z.origin)
		z.observer.Serving(z.Snapshot())
	}
	if expires == 0 {
		return
	}
	z.transferObserver().Expires(time.UnixMilli(expires))
	left := time.Until(time.UnixMilli(expires + 1))
	if z.transfers.alarm != nil {
		z.transfers.alarm.Reset(left)
		return
	}
	alarm := time.AfterFunc(left, func() {
		if z.expired() {
			z.log.Errorf("Zone %s has expired, and gets SERVFAIL until a primary answers", z.origin)
		}
	})
	z.transfers.alarm = alarm
	context.AfterFunc(z.life, func() { alarm.Stop() })
}

func (z *Zone) transferObserver() TransferObserver {
	if observer, ok := z.observer.(TransferObserver); ok {
		return observer
	}
	return unobserved{}
}

type unobserved struct{}

func (unobserved) Refreshed(xfr.Peer, error) {}
func (unobserved) Transferred(bool, error)   {}
func (unobserved) Offered(TransferKind)      {}
func (unobserved) Following(*Secondary)      {}
func (unobserved) Expires(time.Time)         {}
