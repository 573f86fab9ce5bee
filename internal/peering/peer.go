package peering

import (
	"context"
	"crypto/rand"
	"sync"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// peer is what the sending and the receiving side share about another agent.
type peer struct {
	identity dnsname.Name
	// session must be in each message that is to have an effect. It is never
	// used again, so no message outlives the sequence number below.
	session string
	woken   chan struct{}

	// receiving keeps deliveries in order. It is taken before the node's lock.
	receiving sync.Mutex

	// The node's lock guards the rest.
	stop    context.CancelFunc
	links   map[dnsname.Name]*link
	contact *contact // nil while NEEDED
	offers  capabilities
	status  Peer
	// accepted is the sequence number of its last message.
	accepted uint64
	// knocked is set when a message in its name came. That may be a forgery or a
	// replay, so all it does is bring the next try forward.
	knocked bool
	// doubted is set when such a message did not fit its records.
	doubted bool
}

func newPeer(identity dnsname.Name) *peer {
	return &peer{
		identity: identity, session: rand.Text(), woken: make(chan struct{}, 1), stop: func() {},
		links: map[dnsname.Name]*link{}, status: Peer{Identity: identity, State: Needed},
	}
}

func (p *peer) wake() {
	select {
	case p.woken <- struct{}{}:
	default:
	}
}

// offer notes what the peer has said of itself, and reports whether that is news.
func (p *peer) offer(offers capabilities) bool {
	offers.transports |= rr.TransportDNS // every agent has the baselines
	offers.models |= rr.ModelLeader
	news := p.offers != offers
	p.offers = offers
	return news
}

// link is a zone that is shared with a peer.
type link struct {
	payload []byte
	// version rises with each reason to send, and acknowledged follows it.
	version, acknowledged uint64
	// refused is set while the peer does not know the zone. It will ask when it does.
	refused bool
	// heard is set once the peer has named the zone, and received once with a payload.
	heard, received bool
}

func (l *link) due() bool     { return l.version != l.acknowledged }
func (l *link) pending() bool { return l.due() || l.refused }
