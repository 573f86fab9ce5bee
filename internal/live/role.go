package live

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zoneload"
)

const (
	// retryLead is how soon a leader tries again to put its configuration into effect.
	retryLead = 5 * time.Second
	// maxEarlier is how many earlier states of the zone file a fleet knows again.
	maxEarlier = 32
)

var errOutdated = errors.New("the fleet has merged a later state of it")

// role is a zone's part in a fleet. The zone's writing lock guards it.
type role struct {
	// unwatch is nil unless the store is shared.
	unwatch func()
	// following is set while the zone only serves the versions that the leader stores.
	following bool
	// declared is the configuration without what was published since.
	declared Config
	// inherited is the stamp of the files when the term began.
	inherited watch.Stamp
	// unfit is why a leader's configuration is not in effect. A change under it
	// could undo the last leader's work, such as its signatures.
	unfit error
}

func (r role) shared() bool { return r.unwatch != nil }

// startFollowing makes a zone in a shared store a follower.
func (z *Zone) startFollowing() {
	shared, ok := z.disk.store.(store.Shared)
	if !ok {
		return
	}
	z.writing.Lock()
	defer z.writing.Unlock()
	z.role.following = true
	z.role.unwatch = shared.Watch(headTable, z.disk.prefix(), func() {
		z.writing.Lock()
		defer z.writing.Unlock()
		if z.role.following {
			z.follow()
		}
	})
}

// Follow implements fleet.Holder.
func (z *Zone) Follow() {
	z.writing.Lock()
	defer z.writing.Unlock()
	z.stopWorkers()
	z.role.following, z.role.unfit, z.config = true, nil, z.role.declared
	if z.transfers.follower.Swap(nil) != nil {
		z.transferObserver().Following(z.config.Secondary) // what it knew of the primaries grows old
	}
	z.upkeep.serving, z.upkeep.expires, z.upkeep.resigned = time.Time{}, time.Time{}, 0
	z.reportFile(nil)
	z.follow()
}

// followUnder puts a follower's configuration into effect. The caller holds z.writing.
func (z *Zone) followUnder(config Config) {
	z.config = config
	z.transfers.journalBytes.Store(config.JournalBytes)
	z.transferObserver().Following(config.Secondary)
	if z.follow(); !z.empty() {
		z.observer.Serving(z.Snapshot())
	}
}

func (z *Zone) follow() {
	if err := z.catchUp(); err != nil && z.life.Err() == nil {
		z.log.Errorf("Zone %s: serial %d stays in service, because the fleet's version cannot be read: %v", z.origin, z.Snapshot().SOA().Serial, err)
	}
}

// catchUp puts the stored version into service. The caller holds z.writing.
func (z *Zone) catchUp() error {
	if z.life.Err() != nil {
		return ErrClosed
	}
	stored, next, err := z.disk.advance(z.head.Version, z.Snapshot())
	if err != nil {
		return err
	}
	changed := stored.Version != z.head.Version
	if z.head = stored; changed {
		z.current.Store(next)
		z.observer.Serving(next)
	}
	z.setExpiry(stored.Copy.Expires)

	var status *SigningStatus
	if z.config.Sign != nil && stored.derived.stored.Signed {
		if status = z.upkeep.status.Load(); status == nil || status.Waits != nil || !status.Expires.IsZero() ||
			!slices.Equal(status.Keys, z.keyStatuses(stored.derived.stored.Keys)) {
			status = &SigningStatus{Chain: z.config.Sign.Chain, Keys: z.keyStatuses(stored.derived.stored.Keys)}
		}
	}
	if status != z.upkeep.status.Load() {
		z.showSigning(status)
	}
	return nil
}

// Lead implements fleet.Holder. A fault of this zone's own, such as in its file
// or keys, does not keep the replica from leading the others.
func (z *Zone) Lead() error {
	z.writing.Lock()
	defer z.writing.Unlock()
	err := z.catchUp()
	if err == nil {
		z.history, err = z.disk.history(z.head)
	}
	if err != nil {
		return fmt.Errorf("zone %s: %w", z.origin, err)
	}
	z.references = countReferences(z.Snapshot())
	z.role.following, z.role.inherited = false, watch.Take(z.config.File)
	_ = z.assume() // which has logged it, and will try again
	return nil
}

// assumeLater tries again until it works. The caller holds z.writing.
func (z *Zone) assumeLater() {
	z.stopWorkers()
	var ctx context.Context
	ctx, z.stopWorkers = context.WithCancel(z.life)
	z.background.Go(func() {
		watch.Every(ctx, retryLead, func() {
			z.writing.Lock()
			defer z.writing.Unlock()
			if ctx.Err() == nil {
				_ = z.assume() // which has logged it
			}
		})
	})
}

// assume puts a new leader's configuration into effect. The caller holds z.writing.
func (z *Zone) assume() error {
	z.role.unfit = nil
	edit, err := z.readFile(z.config, z.head, z.role.inherited)
	if edit, err = z.check(z.config, edit, err); err == nil {
		err = z.run(z.config, edit)
	}
	if err != nil {
		z.role.unfit = fmt.Errorf("the leader can neither change nor sign it: %w", err)
		if z.life.Err() == nil {
			z.reportFile(z.role.unfit)
			z.assumeLater()
		}
	}
	return err
}

// digestOf stands for the content of a zone's files, wherever a replica keeps them.
func digestOf(sources []source) string {
	hash := sha256.New()
	for _, each := range sources {
		hash.Write([]byte(each.SHA256))
	}
	return hex.EncodeToString(hash.Sum(nil)[:8])
}

// retire returns the earlier states of the file, once the head has merged another.
func (h head) retire(next []source) []string {
	if len(h.Sources) == 0 || digestOf(h.Sources) == digestOf(next) {
		return h.Earlier
	}
	return append(slices.Clone(h.Earlier[max(0, len(h.Earlier)+1-maxEarlier):]), digestOf(h.Sources))
}

// checkInherited keeps a new leader whose file is behind from undoing edits.
func (h head) checkInherited(file string, loaded *zoneload.Loaded) error {
	digest := digestOf(sourcesOf(loaded))
	if len(h.Sources) > 0 && digest != digestOf(h.Sources) &&
		(slices.Contains(h.Earlier, digest) || zone.SerialAfter(zone.ReadSOA(h.apex.Set(dns.TypeSOA)).Serial, loaded.Zone.SOA().Serial)) {
		return fmt.Errorf("%s is not merged: %w; bring this replica's copy up to date, or touch it to go back to it", file, errOutdated)
	}
	return nil
}
