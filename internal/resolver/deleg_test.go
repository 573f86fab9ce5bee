package resolver

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

func TestEveryShapeOfCut(t *testing.T) {
	for _, chain := range []signer.Chain{signer.NSEC, signer.NSEC3, signer.NSEC3OptOut} {
		for _, coHosted := range []bool{false, true} {
			t.Run(fmt.Sprint(chain, " co-hosted ", coHosted), func(t *testing.T) {
				inWorld(t, func(_ *testing.T, w *world) {
					addr := map[bool]string{true: tldAddr, false: childAddr}[coHosted]
					var text string
					var zones []*memdns.Zone
					want := map[string]string{}
					for shape, cut := range map[string]func(string) string{
						"ns":    func(zone string) string { return byNS(zone, addr) },
						"deleg": func(zone string) string { return byDELEG(zone, addr) },
						"both":  func(zone string) string { return byNS(zone, otherAddr) + byDELEG(zone, addr) },
					} {
						signed, plain := shape+"-ds.far.test.", shape+".far.test."
						zones = append(zones, w.signed(signed, www), w.plain(plain, www))
						text += cut(signed) + cut(plain) + zones[len(zones)-2].DSLine()
						want[signed], want[plain] = "secure", "insecure"
					}
					tld := memdns.Signed(w.t, "test.", text, memdns.Signing{Chain: chain, ADT: true})
					w.tld(tld)
					if coHosted {
						zones = append(zones, tld)
					}
					w.serve(addr, zones...)
					warm := New(w.config)
					for zone, state := range want {
						w.cold("www."+zone+" A", state+" 192.0.2.80")
						w.expect(warm, Options{}, "www."+zone+" MX", state+" NODATA")
						w.expect(warm, Options{}, "no."+zone+" A", state+" NXDOMAIN")
					}
					// The children's cuts are cached by now, and these still go to the parent.
					w.expect(warm, Options{}, "both.far.test. DELEG", "secure server-ipv4="+addr)
					w.expect(warm, Options{}, "ns-ds.far.test. DELEG", "secure NODATA")
					w.expect(warm, Options{}, "deleg.far.test. DS", "secure NODATA")
					w.expect(warm, Options{}, ". DELEG", "secure NODATA")
					w.expect(warm, Options{}, ". DS", "secure NODATA")
					for _, packet := range w.Drain() {
						if packet.To.String() == otherAddr || !rr.DE(packet.Query) || packet.Query.RecursionDesired {
							w.t.Fatalf("sent to %s:\n%s", packet.To, packet.Query)
						}
					}
				})
			})
		}
	}
}

func TestNoFallbackToNS(t *testing.T) {
	for deleg, want := range map[string]string{
		"server-ipv4=127.0.0.99": "connection refused",
		`\# 0`:                   "names no server",
		"key65280=x":             "names no server",
		"server-name=ns.child":   "inside the delegated domain",
		"server-name=nowhere":    "nowhere.test. has no address",
		"include-delegparam=no":  "no.test. has no DELEGPARAM",
	} {
		inWorld(t, func(t *testing.T, w *world) {
			tld := w.signed("test.", byNS("child.test.", childAddr)+"child DELEG "+deleg)
			w.tld(tld)
			w.serve(childAddr, w.plain("child.test.", www))
			// A server that sends the NS along, though it should not.
			w.Serve(tldAddr, memdns.Authority(tld).Edited(when("www.child.test. A", func(reply *dns.Msg) {
				reply.Ns = append([]dns.RR{mustRR("child.test. NS ns.child.test.")}, reply.Ns...)
				reply.Extra = append(reply.Extra, mustRR("ns.child.test. A "+childAddr))
			})))
			w.cold("www.child.test. A", "indeterminate: "+want)
			if w.contacted(childAddr) {
				t.Errorf("DELEG %s: the NS was used", deleg)
			}
		})
	}
}

func TestStrippedDELEG(t *testing.T) {
	for _, adt := range []bool{true, false} {
		inWorld(t, func(t *testing.T, w *world) {
			child := w.signed("child.test.", www)
			tld := memdns.Signed(t, "test.", byNS("child.test.", childAddr)+byDELEG("child.test.", childAddr)+child.DSLine()+
				byDELEG("new.test.", childAddr), memdns.Signing{ADT: adt})
			w.tld(tld)
			w.serve(childAddr, child)
			w.Serve(tldAddr, memdns.Authority(tld).WithoutDE())
			w.cold("www.child.test. A", map[bool]string{true: "bogus: ADT", false: "secure 192.0.2.80"}[adt])
			w.cold("child.test. DELEG", map[bool]string{true: "bogus: child.test.", false: "indeterminate NODATA"}[adt])
			w.cold("www.new.test. A", "bogus: delegated by DELEG only")

			w.Serve(tldAddr, memdns.Authority(tld).Edited(when("www.child.test. A", func(reply *dns.Msg) {
				reply.Ns = append(reply.Ns, mustRR("child.test. DELEG server-ipv4="+otherAddr))
			})))
			w.cold("www.child.test. A", "bogus: over child.test. DELEG does not verify")
		})
	}
	inWorld(t, func(_ *testing.T, w *world) {
		tld := w.plain("test.", byDELEG("new.test.", childAddr))
		w.tld(tld)
		w.Serve(tldAddr, memdns.Authority(tld).WithoutDE())
		w.cold("www.new.test. A", "indeterminate: the DE flag was lost")
	})
}

// A forger may also leave the referral out, and speak as if it served the child too.
func TestAReplyCannotJumpOverADELEG(t *testing.T) {
	for _, forged := range []string{"www A 192.0.2.66", byNS("www.child.test.", otherAddr), ""} {
		inWorld(t, func(t *testing.T, w *world) {
			tld := w.signed("test.", byNS("child.test.", tldAddr)+byDELEG("child.test.", childAddr))
			w.tld(tld)
			w.serve(childAddr, w.plain("child.test.", www))
			w.serve(otherAddr, w.plain("www.child.test.", "@ A 192.0.2.66"))
			both := memdns.Authority(tld, w.plain("child.test.", forged))
			w.Serve(tldAddr, both)
			w.cold("www.child.test. A", "insecure 192.0.2.80")
			w.Serve(tldAddr, both.Edited(drop(rr.TypeDELEG)))
			w.cold("www.child.test. A", "bogus: child.test.")
			if w.contacted(otherAddr) {
				t.Error("the forged NS was used")
			}
		})
	}
}

// Appendix A.1 to A.3 with their own addresses. The list of A.5 has 198.51.100.1,
// which no record leads to: config2 names b.example.org., which does not exist.
func TestAppendixA5(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.root(byNS("example.org.", tldAddr) + byNS("example.net.", tldAddr) + `
test. DELEG server-ipv6=3fff::33
test. DELEG include-delegparam=Acfg.example.org.,cname.example.org.
test. DELEG include-delegparam=config2.example.net.`)
		w.serve(tldAddr, w.plain("example.org.", `
Acfg DELEGPARAM server-ipv6=2001:DB8::6666
Acfg DELEGPARAM server-name=ns3.example.org.
Acfg DELEGPARAM include-delegparam=subcfg.example.org.
cname CNAME Acfg
ns3 AAAA 3fff::33
subcfg DELEGPARAM server-ipv4=203.0.113.1 server-ipv6=3fff::2`),
			w.plain("example.net.", "ns2 A 198.51.100.1\nconfig2 DELEGPARAM server-name=b.example.org."))
		r := New(w.config)
		deleg, err := r.Lookup(t.Context(), name("test."), rr.TypeDELEG, Options{})
		if err != nil {
			t.Fatal(err)
		}
		list, err := r.Servers(t.Context(), Delegation{Zone: name("test."), DELEG: deleg.Rdata}, Options{})
		if want := "2001:db8::6666 203.0.113.1 3fff::2 3fff::33"; err != nil || addrsOf(list) != want {
			t.Errorf("got %s, %v; want %s", addrsOf(list), err, want)
		}
		if len(list.Problems) != 1 || list.Problems[0].Name != name("b.example.org.") || !errors.Is(list.Problems[0].Err, ErrNoAddress) {
			t.Errorf("problems: %v", list.Problems)
		}
		w.cold("www.test. A", "indeterminate: not allowed by the reach option")
	})
}

func TestRecordsOfADELEG(t *testing.T) {
	const ipv4 = "\x00\x01\x00\x04\x7f\x00\x00\x09"
	tests := []struct{ record, addrs, problem string }{
		{"server-ipv4=127.0.0.9 server-ipv6=::1,::ffff:127.0.0.9", "127.0.0.9 ::1", ""},
		{"server-ipv4=127.0.0.9 key65280=ignored", "127.0.0.9", ""},
		{"mandatory=server-ipv4 server-ipv4=127.0.0.9", "127.0.0.9", ""},
		{"mandatory=key65280 server-ipv4=127.0.0.9 key65280=x", "", "key65280 is not supported"},
		{"mandatory=server-ipv6 server-ipv4=127.0.0.9", "", "absent"},
		{"server-ipv4=127.0.0.9 server-name=host.test.", "", "is ignored"},
		{"server-name=host.test. include-delegparam=p3.test.", "", "is ignored"},
		{"server-name=host.test.,ns.CHILD.test.", "", "inside the delegated domain"},
		{"include-delegparam=child.test.", "", "inside the delegated domain"},
		{"include-delegparam=inner.test.", "", "ns.child.test. lies inside"},
		{"include-delegparam=back.test.", "", "an alias leads to ns.child.test."},
		{"server-name=back.test.", "", "an alias leads to ns.child.test."},
		{"server-name=host.test.", "127.0.0.8 ::1", ""},
		{"include-delegparam=p1.test.", "127.0.0.7", ""},
		{"include-delegparam=c2.test.", "127.0.0.7", ""},
		{"include-delegparam=p0.test.", "", "limit of 3 include-delegparam steps"},
		{"include-delegparam=c1.test.", "", "limit of 3 include-delegparam steps"},
		{"include-delegparam=p0.test.,p2.test.", "127.0.0.7", ""},
		{"include-delegparam=loop.test.", "127.0.0.6", ""},
		// What only the wire can carry.
		{ipv4 + ipv4, "", "is ignored"},
		{ipv4[:7], "", "is ignored"},
		{"\x00\x00\x00\x00" + ipv4, "", "is ignored"},
		{"\x00\x03\x00\x02\xc0\x0c", "", "is ignored"},
	}
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.signed("test.", `
host A 127.0.0.8
host AAAA ::1
inner DELEGPARAM server-name=ns.child
back CNAME ns.child
loop DELEGPARAM include-delegparam=loop
loop DELEGPARAM server-ipv4=127.0.0.6
c1 CNAME p1
c2 CNAME p2
p0 DELEGPARAM include-delegparam=p1
p1 DELEGPARAM include-delegparam=p2
p2 DELEGPARAM include-delegparam=p3
p3 DELEGPARAM server-ipv4=127.0.0.7`))
		r := New(w.config)
		for _, test := range tests {
			rdata := wire.Rdata(test.record)
			if test.record[0] != 0 {
				rdata, _ = wire.Pack(mustRR("child.test. DELEG " + test.record))
			}
			// A sound record beside it must count in any case.
			d := Delegation{Zone: name("child.test."), DELEG: []wire.Rdata{rdata, "\x00\x01\x00\x04\x7f\x00\x00\x01"}}
			list, err := r.Servers(t.Context(), d, Options{})
			problems := fmt.Sprint(list.Problems)
			if err != nil || addrsOf(list) != strings.TrimSpace("127.0.0.1 "+test.addrs) ||
				!strings.Contains(problems, test.problem) || test.problem == "" && len(list.Problems) > 0 {
				t.Errorf("%q: %s, %s, %v", test.record, addrsOf(list), problems, err)
			}
		}
	})
}

func TestABogusServerNameIsNotUsed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		tld := w.signed("test.", "child DELEG server-name=host\nhost A "+childAddr)
		w.tld(tld)
		w.serve(otherAddr, w.plain("child.test.", www))
		w.Serve(tldAddr, memdns.Authority(tld).Edited(when("host.test. A", func(reply *dns.Msg) {
			reply.Answer[0] = mustRR("host.test. A " + otherAddr)
		})))
		w.cold("www.child.test. A", "indeterminate: over host.test. A does not verify")
		if w.contacted(otherAddr) {
			t.Error("the forged address was contacted")
		}
	})
}

func TestGuardCoversEveryLearnedAddress(t *testing.T) {
	const root, tld = "198.41.0.4", "192.5.6.30" // only ever dialed in memory
	inWorld(t, func(t *testing.T, w *world) {
		w.config.Dialer.Guard, w.config.RootHints = reach.Guard{}, nsAt(".", "ns.root.", root)
		w.Serve(root, memdns.Authority(w.root(byNS("test.", tld))))
		w.serve(tld, w.plain("test.", byNS("glue.test.", "10.0.0.1")+byDELEG("v4.test.", "127.0.0.1")+`
mapped DELEG server-ipv6=::ffff:192.168.0.1
named DELEG server-name=host
included DELEG include-delegparam=params
glueless NS host
host A 169.254.0.1
host AAAA fe80::1
params DELEGPARAM server-ipv4=224.0.0.1,192.0.2.1 server-ipv6=::1`))
		r := New(w.config)
		for _, child := range strings.Fields("glue v4 mapped named included glueless") {
			if _, err := r.Lookup(t.Context(), name(child+".test."), dns.TypeA, Options{}); !errors.Is(err, reach.ErrGuarded) {
				t.Errorf("%s: %v", child, err)
			}
		}
		if _, err := r.Query(t.Context(), netip.MustParseAddr("10.0.0.1"), name("test."), dns.TypeA, reach.Options{}); !errors.Is(err, reach.ErrGuarded) {
			t.Errorf("a direct query: %v", err)
		}
		for _, packet := range w.Drain() {
			if to := packet.To.String(); to != root && to != tld {
				t.Errorf("dialed %s", to)
			}
		}
	})
	inWorld(t, func(t *testing.T, w *world) {
		w.config.RootHints = Delegation{} // IANA's, which a loopback reach keeps out of reach
		w.cold("test. A", "indeterminate: not allowed by the reach option")
		if packets := w.Drain(); len(packets) > 0 {
			t.Errorf("dialed %v", packets)
		}
	})
}

func FuzzReadServerInfo(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x02\x00\x01\x00\x01\x00\x04\x7f\x00\x00\x01"))
	f.Add([]byte("\x00\x03\x00\x0c\x02ns\x04TEST\x00\x01a\x00"))
	f.Fuzz(func(t *testing.T, rdata []byte) {
		info, err := ReadServerInfo(wire.Rdata(rdata), name("test."))
		if ways := min(len(info.Addrs), 1) + min(len(info.Hosts), 1) + min(len(info.Includes), 1); (ways == 1) != (err == nil) {
			t.Errorf("%+v, %v", info, err)
		}
		for _, host := range append(info.Hosts, info.Includes...) {
			if host.Within(name("test.")) {
				t.Errorf("%s is inside", host)
			}
		}
	})
}

func TestACachedDELEGDisplacesNS(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		before := w.plain("test.", byNS("child.test.", childAddr))
		w.tld(before)
		w.serve(childAddr, w.plain("child.test.", www))
		w.serve(otherAddr, w.plain("child.test.", "* A 192.0.2.81\n"))
		warm, cold := New(w.config), New(w.config)
		w.expect(warm, Options{}, "www.child.test. A", "insecure 192.0.2.80")

		w.serve(tldAddr, w.plain("test.", byNS("child.test.", childAddr)+byDELEG("child.test.", otherAddr)))
		for _, r := range []*Resolver{warm, cold} {
			w.expect(r, Options{}, "child.test. DELEG", "insecure server-ipv4="+otherAddr)
		}
		w.expect(warm, Options{}, "new.child.test. A", "insecure 192.0.2.81")

		// Nor does a referral without the DELEG count, unless the cache is bypassed.
		w.serve(tldAddr, before)
		w.expect(cold, Options{}, "www.child.test. A", "insecure 192.0.2.81")
		w.expect(cold, Options{Freshness: FreshChain}, "www.child.test. A", "insecure 192.0.2.80")
	})
}
