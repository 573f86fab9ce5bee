package host

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/coredns/coredns/plugin/pkg/transport"
	"github.com/coredns/coredns/request"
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

// Exchange is a message from one of the suite's own ports.
type Exchange struct {
	*listener.Request
	// For is the service that wanted the message.
	For Service
	// Seal, if a handler sets it, gets the reply's bytes after every plugin has
	// had its say, and returns what is sent.
	Seal func(reply []byte) []byte

	reply *dns.Msg
}

type exchangeKey struct{}

// ExchangeOf returns nil for a message from one of CoreDNS's own servers.
func ExchangeOf(ctx context.Context) *Exchange {
	exchange, _ := ctx.Value(exchangeKey{}).(*Exchange)
	return exchange
}

func (p *port) serve(ctx context.Context, received *listener.Request) []byte {
	message := new(dns.Msg)
	if err := message.Unpack(received.Wire); err != nil || len(message.Question) != 1 {
		return headerOnly(received.Wire, dns.RcodeFormatError)
	}
	exchange := &Exchange{Request: received}
	ctx = context.WithValue(context.WithValue(ctx, dnsserver.Key{}, p.server), exchangeKey{}, exchange)
	rcode := dns.RcodeRefused
	if opt := message.IsEdns0(); opt != nil && opt.Version() != 0 {
		rcode = dns.RcodeBadVers
	} else if ctx, chain := p.route(ctx, exchange, message); chain != nil {
		if rcode, _ = chain.ServeDNS(ctx, writer{exchange}, message); plugin.ClientWrite(rcode) && exchange.reply == nil {
			return nil // dropped, as by acl
		}
	}
	if exchange.reply == nil {
		exchange.reply = new(dns.Msg).SetRcode(message, rcode)
		if message.IsEdns0() != nil {
			exchange.reply.SetEdns0(dns.MinMsgSize, false)
		}
	}
	reply, err := exchange.reply.Pack()
	if err != nil {
		return headerOnly(received.Wire, dns.RcodeServerFailure)
	}
	if exchange.Seal != nil {
		return exchange.Seal(reply)
	}
	return reply
}

// route picks the chain of the block that wants a message most, and whose view lets it in.
func (p *port) route(ctx context.Context, exchange *Exchange, message *dns.Msg) (context.Context, plugin.Handler) {
	state := request.Request{W: writer{exchange}, Req: message}
	for _, wanted := range []Interest{Mine, MyKind} {
		for _, r := range p.routes {
			if r.service.Interest(message) != wanted {
				continue
			}
			routed, config := ctx, r.block.Config
			if collector, ok := config.Handler("metadata").(dnsserver.MetadataCollector); ok {
				routed = collector.Collect(routed, state)
			}
			if !slices.ContainsFunc(config.FilterFuncs, func(pass dnsserver.FilterFunc) bool { return !pass(routed, &state) }) {
				exchange.For = r.service
				return context.WithValue(routed, dnsserver.ViewKey{}, config.ViewName), r.chain
			}
		}
	}
	return ctx, nil
}

const (
	headerLength = 12
	responseBit  = 0x8000
	opcodeBits   = 0x7800
)

func headerOnly(message []byte, rcode uint16) []byte {
	if len(message) < headerLength {
		return nil
	}
	reply := make([]byte, headerLength)
	copy(reply, message[:2])
	binary.BigEndian.PutUint16(reply[2:], binary.BigEndian.Uint16(message[2:])&opcodeBits|responseBit|rcode)
	return reply
}

// writer is the dns.ResponseWriter of an Exchange. It only keeps the reply.
type writer struct{ exchange *Exchange }

func (w writer) WriteMsg(reply *dns.Msg) error { w.exchange.reply = reply; return nil }

func (w writer) Write(packed []byte) (int, error) {
	reply := new(dns.Msg)
	if err := reply.Unpack(packed); err != nil {
		return 0, err
	}
	return len(packed), w.WriteMsg(reply)
}

func (w writer) LocalAddr() net.Addr  { return w.exchange.Local }
func (w writer) RemoteAddr() net.Addr { return w.exchange.Remote }
func (writer) Close() error           { return nil }
func (writer) TsigTimersOnly(bool)    {}
func (writer) Hijack()                {}

// TsigStatus says that no TSIG is good, since these ports check none.
func (writer) TsigStatus() error { return dns.ErrSecret }

// ListenerOptions returns the options of a plugin that has ports of its own.
func ListenerOptions(addrs *[]netip.AddrPort, limits *listener.Limits) Options {
	return Options{
		"listen": {Usage: "ADDRESS:PORT...", Repeats: true, Parse: func(args []string) error {
			for _, arg := range args {
				addr, err := ParseListen(arg)
				if err != nil {
					return err
				}
				*addrs = append(*addrs, addr)
			}
			return nil
		}},
		"max_message":            Number(&limits.MaxMessage, dns.MinMsgSize, dns.MaxMsgSize),
		"max_connections":        Number(&limits.MaxConnections, 1, 1<<20),
		"max_source_connections": Number(&limits.MaxConnectionsPerSource, 1, 1<<20),
		"max_in_flight":          Number(&limits.MaxInFlight, 2, 1<<20),
		"idle_timeout":           Duration(&limits.IdleTimeout, time.Second),
	}
}

// ParseListen reads ADDRESS:PORT, or :PORT for every address.
func ParseListen(text string) (netip.AddrPort, error) {
	if strings.HasPrefix(text, ":") {
		text = "[::]" + text
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf("%q is not an IP address and a port, such as 127.0.0.1:5302 or [::1]:5302", text)
	}
	return addr, nil
}
