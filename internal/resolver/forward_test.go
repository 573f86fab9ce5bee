package resolver

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
)

// recursor stands for a forwarder that holds all the zones, and sets AD on everything.
func recursor(t *testing.T, aware bool, zones ...*memdns.Zone) memdns.Handler {
	all := memdns.Authority(zones...)
	if !aware {
		all = all.WithoutDE()
	}
	return func(query *dns.Msg) *dns.Msg {
		reply := new(dns.Msg).SetReply(query)
		if query.Question[0].Qtype == dns.TypeRESINFO {
			reply.Authoritative = !query.RecursionDesired
			reply.Answer = []dns.RR{mustRR("resolver.arpa. RESINFO qnamemin" + map[bool]string{true: " deleg"}[aware])}
			return reply
		}
		if !query.RecursionDesired || !query.CheckingDisabled {
			t.Errorf("a forwarded query lacks RD or CD:\n%s", query)
		}
		found := all(query)
		reply.Rcode, reply.Answer, reply.Ns = found.Rcode, found.Answer, found.Ns
		reply.RecursionAvailable, reply.AuthenticatedData = true, true
		return reply
	}
}

func TestForwarding(t *testing.T) {
	const aware, unaware = "10.0.0.1", "10.0.0.2" // in memory, and outside the guard's reach
	inWorld(t, func(t *testing.T, w *world) {
		old, fresh := w.signed("old.test.", www), w.signed("new.test.", www)
		open := w.plain("open.test.", www+byDELEG("new.open.test.", childAddr))
		tld := w.signed("test.", byNS("old.test.", childAddr)+old.DSLine()+byDELEG("new.test.", childAddr)+fresh.DSLine()+byNS("open.test.", childAddr))
		byNS := []*memdns.Zone{w.tld(tld), tld, old, open}
		w.Serve(unaware, recursor(t, false, byNS...))
		w.Serve(aware, recursor(t, true, append(byNS, fresh, w.plain("new.open.test.", www))...))
		forwardTo := func(addrs ...string) {
			w.config.Forwarders = nil
			for _, addr := range addrs {
				w.config.Forwarders = append(w.config.Forwarders, netip.AddrPortFrom(netip.MustParseAddr(addr), 53))
			}
		}

		forwardTo(unaware, aware)
		w.cold("www.new.test. A", "secure 192.0.2.80")
		w.cold("no.new.test. A", "secure NXDOMAIN")
		w.cold("www.new.open.test. A", "insecure 192.0.2.80")
		for _, packet := range w.Drain() {
			if packet.To.String() != aware && packet.Query.Question[0].Qtype != dns.TypeRESINFO {
				t.Errorf("sent to %s:\n%s", packet.To, packet.Query)
			}
		}

		forwardTo("10.0.0.3", unaware)
		w.cold("www.old.test. A", "indeterminate: 10.0.0.2:53 gives no RESINFO that lists deleg")
		for _, packet := range w.Drain() {
			if packet.Query != nil && packet.Query.Question[0].Qtype != dns.TypeRESINFO {
				t.Errorf("sent to %s:\n%s", packet.To, packet.Query)
			}
		}
		forwardTo("10.0.0.4")
		patient := New(w.config)
		w.expect(patient, Options{}, "www.old.test. A", "indeterminate: connection refused")
		w.Serve("10.0.0.4", recursor(t, true, byNS...))
		w.expect(patient, Options{}, "www.open.test. A", "insecure 192.0.2.80")

		w.config.AllowLegacyForwarders = true
		forwardTo("10.0.0.3", unaware)
		w.cold("www.old.test. A", "secure 192.0.2.80")
		w.cold("www.open.test. A", "insecure 192.0.2.80")
		w.cold("a.no.open.test. A", "insecure NXDOMAIN")
		w.cold("www.new.test. A", "bogus: the forwarder does not know DELEG")
		w.cold("new.test. SOA", "bogus: the forwarder does not know DELEG")
		w.cold("www.new.open.test. A", "indeterminate: the forwarder does not know DELEG, and new.open.test. is delegated by DELEG only")

		w.Serve(unaware, recursor(t, false, byNS...).Edited(when("www.old.test. A", drop(dns.TypeRRSIG))))
		w.cold("www.old.test. A", "bogus: has no signature")

		w.Serve(unaware, func(query *dns.Msg) *dns.Msg { return new(dns.Msg).SetRcode(query, dns.RcodeServerFailure) })
		w.cold("www.old.test. A", "indeterminate: RESINFO does not list deleg")

		forwardTo(rootAddr)
		w.cold("www.old.test. A", "indeterminate: does not recurse")
		forwardTo("10.0.0.3")
		if _, err := New(w.config).Lookup(t.Context(), name("test."), dns.TypeSOA, Options{}); !errors.Is(err, reach.ErrRefused) {
			t.Errorf("a dead forwarder: %v", err)
		}
	})
}
