// Package live is a zone that changes while it is served.
//
// Readers take a Snapshot and never wait. Every writer, be it a child's change,
// an edit of the zone file or a plugin's own records, goes through one commit:
// the next version is built aside, written to the store, and only then shown.
// The zone file is read, and never written.
package live

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zone"
)

// Config is what a Corefile says about a zone. A reload replaces it.
type Config struct {
	File string
	// Reload is how often the file is looked at; zero is never.
	Reload time.Duration
	// JournalBytes is how much history is kept for incremental transfers.
	JournalBytes int64
	// DELEGAware is set when DELEG referrals are served for the zone.
	DELEGAware bool
	// Writers names the plugins that will call Change.
	Writers []string
	// Provisioned is set when children's changes go elsewhere and come back as
	// edits of the file, so that an edit alone does not show who made it.
	Provisioned bool
	// Published holds the records that plugins add to the zone, by plugin. With
	// nil for records, those that the plugin published last stay.
	Published map[Publisher]*zone.Snapshot
	// Secondary, unless it is nil, takes the place of File.
	Secondary *Secondary

	Derivation
}

// Observer hears of a zone's life, for metrics. Its methods must not block.
type Observer interface {
	// Serving is called with each version that goes into service.
	Serving(*zone.Snapshot)
	// FileRead is called with the outcome of each look into the zone file.
	FileRead(err error)
}

// ErrClosed is the error for a change to a zone that is out of service.
var ErrClosed = errors.New("the zone is not in service")

// Zone is one live zone.
type Zone struct {
	origin   dnsname.Name
	disk     disk
	log      clog.P
	observer Observer

	current   atomic.Pointer[zone.Snapshot]
	fileFault atomic.Pointer[error]

	upkeep    upkeep
	transfers transfers

	queueing sync.Mutex
	queue    []*request

	// writing admits one writer, and guards the fields below.
	writing       sync.Mutex
	config        Config
	role          role
	head          head
	history       []step
	references    references
	stamp         watch.Stamp // of the files as they were last read, even in vain
	checkpointing bool
	stopWorkers   context.CancelFunc

	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup
}

// Open reads the stored copy of a zone, if there is one. It is served from the
// first Configure on. In a shared store it follows the leader until Lead.
func Open(origin dnsname.Name, state store.Store, log clog.P, observer Observer) (*Zone, error) {
	z := &Zone{origin: origin, disk: disk{state, origin}, log: log, observer: observer, stopWorkers: func() {}}
	z.upkeep.poke = make(chan struct{}, 1)
	stored, err := z.disk.load()
	if err != nil {
		return nil, fmt.Errorf("zone %s: %w", origin, err)
	}
	z.head, z.history, z.references = stored.head, stored.history, countReferences(stored.zone)
	z.current.Store(stored.zone)
	z.life, z.end = context.WithCancel(context.Background())
	z.startFollowing()
	return z, nil
}

// Origin returns the zone's name.
func (z *Zone) Origin() dnsname.Name { return z.origin }

// Snapshot returns the version in service.
func (z *Zone) Snapshot() *zone.Snapshot { return z.current.Load() }

// Ready reports whether there is a version to serve.
func (z *Zone) Ready() bool { return !z.empty() && !z.expired() }

// Prepare reads what config names and checks that the zone can run that way,
// but changes nothing. The function that it returns puts config into effect.
func (z *Zone) Prepare(config Config) (apply func() error, err error) {
	z.writing.Lock()
	merged, was := z.head, z.role
	z.writing.Unlock()
	var edit fileEdit
	if !was.following || z.empty() {
		edit, err = z.readFile(config, merged, was.inherited)
	}

	z.writing.Lock()
	defer z.writing.Unlock()
	if edit, err = z.check(config, edit, err); err != nil {
		return nil, fmt.Errorf("zone %s: %w", z.origin, err)
	}
	if was.following {
		edit = fileEdit{}
	}
	return func() error {
		if err := z.configure(config, edit, was); err != nil {
			return fmt.Errorf("zone %s: %w", z.origin, err)
		}
		return nil
	}, nil
}

// check returns the edit that config can run with, given how the reading of the
// file went. The caller holds z.writing.
func (z *Zone) check(config Config, edit fileEdit, err error) (fileEdit, error) {
	if err == nil {
		_, err = z.reconcile(config, edit)
	}
	if err != nil && (z.head.File == config.File || z.role.shared() && !z.empty()) {
		// The fault may be the edit's alone. If so, the last good version serves.
		if _, without := z.reconcile(config, fileEdit{}); without == nil {
			z.reportFile(err)
			return fileEdit{stamp: edit.stamp, broken: true}, nil
		}
	}
	return edit, err
}

// configure puts into effect what was prepared in a role.
func (z *Zone) configure(config Config, edit fileEdit, was role) error {
	z.writing.Lock()
	defer z.writing.Unlock()
	switch z.role.declared = config; {
	case z.role.following:
		z.followUnder(config)
		return nil
	case was.following || z.role.unfit != nil || !was.inherited.Same(z.role.inherited):
		z.config = config
		return z.assume()
	}
	return z.run(config, edit)
}

// run commits a configuration, and starts its work. The caller holds z.writing.
func (z *Zone) run(config Config, edit fileEdit) error {
	if err := z.apply(config, edit); err != nil {
		return err
	}
	z.observer.Serving(z.Snapshot())
	if edit.loaded == nil && z.Ready() {
		z.recheck()
	}
	if !edit.broken {
		z.reportFile(nil)
	}
	z.stopWorkers()
	var ctx context.Context
	ctx, z.stopWorkers = context.WithCancel(z.life)
	z.background.Go(func() { z.watchFile(ctx, config.Reload) })
	z.startUpkeep(ctx)
	z.startTransfers(ctx)
	return nil
}

// Close ends the background work. Later changes fail with ErrClosed.
func (z *Zone) Close() error {
	if z.end(); z.role.unwatch != nil {
		z.role.unwatch()
	}
	z.writing.Lock() // once the writer is out, nothing starts more work
	z.stopWorkers()
	z.writing.Unlock()
	z.background.Wait()
	return nil
}
