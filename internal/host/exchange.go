package host

import (
	"context"
	"encoding/binary"
	"net"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/listener"
)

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
