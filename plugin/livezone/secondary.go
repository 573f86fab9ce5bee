package livezone

import (
	"context"
	"net/netip"
	"time"

	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
)

// zoneAt returns the zone whose apex a request names, or nil.
func (l *LiveZone) zoneAt(r *dns.Msg) *host.Live {
	origin, err := dnsname.Parse(r.Question[0].Name)
	if err != nil || r.Question[0].Qclass != dns.ClassINET {
		return nil
	}
	return l.zones[origin]
}

// notifiedZone returns the secondary that a request is a NOTIFY for, or nil.
func (l *LiveZone) notifiedZone(r *dns.Msg) *host.Live {
	if r.Opcode == dns.OpcodeNotify && r.Question[0].Qtype == dns.TypeSOA {
		if found := l.zoneAt(r); found != nil && found.Config.Secondary != nil {
			return found
		}
	}
	return nil
}

// verifiedKey returns the name of the key that a request was signed with, or
// nil. It may be the key of any server block on the listener.
func verifiedKey(ctx context.Context, state request.Request) *dnsname.Name {
	taken, verified := host.VerifiedTSIG(ctx)
	text := taken.Hdr.Name
	if signature := state.Req.IsTsig(); signature != nil { // the tsig plugin would have taken it off
		text, verified = signature.Hdr.Name, state.W.TsigStatus() == nil && !host.MisplacedTSIG(state.Req)
	}
	if name, err := dnsname.Parse(text); verified && err == nil {
		return &name
	}
	return nil
}

// serveNotify answers a NOTIFY (RFC 1996). Nothing in it is believed: it only
// has the primary asked.
func (l *LiveZone) serveNotify(ctx context.Context, state request.Request, secondary *host.Live) (int, error) {
	reply := new(dns.Msg).SetReply(state.Req)
	key, signature := verifiedKey(ctx, state), state.Req.IsTsig()
	from, err := netip.ParseAddr(state.IP())
	switch {
	case signature != nil && key == nil:
		reply.Rcode = dns.RcodeNotAuth
	case err != nil || !secondary.Config.Secondary.Hears(from, key):
		reply.Rcode = dns.RcodeRefused
	case !l.passOn(ctx, secondary.Zone, notice{from, key}, state.Proto() == "tcp"):
		reply.Rcode = dns.RcodeServerFailure
	default:
		reply.Authoritative = true
	}
	notifiesReceived.WithLabelValues(secondary.Zone.Origin().String(), resultOf(reply.Authoritative)).Inc()
	if signature != nil && key != nil {
		state.SizeAndDo(reply) // or the OPT would come after the TSIG
		reply.SetTsig(signature.Hdr.Name, signature.Algorithm, signature.Fudge, time.Now().Unix())
	}
	return dns.RcodeSuccess, state.W.WriteMsg(reply)
}

// notice is a primary's NOTIFY on its way to the replica that transfers the zone.
type notice struct {
	From netip.Addr    `json:"from"`
	Key  *dnsname.Name `json:"key,omitempty"`
}

type noticeTopic = fleet.Topic[notice, bool]

// noticePatience is how long a follower waits for the leader to take one.
const noticePatience = 2 * time.Second

func relayNotices(block *host.Block, z *live.Zone) *noticeTopic {
	return host.Relay(block, "secondary "+z.Origin().String(), func(_ context.Context, n notice) bool { return z.Notified(n.From, n.Key) })
}

func (l *LiveZone) passOn(ctx context.Context, z *live.Zone, n notice, stream bool) (taken bool) {
	ctx, cancel := context.WithTimeout(ctx, noticePatience)
	defer cancel()
	taken, err := l.notices[z].AskForStranger(ctx, fleet.Stranger{Source: n.From, Stream: stream}, n)
	return taken && err == nil
}
