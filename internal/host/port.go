package host

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/coredns/coredns/plugin/pkg/transport"
	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

var droppedCount = promauto.NewCounterVec(prometheus.CounterOpts{
	Namespace: plugin.Namespace, Subsystem: "zonecut", Name: "listener_dropped_total",
	Help: "Messages and connections that a listener turned away at one of its limits.",
}, []string{"listen", "reason"})

// noteDrops counts what a listener turns away, and logs the limit behind it once a minute.
func noteDrops(addr netip.AddrPort) func(listener.DropReason) {
	options := map[listener.DropReason]string{
		listener.DropOversized: "max_message", listener.DropBusy: "max_in_flight",
		listener.DropConnections: "max_connections or max_source_connections",
	}
	lines := ratelimit.Of[listener.DropReason](ratelimit.Rate{Count: 1, Per: time.Minute}, len(options))
	return func(reason listener.DropReason) {
		droppedCount.WithLabelValues(addr.String(), string(reason)).Inc()
		if option, isLimit := options[reason]; isLimit && lines.Allow(reason, time.Now()) {
			clog.NewWithPlugin("zonecut").Warningf("The port %s turns away what is over %s", addr, option)
		}
	}
}

// Interest is how much a plugin wants a message that came to a shared port.
type Interest int

const (
	// NotMine is for a kind of message that the plugin does not handle.
	NotMine Interest = iota
	// MyKind is for its kind of message, about a zone that it does not have.
	MyKind
	// Mine is for its kind of message about its zone.
	Mine
)

// Service is what a plugin runs on one of the suite's own ports.
type Service interface {
	Interest(message *dns.Msg) Interest
}

// port is one of the suite's own listeners, as one Corefile has it.
type port struct {
	server *dnsserver.Server // stands in for one in metrics
	limits listener.Limits
	secure bool
	routes []route
}

type route struct {
	block   *Block
	chain   plugin.Handler
	service Service
}

type portsKey struct{}

type listenerKey struct {
	addr   netip.AddrPort
	secure bool
}

// Listen opens a port whose messages keep their wire bytes, and sends those
// that interest the service down the block's chain, so that acl, log and
// prometheus apply. Plugins may share a port, which then has the limits of the
// first. It is for the Link stage.
func (b *Block) Listen(addr netip.AddrPort, limits listener.Limits, service Service) error {
	return b.listen(addr, limits, nil, service)
}

// ListenTLS is Listen for DNS over TLS. A reload brings its own certificate.
func (b *Block) ListenTLS(addr netip.AddrPort, limits listener.Limits, config *tls.Config, service Service) error {
	return b.listen(addr, limits, config, service)
}

// socket is a listener, which outlives a Corefile.
type socket struct {
	*listener.Listener
	config atomic.Pointer[tls.Config]
}

func openSocket(key listenerKey, limits listener.Limits) (s *socket, err error) {
	s = new(socket)
	if key.secure {
		s.Listener, err = listener.ListenTLS(key.addr, limits, s.config.Load)
	} else {
		s.Listener, err = listener.Listen(key.addr, limits)
	}
	return s, err
}

func (b *Block) listen(addr netip.AddrPort, limits listener.Limits, config *tls.Config, service Service) error {
	for _, site := range b.Sites() {
		if (site.Transport == transport.DNS || site.Transport == transport.TLS) && site.Port == strconv.Itoa(int(addr.Port())) && slices.ContainsFunc(site.ListenHosts, func(host string) bool {
			bound, err := netip.ParseAddr(host)
			return err != nil || bound.IsUnspecified() || addr.Addr().IsUnspecified() || bound == addr.Addr()
		}) {
			return fmt.Errorf("cannot listen on %s: the server block for %s has that port; choose another", addr, site.Zone)
		}
	}
	key, scheme := listenerKey{addr, config != nil}, transport.DNS
	if key.secure {
		scheme = transport.TLS
	}
	ports := Once(b, portsKey{}, func() map[netip.AddrPort]*port { return map[netip.AddrPort]*port{} })
	p, known := ports[addr]
	if known && p.secure != key.secure {
		return fmt.Errorf("cannot listen on %s both with and without TLS", addr)
	}
	if !known {
		socket, err := Share(b, key, func() (*socket, error) { return openSocket(key, limits) })
		if err != nil {
			return fmt.Errorf("cannot listen on %s: %w", addr, err)
		}
		socket.SetDropped(noteDrops(addr))
		p = &port{server: &dnsserver.Server{Addr: scheme + "://" + addr.String()}, limits: limits, secure: key.secure}
		ports[addr] = p
		b.On(Activate, "zonecut", func() error {
			socket.config.Store(config)
			socket.SetLimits(p.limits)
			socket.SetHandler(p.serve)
			return nil
		})
	}
	p.routes = append(p.routes, route{block: b, chain: b.Config.Handlers()[0], service: service})
	return nil
}
