package hsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	byIdentity      live.Publisher = "hsync agent"
	byContributions live.Publisher = "hsync contributions"

	// contributionGap lets the contributions of many zones share a version of the identity's zone.
	contributionGap = time.Second
)

var (
	peerMessages = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "peer_requests_total",
		Help: "Requests between this agent and others, by what became of them.",
	}, []string{"identity", "direction", "transport", "operation", "result"})
	peerOctets = promauto.NewCounterVec(prometheus.CounterOpts{
		Namespace: plugin.Namespace, Subsystem: pluginName, Name: "peer_bytes_total",
		Help: "Octets in those requests and their replies, without TCP, TLS and HTTP headers.",
	}, []string{"identity", "direction", "transport"})
)

// links is an agent's contact with its peers, and its records in its identity's
// zone. The agent merges options into its own, and calls link in the Link stage.
type links struct {
	*peering.Node // from link on

	block           *host.Block
	config          peering.Config
	listen          []netip.AddrPort
	apiListen       []netip.AddrPort
	limits          listener.Limits
	addresses       []netip.Addr
	keyFile         string
	certificateFile [2]string

	overDNS *fleet.Topic[peerMessage, []byte]
	overAPI *fleet.HTTPTopic

	home        *host.Live
	contributed host.Signal
	mu          sync.Mutex
	byZone      map[dnsname.Name][]zone.RRset
}

func newLinks(block *host.Block) *links {
	l := &links{
		block: block, limits: listener.DefaultLimits(), contributed: host.NewSignal(), byZone: map[dnsname.Name][]zone.RRset{},
		config: peering.Config{Heartbeat: peering.DefaultHeartbeat, TTL: 300, Log: log},
	}
	l.limits.MaxMessage = dns.MaxMsgSize
	return l
}

func (l *links) options() host.Options {
	options := host.ListenerOptions(&l.listen, &l.limits)
	delete(options, "max_message") // peers fill their messages
	maps.Copy(options, host.Options{
		"api":       host.ListenerOptions(&l.apiListen, &l.limits)["listen"],
		"heartbeat": host.Duration(&l.config.Heartbeat, time.Second),
		"sig0_key":  l.block.PathOption("FILE", &l.keyFile),
		"api_certificate": {Usage: "CERTIFICATE KEY", Parse: func(args []string) error {
			l.certificateFile = [2]string{l.block.Path(args[0]), l.block.Path(args[1])}
			return nil
		}},
		"identity_ttl": {Usage: "DURATION", Parse: func(args []string) (err error) {
			l.config.TTL, err = host.ParseTTL(args[0])
			return err
		}},
		"address": {Usage: "ADDRESS...", Parse: func(args []string) error {
			for _, arg := range args {
				addr, err := netip.ParseAddr(arg)
				if err != nil || addr.IsUnspecified() || addr.Zone() != "" {
					return fmt.Errorf("%q is not an IP address that peers can reach", arg)
				}
				l.addresses = append(l.addresses, addr)
			}
			return nil
		}},
		"model": {Usage: "leader|peer", Parse: func(args []string) error {
			var model peering.Model
			err := host.Choice(&model, peering.LeaderFollower, peering.PeerToPeer).Parse(args)
			l.config.LeaderOnly = model == peering.LeaderFollower
			return err
		}},
	})
	return options
}

// endpoint is what peers are told of some ports.
func (l *links) endpoint(option string, ports []netip.AddrPort) (at peering.Endpoint, err error) {
	for _, port := range ports {
		switch {
		case port.Port() != ports[0].Port():
			return at, fmt.Errorf("all addresses of `%s` need the same port, for a URI record has one", option)
		case port.Addr().IsUnspecified() && l.addresses == nil:
			return at, fmt.Errorf("`%s %s` needs `address`, to tell peers where this agent is", option, port)
		}
		at.Addrs, at.Port = append(at.Addrs, port.Addr()), port.Port()
	}
	if l.addresses != nil {
		at.Addrs = l.addresses
	}
	return at, nil
}

func (l *links) readKeys(identity dnsname.Name) (keys peering.Keys, err error) {
	state, err := l.block.Store()
	if err == nil {
		keys, err = peering.OwnKeys(state, identity)
	}
	if err == nil && l.keyFile != "" {
		_, _, keys.SIG0, err = dnskey.ReadPair(l.keyFile)
	}
	if err == nil && l.certificateFile[0] != "" {
		keys.TLS, err = textfile.ReadKeyPair(l.certificateFile[0], l.certificateFile[1])
	}
	return keys, err
}

type (
	apiPortKey  struct{ addr netip.AddrPort }
	agentClaims struct{ what string }
)

// claim refuses a port or an identity that another agent of the Corefile has.
func (l *links) claim(what string) error {
	if host.Once(l.block, agentClaims{what}, func() *links { return l }) != l {
		return fmt.Errorf("%s belongs to another agent, or to this one in another server block", what)
	}
	return nil
}

// link makes the node, opens its ports and publishes its records.
// The functions are those of peering.Config.
func (l *links) link(identity dnsname.Name, receive func(from, zone dnsname.Name, payload []byte), changed func()) (err error) {
	if len(l.listen) == 0 {
		return errors.New("`listen ADDRESS:PORT` is needed: every agent must be reachable over DNS")
	}
	config := l.config
	config.Identity, config.Resolver, config.Receive, config.Changed = identity, l.block.Settings.Resolver(), receive, changed
	config.Count = func(event peering.Event) { countRequest(identity, event) }
	var errs [4]error
	config.DNS, errs[0] = l.endpoint("listen", l.listen)
	config.API, errs[1] = l.endpoint("api", l.apiListen)
	config.Keys, errs[2] = l.readKeys(identity)
	errs[3] = l.claim("the identity " + identity.String())
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	if l.Node, err = peering.New(config); err != nil {
		return err
	}
	if err := l.publish(); err != nil {
		return err
	}
	l.overDNS = host.Relay(l.block, "agent "+identity.String(), l.answerRelayed)
	l.overAPI = host.Relay(l.block, "api of the agent "+identity.String(), fleet.AnswerHTTP(http.HandlerFunc(l.ServeAPI)))
	for _, addr := range l.listen {
		if err := errors.Join(l.claim("the port "+addr.String()), l.block.Listen(addr, l.limits, l)); err != nil {
			return err
		}
	}
	for _, addr := range l.apiListen {
		server, err := host.Share(l.block, apiPortKey{addr}, func() (*peering.APIServer, error) { return peering.ListenAPI(addr) })
		if err := errors.Join(l.claim("the port "+addr.String()), err); err != nil {
			return fmt.Errorf("api: %w", err)
		}
		l.block.On(host.Activate, pluginName, func() error { server.Serve(l.Node, l.serveAPI); return nil })
	}
	return nil
}

// during keeps in touch with the peers while the agent works.
func (l *links) during(ctx context.Context, work func(context.Context)) {
	var all sync.WaitGroup
	all.Go(func() { l.Run(ctx) })
	all.Go(func() { l.publishContributions(ctx) })
	work(ctx)
	all.Wait()
	l.Forget()
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.byZone)
}

// publish finds the closest live zone that holds the identity, in any server block.
func (l *links) publish() error {
	for name := l.Identity(); l.home == nil && name != dnsname.Root; name = name.Parent() {
		for _, block := range slices.Insert(slices.Clone(l.block.Blocks()), 0, l.block) {
			if l.home = block.Live(name); l.home != nil {
				if block.Replica() != l.block.Replica() {
					return fmt.Errorf("with `etcd`, the agent and the zone %s of its identity need the same state folder", name)
				}
				break
			}
		}
	}
	if l.home == nil || l.home.Config.Sign == nil {
		return fmt.Errorf("the identity %s must lie in a `livezone` of this Corefile that has `sign`: peers believe only what validates", l.Identity())
	}
	records, err := l.Records(l.home.Zone.Origin())
	l.home.Publish(l.publisher(byIdentity), records)
	l.home.Publish(l.publisher(byContributions), nil)
	return err
}

// publisher tells apart the agents whose identities lie in one zone.
func (l *links) publisher(kind live.Publisher) live.Publisher {
	return kind + " " + live.Publisher(strconv.Quote(l.Identity().String()))
}

// contribute says which DNSKEY, CDS and NS records of a zone are this provider's
// own, for its identity's zone (section 11.2). With none, the zone is withdrawn.
// It does not wait, and the same again costs nothing.
func (l *links) contribute(origin dnsname.Name, sets ...zone.RRset) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.Equal(l.byZone[origin], sets) {
		return
	}
	if l.byZone[origin] = sets; len(sets) == 0 {
		delete(l.byZone, origin)
	}
	l.contributed.Raise()
}

func (l *links) publishContributions(ctx context.Context) {
	l.contributed.Raise() // what an earlier run published may be out of date
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.contributed:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(contributionGap):
		}
		l.mu.Lock()
		byZone := maps.Clone(l.byZone)
		l.mu.Unlock()
		records := peering.Contributions(l.home.Zone.Origin(), l.Identity(), byZone)
		if err := l.home.Zone.Publish(l.publisher(byContributions), records); err != nil {
			log.Errorf("Agent %s cannot publish its contributions: %v", l.Identity(), err)
		}
	}
}

// Interest implements host.Service.
func (*links) Interest(message *dns.Msg) host.Interest {
	if peering.IsMessage(message) {
		return host.Mine
	}
	return host.NotMine
}

func countRequest(identity dnsname.Name, event peering.Event) {
	direction := "in"
	if event.Sent {
		direction = "out"
	}
	peerMessages.WithLabelValues(identity.String(), direction, string(event.Transport), event.Operation, event.Result).Inc()
	peerOctets.WithLabelValues(identity.String(), direction, string(event.Transport)).Add(float64(event.Octets))
}
