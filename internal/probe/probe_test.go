package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

var (
	child = dnsname.MustParse("child.example.")
	first = netip.MustParseAddr("127.0.0.1")
)

// privateProber has a parent zone, and a guard that keeps it from the root.
func privateProber(t *testing.T, network *memdns.Network, parent string) *Prober {
	home := memdns.Plain(t, "example.", parent)
	guard := reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")})
	return &Prober{
		Resolver: resolver.New(resolver.Config{Dialer: reach.Dialer{Guard: guard, Dial: network.Dial}}),
		Home:     func(dnsname.Name) zone.View { return home.Snapshot },
	}
}

func delegationOf(t *testing.T, text string) delegation.Delegation {
	d := delegation.New(child)
	for node := range memdns.Plain(t, child.String(), text).Nodes() {
		for set := range node.Sets() {
			if set.Type != dns.TypeSOA {
				d = d.With(node.Name(), set)
			}
		}
	}
	return d
}

func TestClassify(t *testing.T) {
	reply := func(rcode int, authoritative bool) *dns.Msg {
		return &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: rcode, Authoritative: authoritative}}
	}
	for _, test := range []struct {
		reply *dns.Msg
		err   error
		want  Status
	}{
		{reply(dns.RcodeSuccess, true), nil, Answered},
		{reply(dns.RcodeNameError, true), nil, Answered},
		{reply(dns.RcodeSuccess, false), nil, Lame},
		{reply(dns.RcodeServerFailure, true), nil, Lame},
		{reply(dns.RcodeNotAuth, true), nil, Lame},
		{reply(dns.RcodeRefused, true), nil, Refusing},
		{nil, reach.ErrGarbled, Lame},
		{nil, reach.ErrRefused, Refusing},
		{nil, reach.ErrSilent, Silent},
		{nil, reach.ErrUnroutable, Unroutable},
		{nil, reach.ErrGuarded, Guarded},
		{nil, context.Canceled, Unasked},
	} {
		if got := StatusOf(classify(first, test.reply, test.err)); got != test.want {
			t.Errorf("%v, %v: got %s, want %s", test.reply, test.err, got, test.want)
		}
	}
}

func TestServersUnderAPrivateParent(t *testing.T) {
	var network memdns.Network
	sibling := memdns.Signed(t, "sibling.example.", "@ NS hosted.example.\ndns A 127.0.0.4", memdns.Signing{})
	network.Serve("127.0.0.1", memdns.Authority(memdns.Plain(t, child.String(), "ns A 127.0.0.1\nns A 127.0.0.2")))
	network.Serve("127.0.0.3", memdns.Authority(sibling))
	p := privateProber(t, &network, "hosted A 127.0.0.3\nparam DELEGPARAM server-ipv4=127.0.0.6\nsibling NS hosted\ndns.sibling A 127.0.0.7"+sibling.DSLine())
	d := delegationOf(t, `@ NS ns
ns A 127.0.0.1
@ NS dns.sibling.example.
@ NS gone.example.
@ DELEG server-ipv4=127.0.0.1,127.0.0.5
@ DELEG server-name=dns.sibling.example.
@ DELEG include-delegparam=param.example.`)

	list, err := p.Servers(t.Context(), d, Options{})
	var got []string
	for _, server := range list.Servers {
		got = append(got, fmt.Sprint(server.Addr, server.Leads))
	}
	want := `127.0.0.1 [ns.child.example. the DELEG server]
127.0.0.2 [ns.child.example.]
127.0.0.7 [dns.sibling.example.]
127.0.0.4 [dns.sibling.example. DELEG server-name dns.sibling.example.]
127.0.0.5 [the DELEG server]
127.0.0.6 [DELEG include-delegparam param.example.]`
	if err != nil || strings.Join(got, "\n") != want {
		t.Errorf("got %v and\n%s", err, strings.Join(got, "\n"))
	}
	if len(list.Unresolved) != 1 || !errors.Is(list.Unresolved[0].Err, resolver.ErrNoAddress) {
		t.Errorf("unresolved: %v", list.Unresolved)
	}

	for _, name := range []string{"hosted.example.", "dns.sibling.example."} {
		answer, err := p.Resolver.Lookup(t.Context(), dnsname.MustParse(name), dns.TypeA, resolver.Options{Known: p.Known(d)})
		if err != nil || answer.State != validate.Secure {
			t.Errorf("%s is %s: %v", name, answer.State, err)
		}
		if _, err := p.Resolver.Lookup(t.Context(), dnsname.MustParse(name), dns.TypeA, resolver.Options{}); err == nil {
			t.Errorf("%s got into the shared cache", name)
		}
	}

	network.Drain()
	list, err = p.Servers(t.Context(), delegationOf(t, "@ NS ns\nns A 127.0.0.1"), Options{TrustGlue: true})
	if sent := network.Drain(); err != nil || len(list.Servers) != 1 || len(sent) != 0 {
		t.Errorf("by glue alone: %v, %v, after %d queries", list, err, len(sent))
	}
}

func TestViewProvesDataAndAbsence(t *testing.T) {
	var network memdns.Network
	signed, other := memdns.Signed(t, child.String(), "@ TXT here", memdns.Signing{}), memdns.Signed(t, child.String(), "", memdns.Signing{})
	network.Serve("127.0.0.1", memdns.Authority(signed))
	p := privateProber(t, &network, "")
	if _, err := p.Open(t.Context(), first, child, other.DS(), Options{}); !errors.Is(err, validate.ErrBogus) || StatusOf(err) != Answered {
		t.Errorf("under another DS: %v", err)
	}
	view, err := p.Open(t.Context(), first, child, signed.DS(), Options{TCP: true})
	if err != nil {
		t.Fatal(err)
	}
	for qtype, count := range map[uint16]int{dns.TypeTXT: 1, dns.TypeCDS: 0} {
		if got, err := view.Get(t.Context(), child, qtype); err != nil || got.State != validate.Secure || len(got.RRset.Rdata) != count {
			t.Errorf("type %d: %+v, %v", qtype, got, err)
		}
	}
	network.Serve("127.0.0.1", memdns.Authority(signed).Edited(func(reply *dns.Msg) { reply.Answer = nil }))
	if _, err := view.Get(t.Context(), child, dns.TypeTXT); !errors.Is(err, validate.ErrBogus) {
		t.Errorf("with the answer stripped: %v", err)
	}
	failures := Each([]Server{{Addr: first}, {Addr: first.Next()}}, func(server Server) error {
		_, err := p.Ask(t.Context(), server.Addr, child, dns.TypeSOA, Options{})
		return err
	})
	if StatusOf(failures[0]) != Answered || StatusOf(failures[1]) != Refusing {
		t.Errorf("got %v", failures)
	}
}
