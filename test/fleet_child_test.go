package test

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

func TestFleetSignsAsASecondary(t *testing.T) {
	t.Parallel()
	primary, f := newXfrNode(t), newFleetLab(t, 1, 2, "")
	primary.write(xfrZone(1, slowTimers, "v TXT 0\nchild NS ns.elsewhere.test."))
	primary.start("db", "notify none")
	table := func(port int) { f.deliver("table", fmt.Sprintf("child CDS NOTIFY %d ns.example.\n", port)) }
	table(1)
	f.corefile = func(r *replica) string {
		return r.block("example.", "", "dsync {\nendpoint CDS NOTIFY 5359 ns.example.\ntable table\nreload 50ms\n}\n"+
			"tsig {\nsecret xfr. "+xfrSecret+"\n}\n"+
			signedLivezone("-", "notify none\nprimary "+primary.addr+" key xfr."))
	}
	change := func(serial uint32, timers string, follower *replica) {
		t.Helper()
		text := fmt.Sprint(serial)
		primary.write(xfrZone(serial, timers, "v TXT "+text+"\nchild NS ns.elsewhere.test."))
		awaitTXT(t, primary.addr, text)
		testbed.Eventually(t, func() error {
			client := dns.Client{Net: "tcp", Timeout: testbed.Patience, TsigSecret: map[string]string{"xfr.": xfrSecret}}
			reply, _, err := client.Exchange(new(dns.Msg).SetNotify("example.").SetTsig("xfr.", dns.HmacSHA256, 300, time.Now().Unix()), follower.dns)
			if err == nil && reply.Rcode != dns.RcodeSuccess {
				err = fmt.Errorf("the NOTIFY gets %s", reply)
			}
			return err
		})
		awaitTXT(t, follower.dns, text)
	}
	announced := func(port int) {
		t.Helper()
		for _, r := range f.replicas {
			testbed.Eventually(t, func() error {
				if got := fmt.Sprint(testbed.Ask(t, r.dns, "child._dsync.example.", rr.TypeDSYNC).Answer); !strings.Contains(got, fmt.Sprintf(" %d ns.example.", port)) {
					return fmt.Errorf("replica %s announces %s", r.name, got)
				}
				return nil
			})
		}
	}
	_, follower := f.start().pair()
	change(2, slowTimers, follower)
	sendMsg(t, "tcp", follower.dns, new(dns.Msg).SetNotify("example.")).want(t, dns.RcodeRefused, "")
	table(2)
	announced(2)
	follower.WaitLog("loaded .*table")
	before := f.converge()

	leader, follower := f.swap()
	if after := f.converge(); after != before {
		t.Errorf("the new leader turned\n%s\ninto\n%s", before.text, after.text)
	}
	for _, name := range []string{"livezone_signatures_expire_timestamp_seconds", "livezone_primary_up"} {
		if follower.metric(name) != 0 {
			t.Errorf("the last leader still reports %s", name)
		}
		testbed.Eventually(t, func() error {
			if leader.metric(name) == 0 {
				return errors.New("the leader does not report " + name)
			}
			return nil
		})
	}
	table(3)
	announced(3)
	change(3, "1 1 3", follower)
	if whole := leader.metric("livezone_transfers_in_total", `type="axfr"`); whole != 0 {
		t.Errorf("the new leader took the whole zone %v times", whole)
	}

	primary.Stop()
	for _, r := range f.replicas {
		r.awaitRcode("example.", dns.RcodeServerFailure)
	}
	primary.write(xfrZone(4, slowTimers, "v TXT back"))
	primary.Restart()
	awaitTXT(t, follower.dns, "back")
	f.converge()
	follower.verify()
}

func TestFleetRollsItsKSKWithItsParent(t *testing.T) {
	t.Parallel()
	family, f := newFamily(t), newFleetLab(t, 1, 2, "")
	ksk, sign := family.csk(kid)
	family.startParent(kidCut+briefDS(ksk), family.takesUpdates(familyParentIP, "bootstrap at-apex"))
	family.writeChild(kidOneServer)
	for i, r := range f.replicas {
		r.ip, r.port = fmt.Sprint("127.0.1.", i+1), family.port
		r.dns = family.at(r.ip)
	}
	f.corefile = func(r *replica) string {
		return r.block(kid, fmt.Sprintf("nameserver_port %d\nroot_hints %[2]s/hints\ntrust_anchor %[2]s/anchor", family.port, family.dir),
			syncs("")+"livezone "+family.downDir+"/db."+kid+" {\nreload 50ms\n"+sign+"}")
	}
	_, follower := f.launch().pair()
	zones := family.downDir
	family.downDir = follower.dir // whom the family's commands ask
	key := family.awaitTrust()
	follower.operator().says("", "signer", "roll", kid, "ksk")

	f.swap()
	testbed.Eventually(t, func() error {
		keys := summary(testbed.Ask(t, follower.dns, kid, dns.TypeDNSKEY, testbed.TCP).Answer, dnskey.FlagsKSK)
		if held := family.holds(dns.TypeDS); held != keys || strings.Contains(keys, " ") || keys == tagOf(ksk) {
			return fmt.Errorf("the child has the keys %q, and the parent the DS of %q", keys, held)
		}
		return nil
	})
	family.want(0, "secure", family.alone("resolve", kid, "SOA")...)

	// The first leads again, and must not take the other's change for a stranger's.
	f.swap()
	family.write(zones, kid, kidTwoServers)
	family.awaitHeld(dns.TypeNS, twoHosts)
	if now := family.awaitTrust(); now.Fingerprint != key.Fingerprint {
		t.Errorf("the SIG(0) key was %+v, and is %+v", key, now)
	}
}

// Peers, the owner and the provider's own parts know only the addresses of one
// replica. The other leads until it is killed, so all that they send passes a follower.
func TestFleetAsAProvider(t *testing.T) {
	t.Parallel()
	for _, transport := range []peering.Transport{peering.DNS, peering.API} {
		t.Run(string(transport), func(t *testing.T) {
			t.Parallel()
			etcd, hiddenDir := testbed.StartEtcd(t, 1), t.TempDir()
			a, b := &provider{name: "a", api: true}, &provider{name: "b"}
			g := newGroup(t, a, b)
			if b.agent = "address " + b.ip(partDNS) + "\n"; transport == peering.API {
				b.agent += fmt.Sprintf("api %s:%d\n", b.ip(partDNS), testbed.Port(t))
			}
			var hidden *testbed.CoreDNS
			hiddenMetrics := testbed.Addr(testbed.Port(t))
			b.launch = func(corefile string) *testbed.CoreDNS {
				corefile = regexp.MustCompile(`state (\w+)`).ReplaceAllString(corefile, "$0\netcd "+etcd.Endpoints()[0]+" {\nprefix /zonecut/$1\nlease 3s\n}")
				elsewhere := regexp.MustCompile(`((?:bind|listen|api) 127\.0\.\d)\.2\b`).ReplaceAllString(corefile, "${1}.9")
				hidden = testbed.StartCoreDNS(t, hiddenDir, strings.NewReplacer(b.metrics, hiddenMetrics,
					"identity.zone", b.dir+"/identity.zone", "agent.key", b.dir+"/agent.key").Replace(elsewhere))
				testbed.Eventually(t, func() error {
					if testbed.Metric(t, hiddenMetrics, "coredns_zonecut_fleet_leader") != 2 {
						return errors.New("it does not lead for both state folders")
					}
					return nil
				})
				return testbed.StartCoreDNS(t, b.dir, corefile)
			}
			g.start(a.hsync("ON")).awaitSettled(a)
			stop := g.validate()

			g.publish(a.hsync("ON"), b.hsync("ON"))
			g.await(func() error {
				if own, other := a.keyTags(dnskey.FlagsZSK), b.keyTags(dnskey.FlagsZSK); own != other || !strings.Contains(own, " ") {
					return fmt.Errorf("the ZSKs are %q and %q", own, other)
				}
				return nil
			})
			if testbed.Metric(t, hiddenMetrics, "coredns_hsync_peer_requests_total", `direction="in"`, fmt.Sprintf("transport=%q", transport)) == 0 {
				t.Error("no peer's message has reached the leader")
			}
			if g.settled(a, b) == nil {
				t.Error("the process has ended already")
			}
			hidden.Kill()
			g.awaitSettled(a, b)
			b.awaitAgreement(peering.Agreement{Transport: transport, Model: peering.PeerToPeer})
			b.wantContribution()
			stop()
		})
	}
}
