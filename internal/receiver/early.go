package receiver

import (
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	maxEarlySigners  = 2048
	maxEarlyMessages = 32
)

type earlyMessage struct {
	identity
	reply
}

// noteEarly keeps a message that was refused for the state of its key from
// being played in once the key is trusted.
func (m *Memory) noteEarly(sent identity, given reply) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known, _ := m.early.Get(sent.signer)
	if !slices.ContainsFunc(known, func(e earlyMessage) bool { return e.digest == sent.digest }) {
		m.early.Add(sent.signer, append(slices.Clone(known[max(0, len(known)+1-maxEarlyMessages):]), earlyMessage{sent, given}))
	}
}

func (m *Memory) earlyOf(signer dnsname.Name) []earlyMessage {
	m.mu.Lock()
	defer m.mu.Unlock()
	known, _ := m.early.Peek(signer)
	return known
}

// EarlyRefusal is an early message on its way from a follower to the leader.
type EarlyRefusal struct {
	Signer     dnsname.Name
	Expiration int64
	Digest     []byte
	Reply      reply
}

// current reports whether some setting of the skew still admits the message.
func (e earlyMessage) current(now int64) bool { return e.expiration >= now-int64(MaxSkew/time.Second) }

func (m *Memory) handOver(signer dnsname.Name, now time.Time) (refusals []EarlyRefusal) {
	for _, e := range m.earlyOf(signer) {
		if e.current(now.Unix()) {
			refusals = append(refusals, EarlyRefusal{signer, e.expiration, e.digest[:], e.reply})
		}
	}
	return refusals
}

func (m *Memory) takeOver(refusals []EarlyRefusal) {
	for _, e := range refusals {
		sent := identity{account: account{child: e.Signer, signer: e.Signer}, expiration: e.Expiration}
		copy(sent.digest[:], e.Digest)
		m.noteEarly(sent, e.Reply)
	}
}
