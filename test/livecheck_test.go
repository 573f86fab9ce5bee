package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	checkedChild = "child.example."
	checkedApex  = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n@ NS ns\nns A 127.0.0.1\n"
	secondIP     = "127.0.1.2"
	// The two usual servers of the child, as lines for its zone, the parent's or an UPDATE.
	onBIND = "child.example. 300 NS ns1.child.example.\nns1.child.example. 300 A " + bindIP + "\n"
	onKnot = "child.example. 300 NS ns2.child.example.\nns2.child.example. 300 A " + secondIP + "\n"
)

// checkingParent is a parent under the default, live checks, and its child's key.
type checkingParent struct {
	*parentServer
	key signingKey
}

func startCheckingParent(l *childLab, records string) checkingParent {
	l.t.Helper()
	p := checkingParent{parentServer: newParentServer(l.t)}
	p.key, p.settings, p.ddnsrecv = p.trust(checkedChild, dnskey.Ed25519), l.options(), "allow_deleg\nchild_rate 1000 1s"
	testbed.WriteFile(l.t, p.dir, "db", checkedApex+records)
	p.CoreDNS = testbed.StartCoreDNS(l.t, p.dir, strings.Replace(p.corefile(), "checks local", "", 1))
	return p
}

func prefixed(prefix, lines string) (all []string) {
	for line := range strings.Lines(lines) {
		all = append(all, prefix+strings.TrimSpace(line))
	}
	return all
}

func swapScript(remove, add string) string {
	return strings.Join(append(prefixed("update delete ", remove), prefixed("update add ", add)...), "\n")
}

// accepts has nsupdate remove and add records, and sees the zone change.
func (p checkingParent) accepts(remove, add string) {
	p.t.Helper()
	before := p.records(checkedChild)
	p.nsupdate(p.key.path, swapScript(remove, add), "-v")
	if slices.Equal(before, p.records(checkedChild)) {
		p.t.Errorf("nothing changed for\n%s", swapScript(remove, add))
	}
}

// refuses sends the change by nsupdate, and again with EDNS to learn the reason.
func (p checkingParent) refuses(remove, add, reason string) {
	p.t.Helper()
	before := p.records("example.")
	if out, err := testbed.Nsupdate(p.t, p.updates, p.key.path, "example.", swapScript(remove, add), "-v"); err == nil || !strings.Contains(out, "REFUSED") {
		p.t.Fatalf("nsupdate: %v, want REFUSED for %q\n%s", err, reason, out)
	}
	message := p.key.sign(p.t, append(prefixed("delete ", remove), prefixed("add ", add)...)...)
	sendRaw(p.t, "udp", p.updates, message).want(p.t, dns.RcodeRefused, reason)
	p.wantRecords("example.", before...)
}

func TestLiveChecksOfAnUnsignedChild(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	bind := l.serveBIND(l.zone(checkedChild, onBIND))
	p := startCheckingParent(l, onBIND)

	p.refuses("", onKnot, "ns2.child.example. (127.0.1.2) is refusing")
	other := l.serveKnot(secondIP, l.zone("other.example.", "@ NS ns.invalid."))
	p.refuses("", onKnot, "it answers REFUSED")
	other.Stop()
	both := l.zone(checkedChild, onBIND+onKnot)
	knot := l.serveKnot(secondIP, both)
	p.refuses("", onKnot, "(127.0.0.1) disagrees with the resulting NS set: it lacks ns2.child.example.")
	bind.publish(both)
	p.accepts("", onKnot)

	p.refuses(onKnot, "", "it also lists ns2.child.example.")
	knot.Stop()
	p.refuses(onBIND, "", "no server in the NS set would answer")
	p.accepts(onKnot, "")
}

func TestSilentServersAreRemovedOneByOne(t *testing.T) {
	t.Parallel()
	const third = "child.example. 300 NS ns3.child.example.\nns3.child.example. 300 A 127.0.1.3\n"
	l := newChildLab(t)
	l.serveBIND(l.zone(checkedChild, onBIND+onKnot+third))
	l.mute(secondIP)
	l.mute("127.0.1.3")
	p := startCheckingParent(l, onBIND+onKnot+third)
	// Over UDP nsupdate sends again after three seconds, while the check still runs.
	p.nsupdate(p.key.path, swapScript(onKnot, ""))
	p.accepts(third, "")
	p.wantRecords(checkedChild, prefixed("", onBIND)...)
}

func TestLiveChecksOfDS(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	keys, next := l.newKeys(checkedChild), l.newKey(checkedChild, dnskey.ECDSAP256, dnskey.FlagsKSK)
	signed := keys.sign(l.zone(checkedChild, onBIND+onKnot))
	bind, knot := l.serveBIND(signed), l.serveKnot(secondIP, l.zone(checkedChild, onBIND+onKnot))
	p := startCheckingParent(l, onBIND+onKnot)

	p.refuses("", keys.dsLine(), "(127.0.1.2) would not validate")
	knot.publish(keys.sign(l.zone(checkedChild, onBIND+onKnot)))
	p.refuses("", keys.zsk.line("DS"), "would not validate")
	p.accepts("", keys.dsLine())

	p.refuses(keys.dsLine(), next.line("DS"), "no DNSKEY of child.example. matches")
	p.refuses("", l.newKey(checkedChild, dnskey.Ed25519, dnskey.FlagsKSK).line("DS"), "algorithm 15")
	p.accepts("", next.line("DS"))
	rolled := keys.sign(l.zone(checkedChild, onBIND+onKnot), next)
	knot.publish(rolled)
	p.refuses(keys.dsLine(), "", "(127.0.0.1) would not validate")
	bind.publish(rolled)
	p.accepts(keys.dsLine(), "")
	p.accepts(next.line("DS"), "")
}

func TestProvidersChangeByAMultiSignerMove(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	from, to := l.newKeys(checkedChild), l.newKeys(checkedChild)
	bind, knot := l.serveBIND(from.sign(l.zone(checkedChild, onBIND))), l.serveKnot(secondIP, to.sign(l.zone(checkedChild, onKnot)))
	p := startCheckingParent(l, onBIND+from.dsLine())
	share := func(servers string) {
		bind.publish(from.sign(l.zone(checkedChild, servers+to.zsk.line("DNSKEY"))))
		knot.publish(to.sign(l.zone(checkedChild, servers+from.zsk.line("DNSKEY"))))
	}

	p.refuses(onBIND, onKnot, "multi-signer move")
	p.refuses(onBIND+from.dsLine(), onKnot+to.dsLine(), "cannot be swapped in one step")
	p.refuses(onBIND+from.dsLine(), onKnot, "remove the DS set first")

	p.accepts("", to.dsLine())
	p.refuses(onBIND, onKnot, "do not both publish the other's zone-signing key")
	p.refuses("", onKnot, "signs with a key that the DNSKEY set")
	share(onBIND + onKnot)
	p.accepts("", onKnot)
	p.refuses(from.dsLine(), "", "(127.0.0.1) would not validate")
	share(onKnot)
	p.refuses(onBIND+from.dsLine(), "", "change the servers first")
	p.accepts(onBIND, "")
	p.accepts(from.dsLine(), "")
}

func TestWrittenDELEGMovesWithNS(t *testing.T) {
	t.Parallel()
	deleg := func(ip string) string {
		return fmt.Sprintf("child.example. 300 TYPE61440 \\# 8 00010004%X\n", []byte(net.ParseIP(ip).To4()))
	}
	l := newChildLab(t)
	moved := l.zone(checkedChild, onKnot)
	l.serveBIND(moved)
	l.serveKnot(secondIP, moved)
	p := startCheckingParent(l, onBIND+deleg(bindIP))
	p.refuses(onBIND, onKnot, "strand the DELEG")
	p.refuses(onBIND+deleg(bindIP), onKnot+deleg("127.0.1.9"), "the DELEG server (127.0.1.9) is refusing")
	p.accepts(onBIND+deleg(bindIP), onKnot+deleg(secondIP))
}

func TestServersAreFoundInTheParentASiblingAndTheWorld(t *testing.T) {
	t.Parallel()
	const hosts = "child.example. 300 NS hosted.example.\nchild.example. 300 NS dns.sibling.example.\nchild.example. 300 NS dns.provider.\n"
	const forged = "child.example. 300 NS dns.forged.example.\n"
	l := newChildLab(t)
	zone := l.zone(checkedChild, hosts)
	provider := func(origin string) (labZone, string) {
		keys := l.newKeys(origin)
		return keys.sign(l.zone(origin, "@ NS ns\nns A "+secondIP+"\ndns A "+secondIP)), nsCut(origin, secondIP) + keys.dsLine()
	}
	sibling, siblingCut := provider("sibling.example.")
	public, publicCut := provider("provider.")
	bogus, _ := provider("forged.example.")
	_, bogusCut := provider("forged.example.")
	l.serveBIND(zone)
	l.serveKnot(secondIP, zone, sibling, public, bogus)
	l.serveRoot(publicCut) // which proves that example. does not exist
	p := startCheckingParent(l, onBIND+"hosted A "+bindIP+"\n"+siblingCut+bogusCut)
	p.refuses(onBIND, hosts+forged, "dns.forged.example. cannot be resolved")
	p.accepts(onBIND, hosts)
}

// The child removes one of two working DS records, and the operator the other meanwhile.
func TestAnOvertakenCheckIsRedone(t *testing.T) {
	t.Parallel()
	const gated = "child.example. 300 NS ns1.child.example.\nns1.child.example. 300 A 127.0.1.9\n"
	l := newChildLab(t)
	keys := l.newKeys(checkedChild)
	second := l.newKey(checkedChild, dnskey.ECDSAP256, dnskey.FlagsKSK)
	l.serveBIND(keys.sign(l.zone(checkedChild, gated), second))
	withOne := gated + l.newKeys(checkedChild).dsLine() + keys.dsLine()
	withBoth := withOne + second.line("DS")

	// The gate passes queries on to BIND, once it may.
	type gate struct{ asked, open chan struct{} }
	var current atomic.Pointer[gate]
	serveMock(t, l.at("127.0.1.9"), func(query *dns.Msg) *dns.Msg {
		if g := current.Load(); g != nil {
			select {
			case g.asked <- struct{}{}:
			default:
			}
			<-g.open
		}
		reply, err := dns.Exchange(query, l.at(bindIP))
		if err != nil {
			return new(dns.Msg).SetRcode(query, dns.RcodeServerFailure)
		}
		return reply
	})
	p := startCheckingParent(l, withBoth)
	edit := func(records string) {
		testbed.WriteFile(t, p.dir, "db", checkedApex+records)
		testbed.Eventually(t, func() error {
			if got := p.records(checkedChild); len(got) != strings.Count(records, "\n") {
				return fmt.Errorf("the edit is not served: %v", got)
			}
			return nil
		})
	}

	// On a slow machine the first check may give up before the edit is served.
	testbed.Eventually(t, func() error {
		edit(withBoth)
		g := &gate{make(chan struct{}, 1), make(chan struct{})}
		current.Store(g)
		message, replies := p.key.sign(t, "delete "+keys.dsLine()), make(chan rawReply, 1)
		go func() {
			reply, _ := exchangeRaw("tcp", p.updates, message) // a failure shows as the wrong rcode
			replies <- reply
		}()
		select {
		case <-g.asked:
		case reply := <-replies:
			t.Fatalf("the child was not asked: %v", reply.Msg)
		}
		edit(withOne)
		close(g.open)
		reply := <-replies
		if reason := reply.reason().ExtraText; strings.Contains(reason, "is silent") {
			return fmt.Errorf("too slow: %s", reason)
		}
		reply.want(t, dns.RcodeRefused, "(127.0.1.9) would not validate")
		return nil
	})
	edit(withBoth)
	p.accepts(keys.dsLine(), "")
}

func TestASidecarFindsServersInThePrimarysZone(t *testing.T) {
	t.Parallel()
	const moved = "child.example. 300 NS ns.example."
	l, s := newChildLab(t), newSidecar(t, "BIND")
	l.serveBIND(l.zone(checkedChild, moved))
	key := s.trust(checkedChild, dnskey.Ed25519)
	s.CoreDNS = testbed.StartCoreDNS(t, s.dir, loopbackBlock("example.", testbed.Port(t), fmt.Sprintf(
		"zonecut {\nreach 127.0.0.0/8 ::1/128\n%sprimary %s {\ntsig tsig.key\n}\n}\nddnsrecv {\nlisten %s\nkeys keys\n}", l.options(), s.dns, s.updates)))

	elsewhere := key.sign(t, "clear child.example. NS", "clear child.example. DS", "add child.example. 300 NS www.example.")
	sendRaw(t, "tcp", s.updates, elsewhere).want(t, dns.RcodeRefused, "www.example. (127.0.0.80) is refusing")
	s.nsupdate(key.path, "update delete child.example. NS\nupdate delete child.example. DS\nupdate add "+moved, "-v")
	if got := s.records(checkedChild); !slices.Contains(got, moved) {
		t.Errorf("the primary has %v", got)
	}
}
