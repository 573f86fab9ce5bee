package test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

func (r *replica) awaitDS(keys ...childKey) {
	r.lab.t.Helper()
	testbed.Eventually(r.lab.t, func() error {
		if got := (&scanningParent{parentServer: r.asParent()}).published(checkedChild, "DS"); !strings.EqualFold(got, dsOfKeys(keys...)) {
			return fmt.Errorf("replica %s has the DS %q", r.name, got)
		}
		return nil
	})
}

func TestFleetScansAtOneReplica(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	keys, next := l.newKeys(checkedChild), l.newKey(checkedChild, dnskey.ECDSAP256, dnskey.FlagsKSK)
	asking := func(wanted ...childKey) labZone {
		text := onKnot
		for _, key := range wanted {
			text += key.line("CDS") + key.line("CDNSKEY")
		}
		return keys.sign(l.zone(checkedChild, text), next)
	}
	knot, interval := l.serveKnot(secondIP, asking()), "never"
	f := newFleetLab(t, 1, 2, checkedApex+onKnot+keys.dsLine())
	f.corefile = func(r *replica) string {
		return r.block("example.", l.options(), fmt.Sprintf("childscan {\nlisten %s\ntypes CDS\ninterval %s\nnotified_interval 1s\n}\n", r.updates, interval)+
			signedLivezone("db", ""))
	}
	_, follower := f.start().pair()
	knot.publish(asking(keys.ksk, next))
	follower.acknowledges(follower.updates, notifyOf(checkedChild, dns.TypeCDS))
	follower.awaitDS(keys.ksk, next)
	sendMsg(t, "udp", follower.updates, notifyOf("nobody.example.", dns.TypeCDS)).want(t, dns.RcodeRefused, "not delegated")
	const scans = "childscan_scans_total"
	if got := follower.metric(scans); got != 0 {
		t.Errorf("the follower made %v scans", got)
	}

	interval = "1s"
	for _, r := range f.replicas {
		succeed(t, r.Reload(r.corefile()))
	}
	leader, follower := f.swap()
	before := follower.metric(scans)
	knot.publish(asking(next))
	follower.awaitDS(next)
	if ended, begun := follower.metric(scans), leader.metric(scans); before == 0 || ended != before || begun == 0 {
		t.Errorf("the last leader went from %v scans to %v, and the next made %v", before, ended, begun)
	}
	follower.verify()
}

func TestFleetBootstrapsKeysThroughAFollower(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	zoneKeys, key, registrar := l.newKeys(checkedChild), looseKey(t, checkedChild), looseKey(t, "registrar.test.")
	l.serveKnot(secondIP, zoneKeys.sign(l.zone(checkedChild, onKnot+publishing(checkedChild, key))))
	f := newFleetLab(t, 1, 2, checkedApex+onKnot+"other NS ns.elsewhere.test.\n")
	f.corefile = func(r *replica) string {
		return r.block("example.", l.options(), fleetDSYNC+signedLivezone("db", "")+
			r.ddnsrecv("bootstrap unsigned\nunsigned_wait 2s\nunsigned_looks 3\nregistrar "+registrar.path+".key child"))
	}
	_, follower := f.start().pair()
	addDS := "add " + zoneKeys.dsLine()
	follower.asParent().awaitKeyState(key, rr.KeyStateUnknown, "")
	early := key.sign(t, addDS)
	sendRaw(t, "tcp", follower.updates, early).want(t, dns.RcodeBadKey, "not known")
	follower.send(key, dns.RcodeSuccess, "", "add "+key.keyRecord())

	// The next leader finishes the watch.
	_, follower = f.swap()
	follower.asParent().awaitKeyState(key, rr.KeyStateTrusted, "")
	follower.send(key, dns.RcodeRefused, "DS", setDS(7)...) // by the live checks
	follower.send(key, dns.RcodeSuccess, "", addDS)
	follower.awaitDS(zoneKeys.ksk)

	follower.send(registrar, dns.RcodeRefused, "not authorised for other.example.", "add other.example. 300 NS ns.new.test.")
	follower.send(registrar, dns.RcodeSuccess, "", "clear "+checkedChild+" DS")
	follower.operator().says("a registrar", "audit", checkedChild, "--json")
	for _, r := range f.replicas {
		sendRaw(t, "tcp", r.updates, early).want(t, dns.RcodeBadKey, "not known")
	}
	follower.awaitDS()
}

func TestAMessageThatOnlyAFollowerRefusedUndoesNothing(t *testing.T) {
	t.Parallel()
	f, key := newFleetLab(t, 1, 2, fleetZone), looseKey(t, "child.example.")
	leader, follower := f.start().pair()
	early := key.sign(t, setDS(7)...)
	follower.link.Cut()
	testbed.Eventually(t, func() error {
		if jsonOf[admin.Fleet](follower.operator(), "fleet").Trouble == "" {
			return errors.New("the follower has not noticed that it is cut off")
		}
		return nil
	})
	sendRaw(t, "tcp", follower.updates, early).want(t, dns.RcodeBadKey, "not known")
	follower.link.Restore()
	leader.operator().says("", "keys", "add", key.path+".key")
	follower.asParent().awaitKeyState(key, rr.KeyStateTrusted, "")
	follower.send(key, dns.RcodeSuccess, "", setDS(8)...)
	sendRaw(t, "tcp", leader.updates, early).want(t, dns.RcodeBadKey, "not known")
}

func TestFleetHandsOnTheWebhooksQueue(t *testing.T) {
	t.Parallel()
	f, files := newFleetLab(t, 1, 2, parentsZone), t.TempDir()
	hook, child := startProvisioner(t, files), f.trust("child.example.")
	settings := fmt.Sprintf("webhook %s/hook {\nsecret %[2]s/secret\nca %[2]s/ca.pem\nretry 20ms 100ms\n}", hook.URL, files)
	f.corefile = func(r *replica) string {
		return r.block("example.", "checks local\n"+settings, r.ddnsrecv("")+"file db {\nreload 50ms\n}")
	}
	hook.redirect("child.example.")
	_, follower := f.launch().pair()
	follower.send(child, dns.RcodeSuccess, "", setDS(2)...)
	_, follower = f.swap()
	follower.send(child, dns.RcodeSuccess, "", setDS(3)...)
	stranding := follower.block("example.", "checks local", follower.ddnsrecv("")+"livezone db")
	if err := follower.Reload(stranding); err == nil || !strings.Contains(err.Error(), "still on its way") {
		t.Errorf("a follower's reload that would strand the queue gave %v", err)
	}

	// The first leads again, and has missed a change.
	leader, follower := f.swap()
	follower.send(child, dns.RcodeSuccess, "", "delete child.example. 0 NS ns1.child.example.")
	hook.redirect("")
	taken := []string{"[{child.example. DS [2] [1]}]", "[{child.example. DS [3] [2]}]",
		"[{child.example. NS [ns2.child.example.] [ns1.child.example. ns2.child.example.]} {ns1.child.example. A [] [127.0.1.1]}]"}
	hook.await(t, taken...)
	published := strings.NewReplacer("hostmaster 1", "hostmaster 9", "DS    1", "DS 3", "child      NS    ns1.child\n", "", "ns1.child ", ";").Replace(parentsZone)
	testbed.WriteFile(t, leader.dir, "db", published)
	leader.asParent().awaitMetric(0, "queued_changes")

	// To a leader whose file is behind, the child's own change would look like a move.
	leader, follower = f.swap()
	leader.WaitLog("this replica has serial 1, and the fleet has seen 9")
	sendRaw(t, "tcp", follower.updates, child.sign(t, setDS(8)...)).want(t, dns.RcodeServerFailure, "")
	testbed.WriteFile(t, leader.dir, "db", published)
	follower.send(child, dns.RcodeSuccess, "", setDS(4)...)
	hook.await(t, append(taken, "[{child.example. DS [4] [3]}]")...)
}

func TestFleetAsASidecar(t *testing.T) {
	t.Parallel()
	s, f := newSidecar(t, "Knot signing"), newFleetLab(t, 1, 2, "")
	child := f.trust("child.example.")
	f.corefile = func(r *replica) string {
		return r.block("example.", fmt.Sprintf("checks local\nprimary %s {\ntsig %s/tsig.key\n}", s.relay.addr, s.dir), r.ddnsrecv(""))
	}
	wantTag := func(want int) {
		t.Helper()
		if tag, err := servedTag(s.dns, "child.example."); tag != want {
			t.Errorf("the primary has DS %d (%v), want %d", tag, err, want)
		}
	}
	first, second := f.launch().pair()
	second.send(child, dns.RcodeSuccess, "", setDS(2)...)
	wantTag(2)

	// The primary makes a change, and the leader can no longer record that.
	s.relay.next(func(pass func() []byte) []byte { first.link.Cut(); return pass() })
	doubtful := child.sign(t, setDS(3)...)
	sendRaw(t, "tcp", second.updates, doubtful)
	f.replace(first)
	testbed.Eventually(t, func() error {
		for _, entry := range jsonOf[[]audit.Entry](first.operator(), "audit", "child.example.") {
			if entry.Verdict == audit.Applied && strings.Contains(fmt.Sprint(entry.After), " DS 3 ") {
				return nil
			}
		}
		time.Sleep(100 * time.Millisecond) // each look is a process
		return errors.New("the next leader has not found the change at the primary")
	})
	first.send(child, dns.RcodeSuccess, "", setDS(4)...)
	sendRaw(t, "tcp", first.updates, doubtful)
	wantTag(4)

	// The first leads again, and must not take the child's changes meanwhile for another's.
	first.send(child, dns.RcodeSuccess, "", "delete child.example. 0 NS ns1.child.example.")
	f.replace(second)
	second.send(child, dns.RcodeSuccess, "", setDS(5)...)
	wantTag(5)
	s.operate("update add child.example. 300 NS ns.buyer.test.")
	second.send(child, dns.RcodeRefused, "suspended", setDS(5)...)
}
