// Package etcdstore is the store that a fleet shares through etcd.
//
// etcd holds a snapshot and a log of transactions. Each replica follows them
// into a copy on its own disk, and reads only that. So a transaction of any size
// is one small transaction in etcd, no read needs an old revision, and a replica
// can start and serve while etcd is away. A copy is never given up for an etcd
// that has lost what the copy holds.
package etcdstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/zonecut/zonecut/internal/store"
)

var errClosed = errors.New("the store is closed")

// Store is one replica's access to the store.
type Store struct {
	remote
	config  Config
	tuning  tuning
	path    string
	writer  string
	ctx     context.Context // ends with Close
	stop    context.CancelCauseFunc
	closing sync.Once
	tasks   sync.WaitGroup
	poked   chan struct{}
	watches watches
	asker   asker

	// writing is held by whoever changes the copy.
	writing sync.Mutex
	// failedRebuild is why the last rebuild failed. The next waits until rebuildAfter.
	failedRebuild error
	rebuildAfter  time.Time

	mu       sync.Mutex
	changed  chan struct{} // closed and replaced when something below has changed
	db       store.Store
	at       bookmark
	damage   error // why the copy has to be rebuilt
	seen     state
	contact  time.Time
	trouble  error     // why it does not follow etcd
	troubled time.Time // when that was last found
	barred   error     // why it cannot stand for election
	term     *term
	queue    []*update
	leases   map[*lease]struct{}
}

var _ store.Shared = (*Store)(nil)

// Open brings this replica's copy up to date, and keeps it so until Close. If
// there is neither a copy nor a store, it makes an empty store. If etcd is
// away, a copy is enough.
func Open(config Config) (*Store, error) { return open(config, standard) }

func open(config Config, tuning tuning) (*Store, error) {
	if config.Replica == "" {
		host, _ := os.Hostname() // the name is only for people
		config.Replica = cmp.Or(host, "unnamed")
	}
	config.Lease = cmp.Or(config.Lease, DefaultLease)
	r, err := config.dial(tuning.patience)
	if err != nil {
		return nil, err
	}
	s := &Store{
		remote: r, config: config, tuning: tuning, path: filepath.Join(config.Dir, CopyName), writer: uniqueName(),
		poked: make(chan struct{}, 1), changed: make(chan struct{}), leases: map[*lease]struct{}{},
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	s.watches.init()
	s.asker.init()
	if err := s.start(); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot open the store in etcd: %w", err), s.Close())
	}
	s.tasks.Go(s.follow)
	s.tasks.Go(s.listen)
	s.tasks.Go(func() { s.watch(s.ctx, s.prefix+stateKeys, func() error { s.poke(); return nil }, s.stateChanged) })
	go s.watches.dispatch(s.ctx) // Close does not wait for callers' code
	return s, nil
}

func (s *Store) start() error {
	err := present(s.path)
	if err == nil {
		s.db, s.at, err = openCopy(s.path)
	}
	fresh := errors.Is(err, fs.ErrNotExist)
	if errors.Is(err, store.ErrDamaged) {
		s.noteDamage(err)
	} else if err != nil && !fresh {
		return err
	}
	err = s.refresh()
	if fresh && errors.Is(err, errEmpty) && !s.tuning.existing {
		if err = s.create(s.ctx, nil); err == nil {
			s.config.Log.Warningf("etcd held nothing under %s, so this replica begins a new fleet, with new keys. "+
				"If there should have been one, stop it and check the endpoints and the prefix", s.prefix)
		}
		if err == nil || errors.Is(err, errOccupied) {
			err = s.refresh()
		}
	}
	switch {
	case err == nil:
		return nil
	case s.db == nil && s.damage != nil:
		return fmt.Errorf("%w; it cannot be rebuilt, because %w", s.damage, err)
	case s.db == nil && errors.Is(err, errAway):
		return fmt.Errorf("this replica has no copy of it yet, and %w", err)
	case s.db == nil || errors.Is(err, errForeign) || errors.Is(err, errRefused):
		return err
	}
	s.setTrouble(err)
	s.poke()
	return nil
}

func present(path string) error {
	_, err := os.Stat(path)
	return err
}

// Close resigns, and lets go of etcd and the copy.
func (s *Store) Close() (err error) {
	s.closing.Do(func() {
		s.mu.Lock()
		s.stop(errClosed)
		s.mu.Unlock()
		s.revokeAll()
		s.tasks.Wait()
		s.writing.Lock()
		defer s.writing.Unlock()
		s.close()
		if db, _ := s.local(); db != nil {
			err = db.Close()
		}
	})
	return err
}

// background runs a task that Close waits for, unless that is too late.
func (s *Store) background(task func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil {
		s.tasks.Go(task)
	}
}

// View reads this replica's copy.
func (s *Store) View(read func(store.Reader) error) error {
	return s.viewCopy(func(r reader) error { return read(r) })
}

func (s *Store) viewCopy(read func(reader) error) error {
	for {
		db, _ := s.local()
		began := false
		err := db.View(func(r store.Reader) error {
			began = true
			return read(s.reader(db, r))
		})
		if now, _ := s.local(); began || now == db {
			return err
		}
	}
}

func (s *Store) reader(db store.Store, r store.Reader) reader {
	return reader{inner: r, damaged: func(err error) {
		if now, _ := s.local(); now == db {
			s.noteDamage(err)
		}
	}}
}

func (s *Store) local() (store.Store, bookmark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.db, s.at
}

// set changes what mu guards, and wakes those who await that.
func (s *Store) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// await waits until a condition on what mu guards holds.
func (s *Store) await(ctx context.Context, holds func() bool) error {
	for {
		s.mu.Lock()
		done, changed := holds(), s.changed
		s.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-s.ctx.Done():
			return errClosed
		}
	}
}

// Standing is what this replica knows of the fleet.
func (s *Store) Standing() store.Standing {
	s.mu.Lock()
	defer s.mu.Unlock()
	standing := store.Standing{Replica: s.config.Replica, Position: s.at.Mark.Position, Contact: s.contact, Leader: s.seen.leader().name}
	for _, c := range s.seen.candidates {
		standing.Replicas = append(standing.Replicas, c.name)
	}
	if err := cmp.Or(s.trouble, s.damage, s.barred); err != nil {
		standing.Trouble = err.Error()
	}
	return standing
}

func (s *Store) stateChanged(event *mvccpb.Event) {
	// Update takes care of this replica's own entries.
	if string(event.Kv.Key) != s.prefix+headKey || !strings.Contains(string(event.Kv.Value), s.writer) {
		s.poke()
	}
}
