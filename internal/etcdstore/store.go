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
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

const (
	// DefaultPrefix and DefaultLease stand in for what a Config leaves out.
	DefaultPrefix = "/zonecut/"
	DefaultLease  = 5 * time.Second
)

var errClosed = errors.New("the store is closed")

// Config says where a store is, and which replica opens it.
type Config struct {
	// Endpoints are members of one etcd, as URLs or as HOST:PORT.
	Endpoints []string
	// Prefix begins every key. A slash is added if it ends in none.
	Prefix             string
	TLS                *tls.Config
	Username, Password string
	// Dir is the state folder, which holds this replica's copy.
	Dir string
	// Replica is the name that others see. The default is the host's name.
	Replica string
	// Lease is how long the fleet waits for a leader that has fallen silent. It is rounded up to seconds.
	Lease time.Duration
	Log   clog.P
}

// tuning holds the settings that only tests change.
type tuning struct {
	// patience is how long one request to etcd may take, with its repeats.
	patience time.Duration
	// lookEvery is how often the head is read although no watch has fired.
	lookEvery time.Duration
	// shortLog is the size of a log that is not worth a snapshot, however small the last one is.
	shortLog int64
	// tail is how many entries are kept from before a snapshot, at most.
	tail uint64
	// sweepEvery is how long an upload may stall before its parts count as orphans.
	sweepEvery time.Duration
}

var standard = tuning{patience: 3 * time.Second, lookEvery: time.Second, shortLog: 4 << 20, tail: 1000, sweepEvery: time.Minute}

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
	// rejected is the last snapshot that turned out useless, with the reason.
	rejected    snapshot
	rejectedFor error

	mu      sync.Mutex
	changed chan struct{} // closed and replaced when something below has changed
	db      store.Store
	at      bookmark
	damage  error // why the copy has to be rebuilt
	seen    state
	contact time.Time
	trouble error // why it does not follow etcd
	barred  error // why it cannot stand for election
	term    *term
	queue   []*update
	leases  map[*lease]struct{}
}

var _ store.Shared = (*Store)(nil)

func (c Config) dial(patience time.Duration) (remote, error) {
	if len(c.Endpoints) == 0 {
		return remote{}, errors.New("etcd needs an endpoint")
	}
	for _, endpoint := range c.Endpoints {
		if strings.Contains(endpoint, "@") {
			return remote{}, errors.New("an etcd endpoint cannot hold a user or a password")
		}
		if c.TLS != nil && strings.HasPrefix(strings.ToLower(endpoint), "http://") {
			return remote{}, fmt.Errorf("the etcd endpoint %s would not use the TLS settings: write https://", endpoint)
		}
	}
	if (c.Username == "") != (c.Password == "") {
		return remote{}, errors.New("etcd needs both a user and a password, or neither")
	}
	members, err := connect(c, patience)
	return remote{members, strings.TrimSuffix(cmp.Or(c.Prefix, DefaultPrefix), "/") + "/"}, err
}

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
	if fresh && errors.Is(err, errEmpty) {
		if embedded := filepath.Join(s.config.Dir, store.FileName); present(embedded) == nil {
			return fmt.Errorf("%w, but %s is one: bring it over with zonecut backup and zonecut restore, or move it away to start empty", err, embedded)
		}
		if err = s.create(s.ctx, nil); err == nil || errors.Is(err, errOccupied) {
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
	return reader{r, func(err error) {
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

func (s *Store) stateChanged(event *clientv3.Event) {
	// Update takes care of this replica's own entries.
	if string(event.Kv.Key) != s.prefix+headKey || !strings.Contains(string(event.Kv.Value), s.writer) {
		s.poke()
	}
}
