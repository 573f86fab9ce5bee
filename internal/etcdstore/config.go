package etcdstore

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
)

const (
	// DefaultPrefix is for a Config that has none.
	DefaultPrefix = "/zonecut/"
	// DefaultLease is for a Config that has none.
	DefaultLease = 5 * time.Second
)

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

// tuning holds the settings that are not the operator's.
type tuning struct {
	// existing forbids making an empty store.
	existing bool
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
	// answers is how many requests the leader works on.
	answers int
}

var standard = tuning{patience: 3 * time.Second, lookEvery: time.Second, shortLog: 4 << 20, tail: 1000, sweepEvery: time.Minute, answers: MaxAnswers}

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
	if c.Lease < 0 {
		return remote{}, errors.New("the lease cannot be negative")
	}
	if (c.Username == "") != (c.Password == "") {
		return remote{}, errors.New("etcd needs both a user and a password, or neither")
	}
	members, err := connect(c, patience)
	return remote{members, strings.TrimSuffix(cmp.Or(c.Prefix, DefaultPrefix), "/") + "/"}, err
}
