package hsync

import (
	"context"
	"net/http"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/listener"
)

// relayPatience is how long a follower waits for the leader on another's behalf.
const relayPatience = 3 * time.Second

// peerMessage is a peer's DNS message on its way to the replica that is the agent.
type peerMessage struct {
	Wire   []byte     `json:"wire"`
	Source netip.Addr `json:"source"`
}

// serve answers a peer. A follower cannot tell peers from strangers.
func (l *links) serve(ctx context.Context, exchange *host.Exchange, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	response := new(dns.Msg).SetReply(r)
	_, leave, leading := l.overDNS.Enter(ctx)
	if leading {
		defer leave()
	}
	if leading || !exchange.Stream { // a datagram is only told to use TCP
		response, exchange.Seal = l.AnswerDNS(exchange.Request, r)
		return dns.RcodeSuccess, w.WriteMsg(response)
	}
	ctx, cancel := context.WithTimeout(ctx, relayPatience)
	defer cancel()
	sealed, err := l.overDNS.AskForStranger(ctx, fleet.Stranger{Source: exchange.Source, Stream: true}, peerMessage{exchange.Wire, exchange.Source})
	if answered := err == nil && response.Unpack(sealed) == nil; !answered {
		return dns.RcodeServerFailure, nil // the peer tries again, and the store logs its own trouble
	}
	exchange.Seal = func([]byte) []byte { return sealed }
	return dns.RcodeSuccess, w.WriteMsg(response)
}

func (l *links) answerRelayed(_ context.Context, passed peerMessage) (sealed []byte) {
	message := new(dns.Msg)
	if message.Unpack(passed.Wire) != nil {
		return nil
	}
	response, seal := l.AnswerDNS(&listener.Request{Wire: passed.Wire, Source: passed.Source, Stream: true}, message)
	packed, err := response.Pack()
	if err != nil {
		return nil
	}
	return seal(packed)
}

// serveAPI is serve for the REST transport.
func (l *links) serveAPI(w http.ResponseWriter, r *http.Request) {
	if within, leave, leading := l.overAPI.Enter(r.Context()); leading {
		defer leave()
		fleet.ServeWithin(within, http.HandlerFunc(l.ServeAPI), w, r)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), relayPatience)
	defer cancel()
	var reply fleet.HTTPReply
	request, err := fleet.ReadHTTP(w, r)
	if err == nil {
		from, _ := netip.ParseAddrPort(r.RemoteAddr) // net/http wrote it
		reply, err = l.overAPI.AskForStranger(ctx, fleet.Stranger{Source: from.Addr(), Stream: true}, request)
	}
	if err != nil {
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	reply.Send(w)
}
