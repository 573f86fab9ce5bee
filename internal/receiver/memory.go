package receiver

import (
	"strconv"
	"sync"
	"time"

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

	mu   sync.Mutex
	busy map[dnsname.Name]chan struct{}
	// unsaved holds the floors that the store did not take.
	unsaved map[dnsname.Name]int64
}

// NewMemory returns a zone's memory in a store.
func NewMemory(state store.Store, origin dnsname.Name) *Memory {
	return &Memory{
		store: state, prefix: store.NameKey(origin),
		busy: map[dnsname.Name]chan struct{}{}, unsaved: map[dnsname.Name]int64{},
	}
}

// Close implements io.Closer; the store is someone else's to close.
func (*Memory) Close() error { return nil }

// identity is what tells a message from all others, whatever is done to the
// octets of its signature.
type identity struct {
	child                 dnsname.Name
	inception, expiration int64
	digest                [32]byte
}

func identify(signed *sig0.Signed, now time.Time) identity {
	return identity{signed.Signer, signed.Begins(now).Unix(), signed.Expires(now).Unix(), signed.Digest()}
}

type reply struct {
	At      int64               `json:"at"`
	Refusal *delegation.Refusal `json:"refusal,omitempty"`
}

func (m *Memory) replyKey(sent identity) string {
	return m.prefix + store.NumberKey(uint64(sent.expiration)) + string(sent.digest[:])
}

// lock lets one message of a child through at a time, so that a retransmission
// waits for the outcome of the original.
func (m *Memory) lock(child dnsname.Name) (unlock func()) {
	for {
		m.mu.Lock()
		released, taken := m.busy[child]
		if !taken {
			released = make(chan struct{})
			m.busy[child] = released
			m.mu.Unlock()
			return func() {
				m.mu.Lock()
				defer m.mu.Unlock()
				delete(m.busy, child)
				close(released)
			}
		}
		m.mu.Unlock()
		<-released
	}
}

func turnedAway(child dnsname.Name) error {
	return delegation.Refuse("%s is over its rate limit, or an UPDATE as recent as this one was turned away; "+
		"wait, then sign and send it again", child).WithEDE(dns.ExtendedErrorCodeBlocked)
}

// recall returns the reply that a message got, or a refusal if it may have got
// one that is not kept.
func (m *Memory) recall(sent identity) (earlier reply, found bool, err error) {
	var floor, horizon int64
	err = m.store.View(func(r store.Reader) (err error) {
		if earlier, found, err = store.GetJSON[reply](r, replyTable, m.replyKey(sent)); err == nil {
			floor, _, err = store.GetJSON[int64](r, floorTable, m.prefix+store.NameKey(sent.child))
		}
		if err == nil {
			horizon, _, err = store.GetJSON[int64](r, horizonTable, m.prefix)
		}
		return err
	})
	m.mu.Lock()
	floor = max(floor, m.unsaved[sent.child])
	m.mu.Unlock()
	switch {
	case err != nil || found:
	case sent.inception <= floor:
		err = turnedAway(sent.child)
	case sent.expiration < horizon:
		err = delegation.Reject(dns.RcodeBadTime, "the receiver's clock has gone back, and it no longer knows the messages of this time")
	}
	return earlier, found, err
}

func (m *Memory) remember(sent identity, given reply) store.Write {
	return func(tx store.Tx) error { return store.PutJSON(tx, replyTable, m.replyKey(sent), given) }
}

// turnAway refuses a message for good, and with it all that are no later.
func (m *Memory) turnAway(sent identity) error {
	m.forbid(sent)
	return turnedAway(sent.child)
}

// forbid raises a child's floor to a message that recall has let through. Its
// sender will send another, which a replay of this one must not undo.
func (m *Memory) forbid(sent identity) {
	err := m.store.Update(func(tx store.Tx) error {
		return store.PutJSON(tx, floorTable, m.prefix+store.NameKey(sent.child), sent.inception)
	})
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.unsaved[sent.child] = sent.inception
	}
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
