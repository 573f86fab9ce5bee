package etcdstore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
)

// The keys below the prefix. Those under state/ are small, and are read together.
const (
	stateKeys     = "state/"
	labelKey      = "state/store"     // a label
	headKey       = "state/head"      // the mark of the last entry
	snapshotKey   = "state/snapshot"  // a snapshot
	candidateKeys = "state/replicas/" // LEASE: a replica's name; the oldest leads
	logKeys       = "log/"            // POSITION-SIZE: an entry
	partKeys      = "parts/"          // BLOB/NUMBER
	uploadKeys    = "uploads/"        // BLOB: present until something names the blob
	askKeys       = "asks/"           // TERM/ASKER/SLOT/SEQUENCE
	replyKeys     = "replies/"        // ASKER/SLOT/SEQUENCE
)

var (
	errEmpty   = errors.New("etcd holds no store")
	errForeign = errors.New("this replica cannot follow etcd")
	errBroken  = errors.New("the store in etcd is damaged")
)

// remote is the store as etcd holds it.
type remote struct {
	*cluster
	prefix string
}

type label struct {
	Format   int    `json:"format"`
	Identity string `json:"identity"`
}

// mark names a state of the store.
type mark struct {
	Position uint64 `json:"position"`
	// Entry is unique to the attempt that led to this state.
	Entry string `json:"entry"`
	// Run counts the changes of Writer, which is unique to one call of Open.
	Run    uint64 `json:"run"`
	Writer string `json:"writer"`
	// Bytes is about the size of all entries so far.
	Bytes int64 `json:"bytes"`
}

type snapshot struct {
	Mark mark `json:"mark"`
	Blob blob `json:"blob"`
}

type candidate struct {
	key, name string
	created   int64
}

// fence holds as long as the candidate stands. One that has led once leads until then.
func (c candidate) fence() clientv3.Cmp {
	return clientv3.Compare(clientv3.CreateRevision(c.key), "=", c.created)
}

func (c candidate) term() string { return c.key[strings.LastIndexByte(c.key, '/')+1:] }

// state is what etcd held at one moment, which was after asked.
type state struct {
	asked      time.Time
	label      label
	head       mark
	snapshot   snapshot
	candidates []candidate // oldest first
}

func (s state) leader() candidate {
	if len(s.candidates) == 0 {
		return candidate{}
	}
	return s.candidates[0]
}

func (r remote) look(ctx context.Context) (state, error) {
	seen := state{asked: time.Now()}
	response, err := r.get(ctx, r.prefix+stateKeys, clientv3.WithPrefix(), clientv3.WithSort(clientv3.SortByCreateRevision, clientv3.SortAscend))
	if err != nil {
		return state{}, err
	}
	values := map[string][]byte{}
	for _, kv := range response.Kvs {
		if key := string(kv.Key[len(r.prefix):]); strings.HasPrefix(key, candidateKeys) {
			seen.candidates = append(seen.candidates, candidate{string(kv.Key), string(kv.Value), kv.CreateRevision})
		} else {
			values[key] = kv.Value
		}
	}
	if len(values) == 0 {
		return state{}, fmt.Errorf("%w under %s", errEmpty, r.prefix)
	}
	err = json.Unmarshal(values[labelKey], &seen.label)
	if seen.label.Format > store.Format {
		return state{}, fmt.Errorf("%w: the store under %s has format %d, and this build reads up to %d: run a newer zonecut",
			errForeign, r.prefix, seen.label.Format, store.Format)
	}
	if errors.Join(err, json.Unmarshal(values[headKey], &seen.head), json.Unmarshal(values[snapshotKey], &seen.snapshot)) != nil || seen.label.Identity == "" {
		return state{}, broken("a key under %s is missing or is not zonecut's", r.prefix+stateKeys)
	}
	return seen, nil
}

func broken(format string, args ...any) error {
	return fmt.Errorf("%w: %s; restore a backup under an empty prefix", errBroken, fmt.Sprintf(format, args...))
}

func encode[T label | mark | snapshot | entry | bookmark | run](value T) string {
	text, _ := json.Marshal(value) // these types cannot fail
	return string(text)
}

func uniqueName() string { return strings.ToLower(rand.Text()[:20]) }
