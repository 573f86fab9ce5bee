package hsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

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

// Interest implements host.Service.
func (*links) Interest(message *dns.Msg) host.Interest {
	if peering.IsMessage(message) {
		return host.Mine
	}
	return host.NotMine
}
