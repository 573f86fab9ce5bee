package resolver

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

// Whoever sits on the path may break a secure name, but never change it or make it insecure.
func TestNoDowngrade(t *testing.T) {
	const asked = "www.child.test. A"
	forged := func(lines ...string) func(*dns.Msg) {
		return func(reply *dns.Msg) {
			reply.Authoritative, reply.Answer, reply.Ns = true, nil, nil
			for _, line := range lines {
				reply.Answer = append(reply.Answer, mustRR(line))
			}
		}
	}
	referral := func(zone string) func(*dns.Msg) {
		return func(reply *dns.Msg) {
			reply.Authoritative, reply.Answer = false, nil
			reply.Ns = []dns.RR{mustRR(zone + " NS ns." + zone)}
			reply.Extra = append(reply.Extra, mustRR("ns."+zone+" A "+otherAddr))
		}
	}
	signedBy := func(zone string) string {
		return "www.child.test. RRSIG A 13 3 300 20010101000000 19990101000000 1 " + zone + " AAAA"
	}
	evil := "www.child.test. A 192.0.2.66"
	edits := map[string]func(*dns.Msg){
		"no signatures":        drop(dns.TypeRRSIG),
		"no DNSSEC at all":     drop(dns.TypeRRSIG, dns.TypeDS, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeDNSKEY),
		"no keys":              drop(dns.TypeDNSKEY),
		"unsigned answer":      when(asked, forged(evil)),
		"unsigned alias":       when(asked, forged("www.child.test. CNAME www.open.test.")),
		"unsigned DNAME":       when(asked, forged("child.test. DNAME open.test.")),
		"empty reply":          when(asked, forged()),
		"signer is insecure":   when(asked, forged(evil, signedBy("open.test."))),
		"signer is the name":   when(asked, forged(evil, signedBy("www.child.test."))),
		"signer is the parent": when(asked, forged(evil, signedBy("test."))),
		"referral at the name": when(asked, referral("www.child.test.")),
		"NXDOMAIN from an alien": when(asked, func(m *dns.Msg) {
			forged()(m)
			m.Rcode, m.Ns = dns.RcodeNameError, []dns.RR{mustRR("www.child.test. SOA a. b. 1 1 1 1 1")}
		}),
	}
	for _, chain := range []signer.Chain{signer.NSEC, signer.NSEC3, signer.NSEC3OptOut} {
		inWorld(t, func(t *testing.T, w *world) {
			child := memdns.Signed(t, "child.test.", www, memdns.Signing{Chain: chain})
			tld := memdns.Signed(t, "test.", byNS("child.test.", childAddr)+child.DSLine()+byNS("open.test.", otherAddr), memdns.Signing{Chain: chain})
			w.tld(tld)
			w.serve(otherAddr, w.plain("open.test.", www), w.plain("www.child.test.", "@ A 192.0.2.66"))
			for label, edit := range edits {
				for addr, zone := range map[string]*memdns.Zone{tldAddr: tld, childAddr: child} {
					w.serve(tldAddr, tld)
					w.serve(childAddr, child)
					w.Serve(addr, memdns.Authority(zone).Edited(edit))
					if answer, err := New(w.config).Lookup(t.Context(), name("www.child.test."), dns.TypeA, Options{}); answer.State != validate.Bogus || len(answer.Records) > 0 {
						t.Errorf("%s, %s at %s: %s", chain, label, zone.Origin(), outcome(answer, err))
					}
				}
			}
		})
	}
}

func TestAReferralWithoutItsProofIsSettledByAsking(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		child := w.signed("child.test.", www)
		tld := memdns.Signed(t, "test.", byNS("child.test.", childAddr)+child.DSLine()+byNS("open.test.", childAddr), memdns.Signing{})
		w.tld(tld)
		w.serve(childAddr, child, w.plain("open.test.", www))
		w.Serve(tldAddr, memdns.Authority(tld).Edited(func(reply *dns.Msg) {
			if !reply.Authoritative {
				drop(dns.TypeDS, dns.TypeNSEC, dns.TypeRRSIG)(reply)
			}
		}))
		w.cold("www.child.test. A", "secure 192.0.2.80")
		w.cold("www.open.test. A", "insecure 192.0.2.80")
	})
}

func TestAliasesAndBailiwick(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.signed("test.", www+byNS("open.test.", childAddr)+"out CNAME www.open\n*.wild CNAME www\nmoved DNAME test.\ngone CNAME no\nloop CNAME loop"))
		open := w.plain("open.test.", www+"in CNAME www.test.\nsub NS www.test.")
		w.Serve(childAddr, memdns.Authority(open).Edited(func(reply *dns.Msg) {
			poison := mustRR("www.test. A " + otherAddr)
			reply.Answer, reply.Extra = append(reply.Answer, poison, mustRR("test. DNAME evil.")), append(reply.Extra, poison)
			reply.Ns = append(reply.Ns, mustRR("test. NS www.test."))
		}))
		r := New(w.config)
		w.expect(r, Options{}, "in.open.test. A", "insecure www.test. 192.0.2.80")
		w.expect(r, Options{}, "www.sub.open.test. A", "indeterminate: 192.0.2.80 is outside")
		w.expect(r, Options{}, "out.test. A", "insecure www.open.test. 192.0.2.80")
		w.expect(r, Options{}, "a.wild.test. A", "secure www.test. 192.0.2.80")
		w.expect(r, Options{}, "www.moved.test. A", "secure test. www.test. 192.0.2.80")
		w.expect(r, Options{}, "www.moved.test. CNAME", "secure test. www.test.")
		w.expect(r, Options{}, "out.test. CNAME", "secure www.open.test.")
		w.expect(r, Options{}, "loop.test. A", "indeterminate: limit of 11 aliases")
		w.expect(r, Options{}, "www.test. ANY", "indeterminate: not a type")
		if answer := w.expect(r, Options{}, "gone.test. A", "secure no.test. NXDOMAIN"); answer.Zone != name("test.") || answer.SOA == nil || answer.Target != name("no.test.") {
			t.Errorf("%+v", answer)
		}
		if w.contacted(otherAddr) {
			t.Error("an address from outside the bailiwick was contacted")
		}
	})
}

func TestAnchors(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		island := w.signed("island.test.", www)
		tld := w.plain("test.", www+byNS("island.test.", childAddr))
		root := w.tld(tld)
		w.serve(childAddr, island)
		w.cold("www.island.test. A", "insecure 192.0.2.80")

		w.config.TrustAnchors = Anchors{island.Origin(): island.DS()}
		w.cold("www.island.test. A", "secure 192.0.2.80")
		w.cold("www.test. A", "indeterminate 192.0.2.80")

		w.config.TrustAnchors[dnsname.Root] = root.DS()
		warm := New(w.config)
		w.expect(warm, Options{}, "www.test. A", "insecure 192.0.2.80")
		w.expect(warm, Options{}, "www.island.test. A", "secure 192.0.2.80")

		// The unsigned parent cannot take the island away.
		for _, text := range []string{"", "@ DNAME other.", "www.island A 192.0.2.66"} {
			w.serve(tldAddr, w.plain("test.", text))
			w.cold("www.island.test. A", "bogus: island.test.")
		}

		w.config.TrustAnchors = Anchors{dnsname.Root: island.DS()}
		w.cold("www.test. A", "bogus: no DNSKEY of . matches")
	})
}

func TestExpiredSignaturesAreNotServedFromTheCache(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		w.tld(w.signed("test.", "www 9999999 A 192.0.2.80"))
		r := New(w.config)
		w.expect(r, Options{}, "www.test. A", "secure 192.0.2.80")
		time.Sleep(15 * 24 * time.Hour)
		w.expect(r, Options{}, "www.test. A", "bogus: expired")
	})
}

func TestKnownDelegationsStayWithTheirCaller(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.signed("test.", byNS("child.test.", childAddr)+"user NS host.child"))
		w.serve(childAddr, w.plain("child.test.", www+"host A "+childAddr), w.plain("user.test.", www))
		next := w.signed("child.test.", "www A 192.0.2.66\nhost A "+otherAddr+"\nvia CNAME www.user.test.")
		w.serve(otherAddr, next, w.plain("user.test.", "www A 192.0.2.66"))
		proposed := nsAt("child.test.", "ns.child.test.", otherAddr)
		proposed.DS = next.DS()
		r, own := New(w.config), Options{Known: knownZones(proposed)}

		w.expect(r, own, "www.child.test. A", "secure 192.0.2.66")
		if w.contacted(rootAddr) {
			t.Error("the root was asked about a known zone")
		}
		w.expect(r, own, "via.child.test. A", "insecure www.user.test. 192.0.2.80")
		w.expect(r, Options{}, "www.child.test. A", "insecure 192.0.2.80")
		w.expect(r, Options{}, "www.user.test. A", "insecure 192.0.2.80")

		proposed.DS = []wire.Rdata{next.DS()[0][:35] + "x"}
		proposed.DS[0] = "\x00\x00" + proposed.DS[0][2:]
		w.expect(r, Options{Known: knownZones(proposed)}, "www.child.test. A", "bogus: no DNSKEY of child.test. matches")
		w.expect(r, Options{Known: knownZones(Delegation{Zone: proposed.Zone, DS: next.DS()})}, "www.child.test. A", "bogus: but no DNSKEY")
	})
}

func TestOneBogusServerDoesNotFailTheZone(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		child := w.signed("child.test.", www)
		w.tld(w.signed("test.", byDELEG("child.test.", childAddr+","+otherAddr)+child.DSLine()))
		w.serve(childAddr, child)
		w.Serve(otherAddr, memdns.Authority(child).Edited(drop(dns.TypeRRSIG)))
		for range 12 {
			w.cold("www.child.test. A", "secure 192.0.2.80")
		}
	})
}

func FuzzReadReply(f *testing.F) {
	server := memdns.Authority(memdns.Signed(f, "test.", www+"moved DNAME a.\n"+byNS("a.test.", childAddr)+byDELEG("b.test.", childAddr), memdns.Signing{}))
	for _, owner := range []string{"www.test.", "x.moved.test.", "www.a.test.", "www.b.test.", "no.test."} {
		raw, _ := server(newQuery(question{name(owner), dns.TypeA})).Pack()
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		msg, q, at := new(dns.Msg), question{name("www.a.test."), dns.TypeA}, &cut{Delegation: Delegation{Zone: name("test.")}}
		if msg.Unpack(raw) != nil {
			return
		}
		r, err := readReply(msg, q, at.Zone, false)
		if err != nil {
			return
		}
		if !r.set.Empty() && (!r.set.Name.Within(at.Zone) || !q.name.Within(r.set.Name)) {
			t.Errorf("took %s", r.set)
		}
		if r.kind != kindReferral {
			return
		}
		child, _ := newCut(at, r)
		for host := range child.Glue {
			if !host.Within(at.Zone) || !slices.Contains(child.NS, host) {
				t.Errorf("took glue for %s", host)
			}
		}
		if !child.Zone.Below(at.Zone) || !q.name.Within(child.Zone) {
			t.Errorf("followed a referral to %s", child.Zone)
		}
	})
}

// knownZones returns a Known for a few fixed delegations.
func knownZones(delegations ...Delegation) Known {
	return func(name dnsname.Name) (deepest Delegation, found bool) {
		for _, d := range delegations {
			if name.Within(d.Zone) && (!found || d.Zone.Below(deepest.Zone)) {
				deepest, found = d, true
			}
		}
		return deepest, found
	}
}
