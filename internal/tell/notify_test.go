package tell

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
)

func TestNotifyTurnsToTCPWhenDatagramsAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		networks := map[string]*memdns.Network{"udp": {}, "tcp": {}}
		networks["udp"].Serve("127.0.0.1", func(*dns.Msg) *dns.Msg { return nil })
		networks["tcp"].Serve("127.0.0.1", func(query *dns.Msg) *dns.Msg { return new(dns.Msg).SetReply(query) })
		guard, _ := reach.ParseGuard([]string{"127.0.0.0/8"})
		dialer := reach.Dialer{Guard: guard, Dial: func(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
			return networks[network].Dial(ctx, network, addr)
		}}
		to := discover.Endpoint{Port: 5359, Details: discover.Details{Addresses: []netip.Addr{netip.MustParseAddr("127.0.0.1")}}}
		if reply, err := Notify(t.Context(), dialer, to, child, dns.TypeCDS, dnsname.Root); err != nil || reply.Rcode != dns.RcodeSuccess {
			t.Errorf("got %s, %v", reply, err)
		}
	})
}
