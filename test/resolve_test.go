package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

const (
	secureWWW  = "secure NOERROR 192.0.2.80"
	unresolved = "indeterminate SERVFAIL"
)

// The tree of draft-ietf-deleg-09 section 5.1.3, with Knot, zonecut and NSD in turn.
func TestResolveTheDraftsDelegationTree(t *testing.T) {
	t.Parallel()
	h := newHierarchy(t)
	leaf, ds := h.signWithLDNS(apexAt("delegsub.nssub.sld.test.", "127.0.0.5", labWWW), "ED25519")
	h.knot("127.0.0.5", leaf, apexAt("open.nssub.sld.test.", "127.0.0.5", labWWW))
	ds = h.zonecut("127.0.0.4", apexAt("nssub.sld.test.", "127.0.0.4",
		labWWW+"delegsub DELEG server-name=host.test.\nopen DELEG server-ipv4=127.0.0.5\n"+ds), "nsec3")
	sld, ds := h.signWithLDNS(apexAt("sld.test.", "127.0.0.3", labWWW+nsCut("nssub.sld.test.", "127.0.0.4")+ds), "ECDSAP256SHA256", "-n")
	h.nsd("127.0.0.3", sld)
	// The NS of sld.test. leads to a server with other data, which must never be heard.
	h.nsd("127.0.0.9", apexAt("sld.test.", "127.0.0.9", "www A 192.0.2.66"))
	ds = h.zonecut("127.0.0.2", apexAt("test.", "127.0.0.2",
		nsCut("sld.test.", "127.0.0.9")+"sld DELEG server-ipv4=127.0.0.3\nhost A 127.0.0.5\n"+ds), "nsec")
	h.knotRoot(nsCut("test.", "127.0.0.2") + ds)

	var path []string
	for _, hop := range h.expect("www.delegsub.nssub.sld.test. A", secureWWW, "").Trace {
		path = append(path, fmt.Sprint(hop.Zone, " ", hop.Via, " ", hop.Security, " ", hop.Servers))
	}
	if want := []string{
		". hints secure [{127.0.0.1 hint for ns.}]",
		"test. NS secure [{127.0.0.2 glue for ns.test.}]",
		"sld.test. DELEG secure [{127.0.0.3 DELEG server-ipv4}]",
		"nssub.sld.test. NS secure [{127.0.0.4 glue for ns.nssub.sld.test.}]",
		"delegsub.nssub.sld.test. DELEG secure [{127.0.0.5 DELEG server-name=host.test.}]",
	}; !slices.Equal(path, want) {
		t.Errorf("the trace is\n%s", strings.Join(path, "\n"))
	}
	h.expect("www.sld.test.", secureWWW, "")
	h.expect("www.open.nssub.sld.test.", "insecure NOERROR 192.0.2.80", "")
	h.expect("no.delegsub.nssub.sld.test.", "secure NXDOMAIN", "")
	h.expect("www.delegsub.nssub.sld.test. MX", "secure NODATA", "")
	h.expect("sld.test. DELEG", "secure NOERROR server-ipv4=127.0.0.3", "")
	h.expect("open.nssub.sld.test. DS", "secure NODATA", "")
	h.expect(". DELEG", "secure NODATA", "")
	h.expect("test. DELEG", "indeterminate NODATA", "") // Knot 3.2 refers, and proves nothing

	stdout, stderr, code := h.run("www.sld.test", "a", "--trace")
	for _, want := range []string{
		";; zone sld.test. via DELEG, secure\n;;   server 127.0.0.3: DELEG server-ipv4\n",
		";; www.sld.test. A: NOERROR, secure\nwww.sld.test.\t300\tIN\tA\t192.0.2.80\n",
	} {
		if code != 0 || stderr != "" || !strings.Contains(stdout, want) {
			t.Errorf("exit code %d, and no %q in\n%s%s", code, want, stdout, stderr)
		}
	}

	// Unbound forwards well, but knows NS only.
	via := " --resolver " + h.unbound(map[string]string{
		".": labRoot, "test.": "127.0.0.2", "sld.test.": "127.0.0.3", "nssub.sld.test.": "127.0.0.4",
	})
	h.expect("www.nssub.sld.test."+via, unresolved, "no RESINFO that lists deleg")
	via += " --allow-legacy-resolver"
	h.expect("www.nssub.sld.test."+via, secureWWW, "")
	h.expect("no.sld.test."+via, "secure NXDOMAIN", "")
	h.expect("www.delegsub.nssub.sld.test."+via, "bogus SERVFAIL", "the forwarder does not know DELEG")
}

// Appendices A.1 to A.3, A.5 and A.6 of draft-ietf-deleg-09, moved to loopback.
func TestResolveTheDraftsServerLists(t *testing.T) {
	t.Parallel()
	h := newHierarchy(t)
	const params, trap = "127.0.0.2", "127.0.0.9"
	// Of the whole list, only the address at the end of the longest chain has a server.
	h.nsd("127.0.113.1", apexAt("test.", "127.0.113.1", labWWW))
	org := h.zonecut(params, apexAt("example.org.", params, `
Acfg DELEGPARAM server-ipv4=127.0.66.66
Acfg DELEGPARAM server-name=ns3.example.org.
Acfg DELEGPARAM include-delegparam=subcfg.example.org.
cname CNAME Acfg
ns3 A 127.0.0.33
subcfg DELEGPARAM server-ipv4=127.0.113.1 server-ipv6=::1`), "nsec")
	// To NSD, DELEGPARAM is an unknown type like any other: server-name=b.example.org.
	h.nsd("127.0.0.3", apexAt("example.net.", "127.0.0.3", "ns2 A 127.51.100.1\n"+
		`config2 TYPE65433 \# 19 0003000f0162076578616d706c65036f726700`))

	failures := map[string]struct{ records, cause string }{
		"1p": {"DELEG include-delegparam=params.1p,sub.params.1p", "params.1p.invalid. lies inside the delegated domain"},
		"2n": {"DELEG server-name=ns1.2n,ns2.sub.2n", "ns1.2n.invalid. lies inside the delegated domain"},
		"c1": {"DELEG server-name=ns1.c2", "a cycle of delegations"},
		"c2": {"DELEG include-delegparam=params.c1,c3\nc3 CNAME c2", "a cycle of delegations"},
		"00": {`DELEG key65280=\032\037\041\045` + "\n" + `00 DELEG key65281="char-string with whitespace"`, "it names no server"},
		"m1": {"DELEG mandatory=key65534", "a key that mandatory lists is absent"},
	}
	// zonecut refuses to load some of these, so a mock serves them all. Each
	// has a working NS beside it, which must not be used.
	referrals := map[string][]dns.RR{}
	var traps []labZone
	for label, failure := range failures {
		referrals[label] = parseRecords(t, "invalid.", label+" "+failure.records)
	}
	for label, rdata := range map[string]string{"m2": "00000000", "ik": "ffff0000"} {
		failures[label] = struct{ records, cause string }{cause: "is ignored"}
		referrals[label] = []dns.RR{&dns.RFC3597{Hdr: dns.RR_Header{Name: label + ".invalid.", Rrtype: rr.TypeDELEG, Class: dns.ClassINET}, Rdata: rdata}}
	}
	for label := range failures {
		traps = append(traps, apexAt(label+".invalid.", trap, labWWW))
	}
	h.nsd(trap, traps...)
	serveMock(t, h.at("127.0.0.4"), func(query *dns.Msg) *dns.Msg {
		reply, labels := new(dns.Msg).SetReply(query), dns.SplitDomainName(query.Question[0].Name)
		label := labels[len(labels)-2]
		if label == "c3" {
			reply.Authoritative, reply.Answer = true, referrals["c2"][1:]
			return reply
		}
		legacy := parseRecords(t, "invalid.", nsCut(label, trap))
		reply.Ns, reply.Extra = slices.Concat(legacy[:1], referrals[label]), legacy[1:]
		return reply
	})

	h.trust(h.zonecut(labRoot, apexAt(".", labRoot, nsCut("example.org.", params)+org+nsCut("example.net.", "127.0.0.3")+nsCut("invalid.", "127.0.0.4")+`
test. DELEG server-ipv4=127.0.0.33
test. DELEG include-delegparam=Acfg.example.org.,cname.example.org.
test. DELEG include-delegparam=config2.example.net.`), "nsec"))

	hop := h.expect("www.test. A", "insecure NOERROR 192.0.2.80", "").Trace[1]
	var addrs []string
	for _, server := range hop.Servers {
		addrs = append(addrs, server.Address)
	}
	slices.Sort(addrs)
	// A.5 lists ns2.example.net.'s address too, but no record leads to it.
	if got := fmt.Sprint(addrs, hop.Problems); got != "[127.0.0.33 127.0.113.1 127.0.66.66 ::1] [b.example.org. has no address]" {
		t.Errorf("the server list of %s is %s", hop.Zone, got)
	}
	for label, failure := range failures {
		h.expect("www."+label+".invalid. A", unresolved, failure.cause)
	}
}

func TestResolveAStrippedDELEGIsBogus(t *testing.T) {
	t.Parallel()
	h := newHierarchy(t)
	const parent, onPath, child = "127.0.0.2", "127.0.0.6", "127.0.0.3"
	signed, ds := h.signWithLDNS(apexAt("signed.test.", child, labWWW), "ECDSAP256SHA256")
	h.nsd(child, signed, apexAt("open.test.", child, labWWW), apexAt("only.test.", child, labWWW), apexAt("old.test.", child, labWWW))
	text := ds + nsCut("signed.test.", child) + nsCut("open.test.", child) + nsCut("old.test.", child)
	for _, label := range []string{"signed", "open", "only"} {
		text += label + " DELEG server-ipv4=" + child + "\n"
	}
	h.knotRoot(nsCut("test.", onPath) + h.zonecut(parent, apexAt("test.", onPath, text), "nsec"))

	var strip atomic.Bool
	serveMock(t, h.at(onPath), func(query *dns.Msg) *dns.Msg {
		options := []testbed.Option{testbed.DO, testbed.DE}
		if strip.Load() {
			options = options[:1]
		}
		reply, err := testbed.TryAsk(h.at(parent), query.Question[0].Name, query.Question[0].Qtype, options...)
		if err != nil {
			return new(dns.Msg).SetRcode(query, dns.RcodeServerFailure)
		}
		reply.Id, reply.Compress = query.Id, true
		return reply
	})
	const insecureWWW = "insecure NOERROR 192.0.2.80"
	h.expect("www.signed.test.", secureWWW, "")
	h.expect("www.open.test.", insecureWWW, "")
	h.expect("www.only.test.", insecureWWW, "")

	strip.Store(true)
	h.expect("www.signed.test.", "bogus SERVFAIL", "ADT")
	h.expect("www.open.test.", "bogus SERVFAIL", "the DELEG of open.test. was stripped")
	h.expect("www.only.test.", "bogus SERVFAIL", "delegated by DELEG only")
	h.expect("www.old.test.", insecureWWW, "") // it has no DELEG to strip
}

func parseRecords(t *testing.T, origin, text string) (records []dns.RR) {
	// The parser gives DELEG no origin, so its names are completed here.
	for line := range strings.Lines(text) {
		fields := strings.SplitN(strings.TrimSpace(line), " ", 3)
		if fields[1] == "DELEG" {
			infos, err := rr.ParseDelegInfos(fields[2], origin)
			if err != nil {
				t.Error(err)
			}
			records = append(records, rr.NewDELEG(fields[0]+"."+origin, 300, infos))
		} else if record, ok := dns.NewZoneParser(strings.NewReader("$TTL 300\n"+line+"\n"), origin, "").Next(); ok {
			records = append(records, record)
		} else {
			t.Errorf("cannot parse %q", line)
		}
	}
	return records
}

// serveMock answers over UDP until the test ends.
func serveMock(t *testing.T, addr string, answer func(*dns.Msg) *dns.Msg) {
	t.Helper()
	conn, err := net.ListenPacket("udp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) { _ = w.WriteMsg(answer(query)) })}
	go func() { _ = server.ActivateAndServe() }()
}
