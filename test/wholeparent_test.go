package test

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

// rollingChild is on BIND, asks for a new DS by CDS, and publishes a SIG(0) key.
type rollingChild struct {
	old, next childKey
	key       signingKey
}

func serveRollingChild(l *childLab) rollingChild {
	keys := l.newKeys(checkedChild)
	c := rollingChild{keys.ksk, l.newKey(checkedChild, dnskey.ECDSAP256, dnskey.FlagsKSK), looseKey(l.t, checkedChild)}
	l.serveBIND(keys.sign(l.zone(checkedChild, onBIND+c.next.line("CDS")+publishing(checkedChild, c.key)), c.next))
	return c
}

// startRemoteParent runs ddnsrecv and childscan on one port, under live checks.
func startRemoteParent(p *parentServer, l *childLab, destination, backend string) {
	p.CoreDNS = testbed.StartCoreDNS(p.t, p.dir, loopbackBlock("example.", testbed.Port(p.t), fmt.Sprintf(
		"prometheus %s\nzonecut {\nreach 127.0.0.0/8 ::1/128\n%s%s\n}\nddnsrecv {\nlisten %[4]s\n}\nchildscan {\nlisten %[4]s\ninterval never\n}\n%s",
		p.metrics, l.options(), destination, p.updates, backend)))
}

// rollAndBootstrap has a scan replace the DS. The key is then bootstrapped under
// the new one, and its UPDATEs are checked against the child's servers.
func (c rollingChild) rollAndBootstrap(t *testing.T, p *parentServer, verdict string) {
	sendMsg(t, "udp", p.updates, notifyOf(checkedChild, dns.TypeCDS)).want(t, dns.RcodeSuccess, "")
	p.WaitLog(`CDS of child.example. \(notify\) ` + verdict)
	operatorOf(t, p.dir).says(`CDS scan at .*unchanged`, "scan", checkedChild)
	p.sendUpdate(c.key.selfSigned(t), dns.RcodeSuccess, "")
	p.WaitLog(`of child.example. is trusted`)
	p.sendUpdate(c.key.sign(t, prefixed("add ", onKnot)...), dns.RcodeRefused, "(127.0.1.2) is refusing")
	p.sendUpdate(c.key.sign(t, "add "+c.old.line("DS")), dns.RcodeSuccess, "")
}

func TestScansAndBootstrapBesideAPrimary(t *testing.T) {
	t.Parallel()
	l, s := newChildLab(t), newSidecar(t, "Knot signing")
	c := serveRollingChild(l)
	s.operate("update delete child.example.\nupdate delete ns1.child.example.\n" + swapScript("", onBIND+c.old.line("DS")))
	startRemoteParent(s.parentServer, l, "primary "+s.dns+" {\ntsig tsig.key\n}", "")
	c.rollAndBootstrap(t, s.parentServer, "applied")
	if got := testbed.Ask(t, s.dns, checkedChild, dns.TypeDS).Answer; len(got) != 2 {
		t.Errorf("the primary has the DS set %v", got)
	}
	s.operate("update add child.example. 300 NS ns.buyer.test.")
	s.wantDistrusted(c.key, rr.EDEKeyValidationFailed, "suspended")
}

func TestScansAndBootstrapBesideAWebhook(t *testing.T) {
	t.Parallel()
	l, p := newChildLab(t), newParentServer(t)
	c, hook := serveRollingChild(l), startProvisioner(t, p.dir)
	testbed.WriteFile(t, p.dir, "db", checkedApex+onBIND+c.old.line("DS"))
	startRemoteParent(p, l, "webhook "+hook.URL+"/hook {\nsecret secret\nca ca.pem\n}", "livezone db {\nreload 50ms\n}")
	c.rollAndBootstrap(t, p, "queued")
	p.awaitMetric(2, "queued_changes", `state="taken"`)
	testbed.WriteFile(t, p.dir, "db", checkedApex+onBIND+c.old.line("DS")+c.next.line("DS"))
	p.awaitMetric(0, "queued_changes")
	p.wantStored(checkedChild, 0, "refused queued applied")
}

func TestWholeParentReloadsUnderLoad(t *testing.T) {
	t.Parallel()
	l, ready := newChildLab(t), testbed.Addr(testbed.Port(t))
	c := serveRollingChild(l)
	p := newScanningParent(t, l, onBIND+c.old.line("DS"))
	key := p.trust(checkedChild, dnskey.Ed25519)
	p.childscan += "\nchild_rate 1000 1s"
	p.more = "ready " + ready + "\nddnsrecv {\nlisten " + p.updates + "\nkeys keys\nchild_rate 1000 1s\nsource_rate 1000 1s\n}"
	p.start()

	// Each UPDATE sets the TTL of NS, so the zone tells which was the last to be made.
	var updates [][]byte
	for i := range 1000 {
		updates = append(updates, key.sign(t, fmt.Sprintf("add child.example. %d NS ns1.child.example.", 1000+i)))
	}
	notify, _ := notifyOf(checkedChild, dns.TypeCDS).Pack()
	var lastTTL, accepted atomic.Int64
	var senders sync.WaitGroup
	done := make(chan struct{})
	stop := sync.OnceFunc(func() { close(done); senders.Wait() })
	defer stop()
	senders.Go(func() {
		for i, update := range updates {
			if reply, err := exchangeRaw("tcp", p.updates, notify); err != nil || reply.Rcode != dns.RcodeSuccess {
				t.Errorf("a NOTIFY got %v, %v", reply.Msg, err)
			}
			if reply, err := exchangeRaw("tcp", p.updates, update); err != nil {
				t.Errorf("an UPDATE got no reply: %v", err)
			} else if reply.Rcode == dns.RcodeSuccess {
				lastTTL.Store(int64(1000 + i))
				accepted.Add(1)
			}
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})
	// The last reload fails once its plugins have started: its port is taken.
	holder, err := net.Listen("tcp", testbed.Addr(testbed.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	_, taken, _ := net.SplitHostPort(holder.Addr().String())
	for _, more := range []string{"", "\n", "\nother.:" + taken + " {\nbind 127.0.0.1\nwhoami\n}"} {
		if err := p.Reload(p.corefile() + more); (err != nil) != strings.Contains(more, "other") {
			t.Fatalf("the reload with %q gave %v", more, err)
		}
		before := accepted.Load()
		testbed.Eventually(t, func() error {
			if accepted.Load() < before+3 {
				return fmt.Errorf("no UPDATE is accepted after the reload with %q", more)
			}
			return nil
		})
	}
	stop()
	if status, body := testbed.Get(t, ready, "/ready"); status != http.StatusOK {
		t.Errorf("not ready after a failed reload: %s", body)
	}
	p.notify(checkedChild, dns.TypeCDS, "applied")
	p.wantPublished(checkedChild, dsOfKeys(c.next), "DS")
	if want, got := fmt.Sprintf("child.example. %d NS ns1.child.example.", lastTTL.Load()), p.records(checkedChild); !slices.Contains(got, want) {
		t.Errorf("the zone lacks %q: %v", want, got)
	}
}

func TestReadyAfterAFailedReloadThatAddsPlugins(t *testing.T) {
	t.Parallel()
	p, ready, port := newParentServer(t), testbed.Addr(testbed.Port(t)), testbed.Port(t)
	base := "ready " + ready + "\nzonecut {\nreach 127.0.0.0/8 ::1/128\n" + newChildLab(t).options() + "}\nlivezone db\n"
	p.CoreDNS = testbed.StartCoreDNS(t, p.dir, loopbackBlock("example.", port, base))
	holder, err := net.Listen("tcp", p.updates)
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	if p.Reload(loopbackBlock("example.", port, base+"ddnsrecv {\nlisten "+p.updates+"\n}\nchildscan {\ninterval 1h\n}")) == nil {
		t.Fatal("the reload did not fail")
	}
	if status, body := testbed.Get(t, ready, "/ready"); status != http.StatusOK {
		t.Errorf("not ready: %s", body)
	}
}
