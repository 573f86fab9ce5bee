package host

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/etcdstore"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/store"
)

// Etcd is what the `zonecut` directive says about a fleet's store.
type Etcd struct {
	Endpoints          []string
	Prefix             string
	TLS                *tls.Config
	Username, Password string
	// ClientFiles are those of the certificate and the key in TLS.
	ClientFiles [2]string
	// Replica is empty for the machine's name.
	Replica string
	Lease   time.Duration
}

// same reports whether one open store can serve both.
func (e *Etcd) same(other *Etcd) bool {
	if e == nil || other == nil {
		return e == other
	}
	return slices.Equal(e.Endpoints, other.Endpoints) && e.Prefix == other.Prefix && e.Replica == other.Replica && e.Lease == other.Lease &&
		e.Username == other.Username && e.Password == other.Password && e.ClientFiles == other.ClientFiles &&
		(e.TLS == nil) == (other.TLS == nil) && (e.TLS == nil || e.TLS.RootCAs.Equal(other.TLS.RootCAs))
}

// state is the store of one state folder.
type state struct {
	store store.Store
	// Both are nil unless the store is a fleet's.
	etcd    *Etcd
	replica *fleet.Replica
}

func (s *state) Close() error {
	if s.replica == nil {
		return s.store.Close()
	}
	replicas.forget(s.replica)
	return errors.Join(s.replica.Close(), s.store.Close())
}

type (
	storeKey    struct{ dir string }
	endpointKey struct{ endpoint string }
)

// Store opens the block's store. It is for the Open stage and later.
func (b *Block) Store() (store.Store, error) {
	opened, err := b.state()
	if err != nil {
		return nil, err
	}
	return opened.store, nil
}

func (b *Block) state() (*state, error) {
	if b.opened != nil {
		return b.opened, nil
	}
	dir, etcd := realPath(b.Settings.State), b.Settings.Etcd
	if etcd != nil {
		for _, endpoint := range etcd.Endpoints {
			prefixes := Once(b, endpointKey{endpoint}, func() map[string]string { return map[string]string{} })
			for other, prefix := range prefixes {
				if other != dir && (strings.HasPrefix(prefix, etcd.Prefix) || strings.HasPrefix(etcd.Prefix, prefix)) {
					return nil, fmt.Errorf("the state folders %s and %s need an etcd `prefix` each, and neither inside the other", other, dir)
				}
			}
			prefixes[dir] = etcd.Prefix
		}
	}
	opened, err := Share(b, storeKey{dir}, func() (*state, error) { return openState(b.Settings.State, etcd) })
	if err != nil {
		return nil, err
	}
	if !etcd.same(opened.etcd) {
		return nil, fmt.Errorf("the state folder %s is in use with other `etcd` settings: "+
			"all server blocks with one folder need the same, and a change takes a restart", dir)
	}
	if b.opened = opened; opened.replica != nil {
		b.On(Activate, "zonecut", func() error { opened.replica.Start(); return nil })
	}
	return opened, nil
}

func openState(dir string, etcd *Etcd) (*state, error) {
	const move = "move its content by `zonecut backup` and `zonecut restore`, and then remove the file, or choose another `state` folder"
	exists := func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return err == nil
	}
	switch {
	case etcd == nil && exists(etcdstore.CopyName) && !exists(store.FileName):
		return nil, fmt.Errorf("there is no `etcd` line, but %s is the copy of a fleet's store: %s", filepath.Join(dir, etcdstore.CopyName), move)
	case etcd == nil:
		embedded, err := store.Open(dir)
		return &state{store: embedded}, err
	case exists(store.FileName):
		return nil, fmt.Errorf("with `etcd` the store %s would be left behind: %s", filepath.Join(dir, store.FileName), move)
	}
	shared, err := etcdstore.Open(etcdstore.Config{
		Endpoints: etcd.Endpoints, Prefix: etcd.Prefix, TLS: etcd.TLS, Username: etcd.Username, Password: etcd.Password,
		Dir: dir, Replica: etcd.Replica, Lease: etcd.Lease, Log: log,
	})
	if err != nil {
		return nil, err
	}
	log.Infof("This is the replica %q of the fleet at %s", shared.Standing().Replica, strings.Join(etcd.Endpoints, " "))
	replica := fleet.New(shared, log)
	replicas.report(replica, etcd.Prefix)
	return &state{store: shared, etcd: etcd, replica: replica}, nil
}

// realPath gives a folder one name, whether it exists yet or not.
func realPath(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}
