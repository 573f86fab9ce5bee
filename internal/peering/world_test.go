package peering

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

var (
	zoneOne, zoneTwo = dnsname.MustParse("one.example."), dnsname.MustParse("two.example.")
	loopback         = netip.MustParseAddrPort("127.0.0.1:0")
)

// world is some agents on loopback, and the Resolver that knows their records.
type world struct {
	t     testing.TB
	dials atomic.Int64

	mu       sync.Mutex
	records  map[dnsname.Name]*zone.Snapshot
	insecure map[dnsname.Name]bool
}

func newWorld(t testing.TB) *world {
	return &world{t: t, records: map[dnsname.Name]*zone.Snapshot{}, insecure: map[dnsname.Name]bool{}}
}

func (w *world) Lookup(_ context.Context, name dnsname.Name, qtype uint16, _ resolver.Options) (resolver.Answer, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	answer := resolver.Answer{State: validate.Secure, TTL: 3600}
	if identity, records, found := dnsname.Closest(w.records, name); found {
		set := records.Get(name, zone.Of(qtype))
		answer.Rdata, answer.Records = slices.Collect(set.All()), set.AppendRecords(nil, name.String())
		if w.insecure[identity] {
			answer.State = validate.Insecure
		}
	}
	return answer, nil
}

func (w *world) Dialer() reach.Dialer {
	return reach.Dialer{
		Guard: reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}),
		Dial: func(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
			w.dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, addr.String())
		},
	}
}

// edit changes what an agent has published.
func (w *world) edit(a *agent, name dnsname.Name, set zone.RRset) {
	w.mu.Lock()
	defer w.mu.Unlock()
	txn := w.records[a.id].Edit()
	txn.Put(name, set)
	w.records[a.id] = txn.Snapshot()
}

type delivery struct{ from, zone dnsname.Name }

type agent struct {
	*Node
	world  *world
	id     dnsname.Name
	config Config
	port   *listener.Listener
	api    *APIServer
	stop   func()

	seen     sync.Mutex
	inbox    map[delivery]string
	captured [][]byte // the DNS requests that came
	events   []Event  // of the requests that it sent
}

func newKeys(t testing.TB) Keys {
	stored, err := generate()
	must(t, err)
	keys, err := stored.open()
	must(t, err)
	return keys
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func withoutAPI(c *Config) { c.API = Endpoint{} }
func leaderOnly(c *Config) { c.LeaderOnly = true }

func (w *world) agent(label string, options ...func(*Config)) *agent {
	a := &agent{world: w, id: dnsname.MustParse(label + ".test."), stop: func() {}}
	var err error
	a.port, err = listener.Listen(loopback, listener.Limits{MaxMessage: dns.MaxMsgSize})
	must(w.t, err)
	a.api, err = ListenAPI(loopback)
	must(w.t, err)
	w.t.Cleanup(func() { a.stop(); a.port.Close(); a.api.Close() })
	addrs := []netip.Addr{loopback.Addr()}
	a.config = Config{
		Identity: a.id, Keys: newKeys(w.t), Resolver: w, Heartbeat: 200 * time.Millisecond,
		DNS: Endpoint{addrs, a.port.Addr().Port()}, API: Endpoint{addrs, a.api.Addr().Port()},
		Receive: func(from, zone dnsname.Name, payload []byte) {
			a.seen.Lock()
			defer a.seen.Unlock()
			a.inbox[delivery{from, zone}] = string(payload)
		},
		Count: func(event Event) {
			a.seen.Lock()
			defer a.seen.Unlock()
			if event.Sent {
				a.events = append(a.events, event)
			}
		},
	}
	for _, option := range options {
		option(&a.config)
	}
	a.restart()
	return a
}

// restart gives the agent a new node, which knows nothing, and publishes its records.
func (a *agent) restart() {
	a.stop()
	node, err := New(a.config)
	must(a.world.t, err)
	records, err := node.Records(a.id)
	must(a.world.t, err)
	a.world.mu.Lock()
	a.world.records[a.id] = records
	a.world.mu.Unlock()

	a.Node = node
	a.api.Serve(node, node.ServeAPI)
	a.port.SetHandler(func(_ context.Context, r *listener.Request) []byte {
		a.seen.Lock()
		a.captured = append(a.captured, r.Wire)
		a.seen.Unlock()
		return answerOf(node, r)
	})
	a.seen.Lock()
	a.inbox = map[delivery]string{}
	a.seen.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { node.Run(ctx) })
	a.stop = func() { cancel(); running.Wait() }
}

func answerOf(node *Node, r *listener.Request) []byte {
	message := new(dns.Msg)
	if message.Unpack(r.Wire) != nil || !IsMessage(message) {
		return nil
	}
	response, seal := node.AnswerDNS(r, message)
	packed, _ := response.Pack()
	return seal(packed)
}

// want has the agent learn that a zone names it and others.
func (a *agent) want(zone dnsname.Name, others ...*agent) {
	identities := []dnsname.Name{a.id}
	for _, other := range others {
		identities = append(identities, other.id)
	}
	must(a.world.t, a.Want(zone, identities))
}

func share(zone dnsname.Name, agents ...*agent) {
	for _, a := range agents {
		a.want(zone, agents...)
	}
}

func (a *agent) send(to *agent, zone dnsname.Name, payload string) {
	must(a.world.t, a.Send(to.id, zone, []byte(payload)))
}

func (a *agent) holds(from *agent, zone dnsname.Name) string {
	a.seen.Lock()
	defer a.seen.Unlock()
	return a.inbox[delivery{from.id, zone}]
}

func (a *agent) awaitPayload(from *agent, zone dnsname.Name, want string) {
	a.world.t.Helper()
	testbed.Eventually(a.world.t, func() error {
		if got := a.holds(from, zone); got != want {
			return fmt.Errorf("%s has %q from %s for %s, want %q; the sender sees %+v", a.id, got, from.id, zone, want, from.allPeers())
		}
		return nil
	})
}

// allPeers lists the peers of all zones, by identity.
func (n *Node) allPeers() []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	var peers []Peer
	for _, identity := range slices.Sorted(maps.Keys(n.peers)) {
		p := n.peers[identity]
		status := p.status
		status.Zones = len(p.links)
		for _, l := range p.links {
			if l.pending() {
				status.Pending++
			}
		}
		peers = append(peers, status)
	}
	return peers
}

func (a *agent) awaitPeer(other *agent, good func(Peer) bool) {
	a.world.t.Helper()
	testbed.Eventually(a.world.t, func() error {
		peers := a.allPeers()
		if !slices.ContainsFunc(peers, func(p Peer) bool { return p.Identity == other.id && good(p) }) {
			return fmt.Errorf("%s sees %+v", a.id, peers)
		}
		return nil
	})
}

func operational(p Peer) bool { return p.State == Operational && p.Pending == 0 }

func over(transport Transport) func(Peer) bool {
	return func(p Peer) bool { return operational(p) && p.Transport == transport }
}
