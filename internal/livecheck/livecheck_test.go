package livecheck

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/wire"
)

// scenario is a change, the servers (see world.serve) joined by semicolons, and
// a part of the reason if it is refused. An address without a server is a closed port.
type scenario struct{ name, before, after, servers, refused string }

func run(t *testing.T, scenarios []scenario) {
	for _, test := range scenarios {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				for line := range strings.SplitSeq(test.servers, "; ") {
					w.serve(line)
				}
				start := time.Now()
				wantVerdict(t, w.check(t.Context(), test.before, test.after), test.refused)
				if took := time.Since(start); took > 3200*time.Millisecond {
					t.Errorf("the check took %v", took)
				}
				time.Sleep(time.Minute) // for the lookups that others might have shared
			})
		})
	}
}

func wantVerdict(t *testing.T, err error, refused string) {
	t.Helper()
	refusal, isRefusal := errors.AsType[*delegation.Refusal](err)
	switch {
	case refused == "" && err == nil:
	case refused == "" || !isRefusal || !strings.Contains(refusal.Reason, refused):
		t.Errorf("got %v, want %q", err, refused)
	case len(refusal.Reason) > 500 || !strings.Contains(refusal.Reason, "; ") || refusal.Rcode != dns.RcodeRefused:
		t.Errorf("not a short REFUSED with a remedy: %+v", refusal)
	}
}

const digest = "87428FC522803D31065E7BCE3CF03FE475096631E5E07BBD7A0FDE60C4CF25C7"

func TestServersAnswer(t *testing.T) {
	run(t, []scenario{
		{"a new server answers", "1", "1, 2", "12: 1, 2", ""},
		{"closed port", "1", "1, 2", "1: 1, 2", "ns2.child.example. (127.0.0.2) is refusing"},
		{"REFUSED", "1", "1, 2", "1: 1, 2; 2: refused", "is refusing: it answers REFUSED"},
		{"silent", "1", "1, 2", "1: 1, 2; 2: silent", "(127.0.0.2) is silent"},
		{"referral", "1", "1, 2", "1: 1, 2; 2: referral", "is lame: it answers with a referral"},
		{"another zone's wildcard", "1", "1, 2", "1: 1, 2; 2: wildcard", "is lame: it does not have the zone"},
		{"no AA bit", "1", "1, 2", "1: 1, 2; 2: cache", "is lame"},
		{"guarded", "1", "1, ns1 A 192.0.2.1", "1: 1, ns1 A 192.0.2.1", "(192.0.2.1) is guarded"},
		{"guarded from before, of a host that answers", "1, ns1 A 192.0.2.1", "1, ns1 A 192.0.2.1, A", "1: 1 / A", ""},
		{"a guarded host from before", "1, @ NS far, far A 192.0.2.1", "1, @ NS far, far A 192.0.2.1, A", "1: 1 / A", "(192.0.2.1) is guarded"},
		{"an address that only the child lists", "1", "1, A", "1: 1, ns1 A 127.0.0.2 / A; 2: 1", "(127.0.0.2) would not validate"},
		{"unroutable beside one that answers", "1", "1, 2, ns2 AAAA ::1", "12: 1, 2, ns2 AAAA ::1", ""},
		{"unroutable from before", "1, @ NS v6, v6 AAAA ::1", "1, @ NS v6, v6 AAAA ::1, A", "1: 1 / A", ""},
		{"a new host that is unroutable alone", "1", "1, @ NS v6, v6 AAAA ::1", "1: 1, @ NS v6, v6 AAAA ::1", "v6.child.example. cannot be checked"},
		{"only unroutable ones left", "1, @ NS v6, v6 AAAA ::1", "@ NS v6, v6 AAAA ::1", "1: 1", "no server in the NS set would answer"},
		{"a dead one stays while one is added", "1, 2", "1, 2, 3", "13: 1, 2, 3", "(127.0.0.2) is refusing"},
		{"a dead one stays while DS changes", "1, 2", "1, 2, A", "1: 1, 2 / A", "repair or remove it"},
		{"a dead one stays while the TTL changes", "1, 2", "$TTL 600, 1, 2", "1: 1, 2", "repair or remove it"},
	})
}

func TestDeadServersCanBeRemoved(t *testing.T) {
	const gone = "@ NS ns.gone.test."
	run(t, []scenario{
		{"the child has dropped it", "1, 2", "1", "1: 1; 2: silent", ""},
		{"the child still lists it", "1, 2", "1", "1: 1, 2; 2: silent", ""},
		{"it is lame", "1, 2", "1", "1: 1, 2; 2: refused", ""},
		{"it has other keys", "1, 2, A", "1, A", "1: 1, 2 / A; 2: 1, 2 / B", ""},
		{"its name is gone", "1, " + gone, "1", "1: 1, " + gone, ""},
		{"another dead one stays", "1, 2, 3", "1, 3", "1: 1, 2, 3; 23: silent", ""},
		{"another name that is gone stays", "1, 2, " + gone, "1, " + gone, "1: 1, 2", ""},
		{"the NS set has long differed", "1, 2", "1", "1: 1, 2, 4", ""},
		{"one address of it", "1, ns1 A 127.0.0.2", "1", "1: 1, ns1 A 127.0.0.2; 2: silent", ""},
		{"it is replaced", "1, 2", "1, 3", "13: 1, 2, 3; 2: silent", ""},
		{"all are replaced", "1, 2, A", "3, A", "3: 3 / A; 12: silent", ""},
		{"together with a DS change", "1, 2, A", "1, B", "1: 1, 2 / B; 2: silent", ""},
		{"a working one goes and a dead one stays", "1, 2, 3", "1, 3", "12: 1, 3; 3: silent", "(127.0.0.3) is silent"},
		{"nothing that answers stays", "1, 2", "1", "12: silent", "no server in the NS set would answer"},
		{"one with other keys stays", "1, 2, 3, A", "1, 3, A", "1: 1, 3 / A; 3: 1, 3 / B", "(127.0.0.3) would not validate"},
	})
}

func TestAgreement(t *testing.T) {
	const deep = "@ NS ns.sub, ns.sub A 127.0.0.2"
	run(t, []scenario{
		{"the child lacks the new server", "1", "1, 2", "12: 1", "it lacks ns2.child.example."},
		{"one server lags", "1", "1, 2", "1: 1; 2: 1, 2", "(127.0.0.1) disagrees"},
		{"the child lists more", "1", "1, 2", "12: 1, 2, 3", "it also lists ns3.child.example."},
		{"a server that the child has dropped", "1, 2", "1", "12: 1", ""},
		{"a working server that the child lists", "1, 2", "1", "12: 1, 2", "it also lists ns2.child.example."},
		{"a working server goes and the rest differs", "1, 2", "1", "12: 1, 3", "it also lists ns3.child.example."},
		{"DS beside an NS set that has long differed", "1", "1, A", "1: 1, 2 / A", ""},
		{"an unsigned move", "1", "2", "1: 1; 2: 2", ""},
		{"new glue", "1", "@ NS ns1, ns1 A 127.0.0.2", "12: @ NS ns1, ns1 A 127.0.0.2", ""},
		{"glue that the child lacks", "1", "1, ns1 A 127.0.0.2", "12: 1", "glue of ns1.child.example.: it lacks 127.0.0.2"},
		{"a working address that the child lists", "1, ns1 A 127.0.0.2", "1", "12: 1, ns1 A 127.0.0.2", "it also lists 127.0.0.2"},
		{"glue that was there, and that the child lacks", "1, ns2 A 127.0.0.2", "1, 2", "12: 1, @ NS ns2", "it lacks 127.0.0.2"},
		{"only one family changes", "1", "1, 2", "12: 1, 2, ns2 AAAA ::1", ""},
		{"new glue beside an NS set that has long differed", "1", "1, ns1 A 127.0.0.2", "12: 1, 3, ns1 A 127.0.0.2", ""},
		{"new glue leads to another copy", "1", "1, ns1 A 127.0.0.2", "1: 1, ns1 A 127.0.0.2; 2: 1, 3, ns1 A 127.0.0.2", "(127.0.0.2) disagrees"},
		{"a host in a grandchild", "1", "1, " + deep, "12: 1, sub NS ns.sub, " + deep, ""},
	})
}

func TestNamesOfServers(t *testing.T) {
	var scenarios []scenario
	for host, refused := range map[string]string{
		"hosted.example.": "", "dns.sibling.example.": "", "ns.provider.test.": "",
		"alias.example.":        "is an alias",
		"none.example.":         "has no address",
		"none.sibling.example.": "has no address",
		"none.provider.test.":   "cannot be resolved",
		"ns.sibling.example.":   "(127.0.0.200) is refusing",
	} {
		scenarios = append(scenarios, scenario{host, "1", "1, @ NS " + host, "12: 1, @ NS " + host, refused})
	}
	run(t, append(scenarios, scenario{"a name that is gone stays", "1, @ NS none.test.", "1, @ NS none.test., A", "1: 1 / A", "repair or remove it"}))
}

func TestDS(t *testing.T) {
	run(t, []scenario{
		{"a first DS", "1, 2", "1, 2, A", "12: 1, 2 / A", ""},
		{"a first DS of an unsigned zone", "1", "1, A", "1: 1", "no DNSKEY"},
		{"a first DS with one server unsigned", "1, 2", "1, 2, A", "1: 1, 2 / A; 2: 1, 2", "(127.0.0.2) would not validate"},
		{"a DS of no key", "1, A", "1, B", "1: 1 / A", "matches its DS"},
		{"a DS of a key that does not sign", "1, A", "1, B", "1: 1 / Ab", "would not validate"},
		{"the SOA does not validate", "1, 2", "1, 2, A", "1: 1, 2 / A; 2: forged SOA", "SOA does not verify"},
		{"a rollover", "1, A", "1, B", "1: 1 / AB", ""},
		{"a repair", "1, A", "1, B", "1: 1 / B", ""},
		{"a DS before its key", "1, A", "1, A, B", "1: 1 / A", ""},
		{"a new algorithm that signs", "1, A", "1, A, E", "1: 1 / AE", ""},
		{"a new algorithm that does not", "1, A", "1, A, E", "1: 1 / A", "algorithm 15"},
		{"an algorithm unknown here", "1, A", "1, A, @ DS 1 23 2 " + digest, "1: 1 / A", "cannot verify signatures of algorithm 23"},
		{"only a digest unknown here", "1, A", "1, @ DS 1 13 6 " + digest, "1: 1 / A", "that the parent can verify"},
		{"leaving an unknown algorithm", "1, @ DS 1 7 2 " + digest, "1, A", "1: 1 / A", ""},
		{"a new server under an unknown algorithm", "1, @ DS 1 7 2 " + digest, "1, 2, @ DS 1 7 2 " + digest, "12: 1, 2 / A", "no DS names a key"},
		{"removing all", "1, A", "1", "1: 1 / A", ""},
		{"removing all from a broken zone", "1, A", "1", "1: 1", ""},
		{"removing all with no answer", "1, A", "1", "1: silent", "is silent"},
	})
}

func TestChangeOfProvider(t *testing.T) {
	run(t, []scenario{
		{"same keys", "1, A", "2, A", "12: 2 / A", ""},
		{"other keys", "1, A", "2, A", "1: 1 / A; 2: 2 / B", "multi-signer move"},
		{"no keys", "1, A", "2, A", "1: 1 / A; 2: 2", "multi-signer move"},
		{"other keys by glue", "1, A", "@ NS ns1, ns1 A 127.0.0.2, A", "2: @ NS ns1, ns1 A 127.0.0.2 / B", "multi-signer move"},
		{"other keys whose DS is there", "1, A, B", "2, A, B", "1: 1 / A; 2: 2 / B", "multi-signer move"},
		{"other keys that only the new one shares", "1, A, B", "2, A, B", "1: 1 / A; 2: 2 / aB", "multi-signer move"},
		{"other keys that only the old one shares", "1, A, B", "2, A, B", "1: 1 / Ab; 2: 2 / B", "multi-signer move"},
		{"other keys that both share", "1, A, B", "2, A, B", "1: 1 / Ab; 2: 2 / aB", ""},
		{"other keys whose DS is there, from a dead provider", "1, A, B", "2, A, B", "1: silent; 2: 2 / B", ""},
		{"a swap", "1, A", "2, B", "1: 1 / A; 2: 2 / B", "cannot be swapped in one step"},
		{"a swap from a dead provider", "1, A", "2, B", "2: 2 / B", "multi-signer move"},
		{"a swap that keeps the old DS", "1, A", "2, A, B", "1: 1 / A; 2: 2 / B", "cannot be swapped"},
		{"a swap to a DS that is there", "1, A, B", "2, B", "1: 1 / A; 2: 2 / B", "(127.0.0.1), which resolvers have cached"},
		{"a move with a first DS", "1", "2, B", "1: 1; 2: 2 / B", "cannot be swapped"},
		{"a move with a rollover that both serve", "1, A", "2, B", "12: 2 / AB", ""},
		{"a move that drops DS", "1, A", "2", "1: 1 / A; 2: 2", "remove the DS set first"},
		{"a new server that drops DS", "1, A", "1, 2", "1: 1, 2 / A; 2: 1, 2", "remove the DS set first"},
		{"a move that drops DS, from a dead provider", "1, A", "2", "1: silent; 2: 2", ""},
		{"multi-signer: the DS joins", "1, A", "1, A, B", "1: 1 / Ab", ""},
		{"multi-signer: the server joins", "1, A, B", "1, 2, A, B", "1: 1, 2 / Ab; 2: 1, 2 / aB", ""},
		{"multi-signer: keys are not shared", "1, A, B", "1, 2, A, B", "1: 1, 2 / A; 2: 1, 2 / aB", "(127.0.0.2) signs with a key that"},
		{"multi-signer: a first DS for one signer", "1, 2", "1, 2, A", "1: 1, 2 / Ab; 2: 1, 2 / aB", "(127.0.0.2) would not validate"},
		{"multi-signer: a DS goes too early", "1, 2, A, B", "1, 2, B", "1: 1, 2 / Ab; 2: 1, 2 / aB", "(127.0.0.1) would not validate"},
		{"multi-signer: the server leaves", "1, 2, A, B", "2, A, B", "1: 1, 2 / Ab; 2: 2 / aB", ""},
		{"multi-signer: the DS leaves", "2, A, B", "2, B", "2: 2 / B", ""},
	})
}

func TestDELEG(t *testing.T) {
	const at1, at2, at3 = "@ DELEG server-ipv4=127.0.0.1", "@ DELEG server-ipv4=127.0.0.2", "@ DELEG server-ipv4=127.0.0.3"
	run(t, []scenario{
		{"a first one", "1", "1, " + at2, "12: 1", ""},
		{"to a dead server", "1", "1, " + at2, "1: 1", "the DELEG server (127.0.0.2) is refusing"},
		{"to other keys", "1, A", "1, A, " + at2, "1: 1 / A; 2: 1 / B", "multi-signer move"},
		{"to another copy", "1", "1, " + at2, "1: 1; 2: 2", "disagrees"},
		{"to unroutable servers alone", "1", "1, @ DELEG server-ipv6=::1", "1: 1", "no server in the DELEG set would answer"},
		{"by a name in the parent", "1", "1, @ DELEG server-name=hosted.example.", "12: 1", ""},
		{"by a name that is gone", "1", "1, " + at1 + ", @ DELEG server-name=none.example.", "1: 1", "cannot be resolved"},
		{"by a DELEGPARAM in the parent", "1", "1, @ DELEG include-delegparam=param.example.", "12: 1", ""},
		{"by a DELEGPARAM of a dead server", "1", "1, @ DELEG include-delegparam=param.example.", "1: 1", "(127.0.0.2) is refusing"},
		{"DS must hold at its servers", "1, " + at2, "1, A, " + at2, "1: 1 / A; 2: 1", "(127.0.0.2) would not validate"},
		{"a dead one is deleted", "1, " + at2, "1", "1: 1; 2: silent", ""},
		{"stranded at a provider that still follows", "1, " + at1, "2, " + at1, "12: 2", "strand the DELEG"},
		{"stranded at a provider that is gone", "1, " + at1, "2, " + at1, "2: 2", "strand the DELEG"},
		{"stranded at the provider's other address", "1, " + at3, "2, " + at3, "123: 2", "strand the DELEG"},
		{"stranded by the last step of a move", "1, 2, " + at1, "2, " + at1, "12: 2", "strand the DELEG"},
		{"stranded by pruning", "1, 2, " + at1, "2, " + at1, "2: 2", "no server in the DELEG set would answer"},
		{"stranded by glue", "1, " + at1, "@ NS ns1, ns1 A 127.0.0.2, " + at1, "12: @ NS ns1, ns1 A 127.0.0.2", "strand the DELEG"},
		{"stranded in IPv6 only", "1, ns1 AAAA ::1, " + at1 + " server-ipv6=::1", "2, " + at2 + " server-ipv6=::1", "12: 2", "strand the DELEG"},
		{"a dead server leaves NS before it leaves DELEG", "1, 2, " + at1 + ", " + at2, "1, " + at1 + ", " + at2, "1: 1, 2", ""},
		{"it moves along", "1, " + at1, "2, " + at2, "2: 2", ""},
		{"it is deleted on the way", "1, " + at1, "2", "2: 2", ""},
		{"its server is renamed", "1, " + at1, "@ NS new, new A 127.0.0.1, " + at1, "1: @ NS new, new A 127.0.0.1", ""},
		{"it has servers of its own", "1, " + at3, "1, 2, " + at3, "123: 1, 2", ""},
		{"alone, without apex NS", at1, at2, "2: www A 192.0.2.1", ""},
		{"alone, gaining a DS", at1, at1 + ", A", "1: www A 192.0.2.1 / A", ""},
		{"alone, to a dead server", at1, at2, "1: www A 192.0.2.1", "is refusing"},
		{"alone, gaining an NS that the child lacks", at1, "1, " + at1, "1: ns1 A 127.0.0.1", "it lacks ns1.child.example."},
	})
}

func TestServersThatAScanLeftOut(t *testing.T) {
	w := newWorld(t)
	w.serve("1: 1, 2 / A")
	w.serve("3: 1, 3")
	leaveOut := func(addr string) context.Context {
		w.leftOut.Addrs = []netip.Addr{netip.MustParseAddr(addr)}
		return t.Context()
	}
	wantVerdict(t, w.check(leaveOut("127.0.0.2"), "1, 2", "1, 2, A"), "")
	wantVerdict(t, w.check(leaveOut("127.0.0.2"), "1", "1, 2"), "is refusing")
	wantVerdict(t, w.check(leaveOut("127.0.0.2"), "2", "2, A"), "no server in the NS set would answer")
	wantVerdict(t, w.check(leaveOut("127.0.0.3"), "1, 3", "1, 3, A"), "(127.0.0.3) would not validate")
}

func TestWhoIsAsked(t *testing.T) {
	w := newWorld(t)
	w.serve("12: 2, 3")
	w.serve("3: 2, 3")
	wantVerdict(t, w.check(t.Context(), "1", "2, 3"), "")
	w.serve("4: refused")
	wantVerdict(t, w.check(t.Context(), "@ DELEG server-ipv4=127.0.0.2", "@ DELEG server-ipv4=127.0.0.4\n@ DELEG server-ipv4=192.0.2.1"), "is refusing")
	wantVerdict(t, w.check(t.Context(), "5", "5"), "")
	asked := map[string]int{}
	for _, packet := range w.Drain() {
		asked[packet.To.String()]++
	}
	if asked["127.0.0.1"]+asked["192.0.2.1"]+asked["127.0.0.5"] != 0 || asked["127.0.0.4"] != 1 {
		t.Errorf("want nothing for a former, a guarded and an unchanged server, and one query for a stranger: %v", asked)
	}
}

func TestBounds(t *testing.T) {
	var names, addrs strings.Builder
	for i := range 200 {
		fmt.Fprintf(&names, "@ DELEG server-name=ns%d.test.\n", i)
		fmt.Fprintf(&addrs, "@ DELEG server-ipv4=127.0.1.%d\n", i)
	}
	w := newWorld(t)
	wantVerdict(t, w.check(t.Context(), "1", names.String()), "more than 32 names")
	wantVerdict(t, w.check(t.Context(), "1", addrs.String()), "more than 64 addresses")
	if sent := len(w.Drain()); sent > probe.MaxServers {
		t.Errorf("%d queries were sent", sent)
	}
	w.serve("1: 1")
	wantVerdict(t, w.check(t.Context(), "1, "+addrs.String(), "1"), "")
}

func TestTheCallersDeadlineIsNoVerdict(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		w.serve("1: 1, 2")
		w.serve("2: silent")
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		if err := w.check(ctx, "1, 2", "1"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

// An old zone signed with RSASHA1 must still be able to change its servers.
func TestUnverifiableAlgorithmIsMatchedByDigest(t *testing.T) {
	w := newWorld(t)
	key := dnskey.Public{Flags: dnskey.FlagsKSK, Algorithm: dnskey.Algorithm(dns.RSASHA1NSEC3SHA1), Key: "\x03\x01\x00\x01modulus"}
	ds, err := key.DS(dnsname.MustParse(child), dns.SHA256)
	if err != nil {
		t.Fatal(err)
	}
	line := ", " + wire.Opaque(child, dns.TypeDS, 300, ds).String()
	line = strings.Replace(line, "CLASS1", "IN", 1)
	published := w.zone("1, 2, @ DNSKEY "+key.String(), "")
	signed := published.Edited(func(reply *dns.Msg) {
		if reply.Question[0].Qtype == dns.TypeDNSKEY {
			reply.Answer = append(reply.Answer, &dns.RRSIG{
				Hdr:         dns.RR_Header{Name: child, Rrtype: dns.TypeRRSIG, Class: dns.ClassINET},
				TypeCovered: dns.TypeDNSKEY, Algorithm: dns.RSASHA1NSEC3SHA1, KeyTag: key.Tag(), SignerName: child, Signature: "AAAA",
			})
		}
	})
	w.Serve("127.0.0.1", signed)
	w.Serve("127.0.0.2", signed)
	wantVerdict(t, w.check(t.Context(), "1"+line, "1, 2"+line), "")
	w.Serve("127.0.0.2", published)
	wantVerdict(t, w.check(t.Context(), "1"+line, "1, 2"+line), "no DS names a key")
}

func TestReasonsAreShortAndPrintable(t *testing.T) {
	reason := refuse(prohibited, "remedy", "%s", "\x1b[2J\né"+strings.Repeat("x", 1000)).Reason
	if want := "?[2J??" + strings.Repeat("x", maxFact-9) + "...; remedy"; reason != want {
		t.Errorf("got %q", reason)
	}
}
