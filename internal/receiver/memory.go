package receiver

import (
	"errors"
	"maps"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	// replyTable has the reply to each authentic message, by zone, expiration and digest.
	replyTable store.Table = "update-reply"
	// floorTable has, by zone and child, the inception up to which unknown
	// messages are refused. It stands in for the replies to a child that is over
	// its rate limit, which would have no bound.
	floorTable store.Table = "update-floor"
	// horizonTable has, by zone, the expiration before which replies are forgotten.
	horizonTable store.Table = "update-horizon"
)

// Memory knows every authentic message until its signature has expired, refused
// ones too, so that none takes effect twice or out of its turn. Senders jitter
// their times, so these cannot order messages. A zone has one Memory.
type Memory struct {
	store  store.Store
	prefix string

	// A message that waits at relaying may come back through gate, if this replica comes to lead.
	gate, relaying gate

	mu sync.Mutex
	// unsaved holds the floors that the store did not take.
	unsaved map[account]int64
	// early holds, by signer, the latest messages that came while their key was
	// not trusted. Anyone can cause those, so they reach the disk only with the
	// signer's next authentic message, which is the first that they could undo.
	early *simplelru.LRU[dnsname.Name, []earlyMessage]
}

// NewMemory returns a zone's memory in a store.
func NewMemory(state store.Store, origin dnsname.Name) *Memory {
	early, _ := simplelru.NewLRU[dnsname.Name, []earlyMessage](maxEarlySigners, nil) // fails only for a size below one
	return &Memory{store: state, prefix: store.NameKey(origin), gate: newGate(), relaying: newGate(), unsaved: map[account]int64{}, early: early}
}

// Close implements io.Closer; the store is someone else's to close.
func (*Memory) Close() error { return nil }

// account is whose allowance, floor and turn a message uses. A child and its
// registrar have one each, so that neither can shut the other out.
type account struct {
	child, signer dnsname.Name
	registrar     bool
}

func (m *Memory) floorKey(a account) string {
	if a.registrar {
		return m.prefix + store.NameKey(a.child) + store.NameKey(a.signer)
	}
	return m.prefix + store.NameKey(a.child)
}

// identity is what tells a message from all others, whatever is done to the
// octets of its signature.
type identity struct {
	account
	inception, expiration int64
	digest                [32]byte
}

func identify(signed *sig0.Signed, now time.Time) identity {
	return identity{account{child: signed.Signer, signer: signed.Signer}, signed.Begins(now).Unix(), signed.Expires(now).Unix(), signed.Digest()}
}

type reply struct {
	At      int64               `json:"at"`
	Refusal *delegation.Refusal `json:"refusal,omitempty"`
}

func (m *Memory) replyKey(sent identity) string {
	return m.prefix + store.NumberKey(uint64(sent.expiration)) + string(sent.digest[:])
}

func turnedAway(child dnsname.Name) error {
	return delegation.Refuse("%s is over its rate limit (the parent's option child_rate), or an UPDATE as recent as this one was turned away; "+
		"wait, then sign and send it again", child).WithEDE(dns.ExtendedErrorCodeBlocked)
}

// recall returns the reply that a message got, or a refusal if it may have got
// one that is not kept.
func (m *Memory) recall(sent identity, skew time.Duration) (earlier reply, found bool, err error) {
	var floor, horizon int64
	var restored store.Restoration
	unsaved := m.unsavedFloor(sent.account) // before the store, where it may be going
	err = m.store.View(func(r store.Reader) (err error) {
		if earlier, found, err = store.GetJSON[reply](r, replyTable, m.replyKey(sent)); err == nil {
			floor, _, err = store.GetJSON[int64](r, floorTable, m.floorKey(sent.account))
		}
		if err == nil {
			horizon, _, err = store.GetJSON[int64](r, horizonTable, m.prefix)
		}
		if err == nil {
			restored, err = store.LastRestoration(r)
		}
		return err
	})
	for _, e := range m.earlyOf(sent.signer) {
		if !found && e.digest == sent.digest {
			earlier, found = e.reply, true
		}
	}
	switch {
	case err != nil || found:
	case sent.inception <= max(floor, unsaved):
		err = turnedAway(sent.child)
	case !restored.At.IsZero() && sent.inception <= restored.At.Add(skew).Unix():
		err = delegation.Refuse("the parent was restored from a backup, and may have forgotten this UPDATE; "+
			"it takes signatures that start after %s", restored.At.Add(skew).UTC().Format(time.RFC3339)).WithEDE(dns.ExtendedErrorCodeBlocked)
	case sent.expiration < horizon:
		err = delegation.Reject(dns.RcodeBadTime, "the receiver's clock has gone back, and it no longer knows the messages of this time")
	}
	return earlier, found, err
}

func (m *Memory) unsavedFloor(a account) int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.unsaved[a]
}

// remember returns the write that stores a message's reply.
func (m *Memory) remember(sent identity, given reply) store.Write {
	early := m.earlyOf(sent.signer)
	return func(tx store.Tx) error {
		for _, e := range early {
			if e.current(given.At) {
				if err := m.putFirst(tx, e.identity, e.reply); err != nil {
					return err
				}
			}
		}
		return store.PutJSON(tx, replyTable, m.replyKey(sent), given)
	}
}

func (m *Memory) putFirst(tx store.Tx, sent identity, given reply) error {
	if _, found, err := tx.Get(replyTable, m.replyKey(sent)); found || err != nil {
		return err
	}
	return store.PutJSON(tx, replyTable, m.replyKey(sent), given)
}

// conclude stores the reply to a message that changed nothing, unless one is
// stored, together with its audit entry.
func (m *Memory) conclude(sent identity, given reply, entry store.Write) {
	if m.store.Update(func(tx store.Tx) error { return errors.Join(m.putFirst(tx, sent, given), entry(tx)) }) != nil {
		m.forbid(sent)
	}
}

// turnAway refuses a message for good, and with it all that are no later.
func (m *Memory) turnAway(sent identity) error {
	m.forbid(sent)
	return turnedAway(sent.child)
}

// forbid raises a child's floor to a message that recall has let through. Its
// sender will send another, which a replay of this one must not undo.
func (m *Memory) forbid(sent identity) {
	if m.store.Update(m.raise(map[account]int64{sent.account: sent.inception})) != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.unsaved[sent.account] = max(m.unsaved[sent.account], sent.inception)
	}
}

func (m *Memory) raise(floors map[account]int64) store.Write {
	return func(tx store.Tx) error {
		for a, inception := range floors {
			floor, _, err := store.GetJSON[int64](tx, floorTable, m.floorKey(a))
			if err == nil {
				err = store.PutJSON(tx, floorTable, m.floorKey(a), max(floor, inception))
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// SaveFloors tries again to store what could not be, so that it holds after a
// restart and at other replicas too.
func (m *Memory) SaveFloors() {
	m.mu.Lock()
	floors := maps.Clone(m.unsaved)
	m.mu.Unlock()
	if len(floors) == 0 || store.UpdateUnfenced(m.store, m.raise(floors)) != nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.unsaved, func(a account, inception int64) bool { return floors[a] == inception })
}

// Prune forgets the messages that no setting of the skew admits any more.
func (m *Memory) Prune(now time.Time) error {
	cutoff := now.Add(-MaxSkew - time.Minute).Unix()
	end := m.prefix + store.NumberKey(uint64(cutoff))
	return m.store.Update(func(tx store.Tx) error {
		gone, err := store.DeleteWhile(tx, replyTable, m.prefix, func(key string) bool { return key < end })
		if err != nil || len(gone) == 0 {
			return err
		}
		// The last expiration, not the cutoff: a clock that was ahead for a
		// while must not shut everyone out once it is right again.
		last, err := strconv.ParseInt(gone[len(gone)-1][len(m.prefix):len(end)], 16, 64)
		if err != nil {
			return err
		}
		return store.PutJSON(tx, horizonTable, m.prefix, last+1)
	})
}
