// Package peering connects multi-signer agents (draft-leon-distributed-multi-signer-00
// sections 8, 9 and 11.1). docs/hsync-protocol.md has what travels.
//
// A Node finds its peers by validated lookups alone, and carries one JSON payload
// for each peer and zone, over DNS with SIG(0) or over HTTPS with TLSA. The latest
// payload arrives in the end, also after either side restarts; earlier ones may be
// skipped, and none arrives after a later one. What is received comes from the
// peer that it names, for a zone that this side shares with that peer, and a
// replayed message changes nothing. Idle traffic does not grow with the zones.
package peering

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/rr"
)

const (
	// MaxPayload is the most octets in one payload.
	MaxPayload = 48 << 10
	// MaxZonePeers is the most peers of one zone.
	MaxZonePeers = 32
	// DefaultHeartbeat is how often an idle peer is contacted.
	DefaultHeartbeat = 30 * time.Second
)

// Resolver looks names up and validates them.
type Resolver interface {
	Lookup(ctx context.Context, name dnsname.Name, qtype uint16, opts resolver.Options) (resolver.Answer, error)
	Dialer() reach.Dialer
}

// Logger is told when a peer's state or trouble changes.
type Logger interface {
	Infof(format string, args ...any)
	Warningf(format string, args ...any)
}

// Config is what a Node is made of. Its functions may be nil, and may call the Node.
type Config struct {
	Identity dnsname.Name
	Keys     Keys
	// DNS and API are where peers reach this node. Without API it offers DNS alone.
	DNS, API Endpoint
	// LeaderOnly keeps the node from offering the peer model.
	LeaderOnly bool
	Heartbeat  time.Duration
	// TTL is that of the node's own records.
	TTL      uint32
	Resolver Resolver
	Log      Logger

	// Receive is given each payload, perhaps more than once. Calls for one peer
	// come one at a time and in order.
	Receive func(from, zone dnsname.Name, payload []byte)
	// Changed is called when a peer's state or capabilities have changed.
	Changed func()
	// Count is called for each message, and must not block.
	Count func(Event)
}

// Endpoint is a port on some addresses.
type Endpoint struct {
	Addrs []netip.Addr
	Port  uint16
}

// Event is a request that was sent or received, with its reply.
type Event struct {
	Sent      bool
	Transport Transport
	// Operation and Result come from small fixed sets.
	Operation, Result string
	// Octets counts both DNS messages, or both HTTP bodies.
	Octets int
}

// State is how far contact with a peer has come (section 9).
type State string

// The states of a peer.
const (
	Needed      State = "NEEDED"
	Known       State = "KNOWN"
	Operational State = "OPERATIONAL"
)

// Transport is a way for agents to talk.
type Transport string

// The transports.
const (
	DNS Transport = "dns"
	API Transport = "api"
)

// Model is a way for agents to stay in step.
type Model string

// The models.
const (
	LeaderFollower Model = "leader"
	PeerToPeer     Model = "peer"
)

// Peer is what is known of another agent.
type Peer struct {
	Identity dnsname.Name `json:"identity"`
	State    State        `json:"state"`
	// Transport carried the last message that the peer answered.
	Transport Transport `json:"transport,omitempty"`
	// LastContact is when it did.
	LastContact time.Time `json:"last_contact,omitzero"`
	// Zones counts those shared with it, and Pending those that it has yet to acknowledge.
	Zones   int `json:"zones"`
	Pending int `json:"pending"`
	// Problem says why it is not operational, or why the API is not in use.
	Problem string `json:"problem,omitempty"`
}

// Agreement is what the agents of a zone have in common (section 8.4.3).
type Agreement struct {
	Transport Transport `json:"transport"`
	Model     Model     `json:"model"`
}

// capabilities are what an agent offers. They are zero until it has said.
type capabilities struct {
	transports rr.Transports
	models     rr.Models
}

// Node is one agent's end of its links. It is safe for concurrent use.
type Node struct {
	config  Config
	offers  capabilities
	names   ownNames
	sources *ratelimit.Limiter[netip.Prefix]
	workers sync.WaitGroup

	// mu guards the rest, and the peers' shared fields.
	mu    sync.Mutex
	life  context.Context // nil unless Run is running
	zones map[dnsname.Name][]*peer
	peers map[dnsname.Name]*peer
}

// New returns a node that sends nothing until Run.
func New(config Config) (*Node, error) {
	config.Heartbeat = cmp.Or(config.Heartbeat, DefaultHeartbeat)
	names, err := namesOf(config)
	if err != nil {
		return nil, err
	}
	n := &Node{
		config: config, names: names, offers: capabilities{rr.TransportDNS, rr.ModelLeader},
		sources: ratelimit.New[netip.Prefix](sourceRate, 2*sourceRate, maxSources),
		zones:   map[dnsname.Name][]*peer{}, peers: map[dnsname.Name]*peer{},
	}
	if config.API.Port != 0 {
		n.offers.transports |= rr.TransportAPI
	}
	if !config.LeaderOnly {
		n.offers.models |= rr.ModelPeer
	}
	return n, nil
}

// Identity returns the node's own.
func (n *Node) Identity() dnsname.Name { return n.config.Identity }

// Run keeps in touch with the peers until ctx ends.
func (n *Node) Run(ctx context.Context) {
	n.mu.Lock()
	n.life = ctx
	for _, p := range n.peers {
		n.start(p)
	}
	n.mu.Unlock()
	<-ctx.Done()
	n.mu.Lock()
	n.life = nil
	n.mu.Unlock()
	n.workers.Wait()
}

// Forget makes a node that is not running as good as new, with sessions of its own to come.
func (n *Node) Forget() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.zones)
	clear(n.peers)
}

func (n *Node) start(p *peer) {
	if n.life != nil {
		ctx, stop := context.WithCancel(n.life)
		p.stop = stop
		n.workers.Go(func() { (&caller{node: n, peer: p}).run(ctx) })
	}
}

// Want says whom a zone's HSYNC RRset names; the node's own identity is passed
// over. Only these are heard about the zone. With nobody, the zone is forgotten,
// as it is if there are too many.
func (n *Node) Want(zone dnsname.Name, identities []dnsname.Name) (err error) {
	identities = slices.Compact(slices.Sorted(slices.Values(identities)))
	identities = slices.DeleteFunc(identities, func(identity dnsname.Name) bool { return identity == n.config.Identity })
	if len(identities) > MaxZonePeers {
		identities, err = nil, fmt.Errorf("%s names %d other agents, and the limit is %d", zone, len(identities), MaxZonePeers)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.zones[zone] {
		if !slices.Contains(identities, p.identity) {
			delete(p.links, zone)
		}
		if len(p.links) == 0 {
			p.stop()
			delete(n.peers, p.identity)
		}
	}
	delete(n.zones, zone)
	for _, identity := range identities {
		p := n.peers[identity]
		if p == nil {
			p = newPeer(identity)
			n.peers[identity] = p
			n.start(p)
		}
		if p.links[zone] == nil {
			p.links[zone] = &link{version: 1}
			p.wake()
		}
		n.zones[zone] = append(n.zones[zone], p)
	}
	return err
}

// Send makes payload, which is JSON, the one that a peer is to have for a zone.
// It does not wait, and the same payload again costs nothing. Want comes first.
func (n *Node) Send(to, zone dnsname.Name, payload []byte) error {
	payload, err := json.Marshal(json.RawMessage(payload)) // as it will travel
	if err != nil {
		return fmt.Errorf("the payload for %s is not JSON: %w", zone, err)
	}
	if len(payload) > MaxPayload {
		return fmt.Errorf("the payload for %s has %d octets, and the limit is %d", zone, len(payload), MaxPayload)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[to]
	if p == nil || p.links[zone] == nil {
		return fmt.Errorf("%s is no agent of %s", to, zone)
	}
	if l := p.links[zone]; !bytes.Equal(l.payload, payload) {
		l.payload = payload
		l.version++
		p.wake()
	}
	return nil
}

// PeersOf lists the peers of one zone, by identity, with the counts of that zone.
func (n *Node) PeersOf(zone dnsname.Name) []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	var peers []Peer
	for _, p := range n.zones[zone] {
		status, l := p.status, p.links[zone]
		if status.Zones = 1; l.pending() {
			status.Pending = 1
		}
		if l.refused && status.State == Operational {
			status.State, status.Problem = Known, "it does not know this zone, or this agent's part in it, yet"
		}
		peers = append(peers, status)
	}
	return peers
}

// Agreed returns what the agents of a zone have in common. Until each has said
// what it offers, settled is false and the agreement is the baseline. What a peer
// has said holds while it is away.
func (n *Node) Agreed(zone dnsname.Name) (agreement Agreement, settled bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.agreed(zone)
}

func (n *Node) agreed(zone dnsname.Name) (Agreement, bool) {
	common, settled := n.offers, true
	for _, p := range n.zones[zone] {
		common.transports &= p.offers.transports
		common.models &= p.offers.models
		settled = settled && p.offers != capabilities{}
	}
	agreement := Agreement{DNS, LeaderFollower}
	if common.transports&rr.TransportAPI != 0 {
		agreement.Transport = API
	}
	if common.models&rr.ModelPeer != 0 {
		agreement.Model = PeerToPeer
	}
	return agreement, settled
}

func (n *Node) changed() {
	if n.config.Changed != nil {
		n.config.Changed()
	}
}

func (n *Node) count(event Event) {
	if n.config.Count != nil {
		n.config.Count(event)
	}
}
