package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	pageToken = "0123456789abcdef-page"
	// hostileChild would be markup in a page, a command in a shell, and reverse the text after it.
	hostileChild = "<img/src=x/onerror=alert\\(1\\)>`id`\\'\\226\\128\\174.example."
	hostileText  = `<script>document.title='owned'</script>`
)

// troubled is a server with something for each part of the status page and
// of the alert rules, and an agent in the middle of a process.
type troubled struct {
	*parentServer
	admin      string
	hostileKey signingKey
	agent      *provider
	agentAdmin string
}

func startTroubled(t *testing.T) *troubled {
	s := &troubled{parentServer: newParentServer(t), admin: testbed.Addr(testbed.Port(t)), agentAdmin: testbed.Addr(testbed.Port(t))}
	a, b := &provider{name: "a", api: true}, &provider{name: "b", api: true}
	g := newGroup(t, a, b)
	g.timing = "heartbeat 2s\npropagation 1h\npoll 300ms\nrecheck 5s" // so the process stops at its first wait for caches
	g.start(a.hsync("ON"), b.hsync("ON"))
	s.agent = a
	testbed.WriteFile(t, a.dir, "token", pageToken)
	if err := a.Reload(strings.Replace(a.corefile(), "state signer", "state signer\nadmin "+s.agentAdmin+" token", 1)); err != nil {
		t.Fatal(err)
	}

	testbed.WriteFile(t, s.dir, "token", pageToken)
	testbed.WriteFile(t, s.dir, "secret", hookSecret)
	testbed.WriteFile(t, s.dir, "hints", ". NS ns.\nns. A 127.0.0.1")
	testbed.WriteFile(t, s.dir, "db", parentsZone+hostileChild+" NS ns.elsewhere.test.\n")
	for _, name := range []string{"registry", "shop", "broken"} {
		testbed.WriteFile(t, s.dir, "db."+name, parentsZone)
	}
	child, customer := s.trust("child.example.", dnskey.Ed25519), s.trust("child.registry.test.", dnskey.Ed25519)
	port, nobody, registry := testbed.Port(t), testbed.Port(t), testbed.Addr(testbed.Port(t))
	s.dns = testbed.Addr(port)
	block := func(origin, settings, lines string) string {
		return loopbackBlock(origin, port, fmt.Sprintf("prometheus %s\nzonecut {\nreach 127.0.0.0/8 ::1/128\nroot_hints hints\nnameserver_port %d\n%s\n}\n%s",
			s.metrics, nobody, settings, lines)) + "\n"
	}
	const quickSigner = "notify none\nsign {\npropagation 0s\ndnskey_ttl 1s\n}"
	testbed.WriteFile(t, s.dir, "db.rolling", strings.ReplaceAll(strings.ReplaceAll(parentsZone, "300", "1"), "both ", ";"))
	s.CoreDNS = testbed.StartCoreDNS(t, s.dir,
		block("example.", "checks local\nhold\nadmin "+s.admin+" token", "deleg\nddnsrecv {\nlisten "+s.updates+"\nkeys keys\n}\nlivezone db {\nnotify none\nsign\n}")+
			block("registry.test.", fmt.Sprintf("checks local\nwebhook http://127.0.0.1:%d/hook {\nsecret secret\n}", nobody),
				"deleg\nddnsrecv {\nlisten "+registry+"\nkeys keys\n}\nlivezone db.registry")+
			block("rolling.test.", "", "livezone db.rolling {\n"+quickSigner+"\n}")+
			block("shop.test.", "", "deleg\nparentsync\nlivezone db.shop")+
			block("broken.test.", "", "deleg\ndsync {\nendpoint CDS SCANNER 0 .\n}\nlivezone db.broken {\nreload 50ms\n}")+
			block("copy.test.", "", fmt.Sprintf("livezone - {\nprimary 127.0.0.1:%d\n}", nobody)))

	op := operatorOf(t, s.dir)
	op.says("", "signer", "roll", "rolling.test", "ksk")
	testbed.WriteFile(t, s.dir, "db.broken", parentsZone+"www "+hostileText+"\u202e 1\n")
	s.sendUpdate(child.sign(t, setDS(2)...), dns.RcodeRefused, "approv")
	s.sendUpdate(child.sign(t, `add child.example. 300 NS <script>alert\(1\)</script>\027[2J\010.test.`), dns.RcodeRefused, "host name")
	s.hostileKey = looseKey(t, hostileChild)
	sendRaw(t, "tcp", s.updates, s.hostileKey.selfSigned(t))
	update := updateOf(t, "add child.registry.test. 300 NS ns.elsewhere.test.")
	update.Question[0].Name = "registry.test."
	sendRaw(t, "tcp", registry, customer.signFor(t, update, -testbed.Patience, testbed.Patience)).want(t, dns.RcodeSuccess, "")

	s.awaitPage(s.admin, "/", "The zone file is not taken", "The webhook has not taken", "ds-seen", "cannot be seen")
	g.await(func() error { return pageLacks(t, s.agentAdmin, "/", `aria-current="step">add NS`, "caches") })
	return s
}

func (s *troubled) awaitPage(addr, path string, texts ...string) {
	s.t.Helper()
	testbed.Eventually(s.t, func() error { return pageLacks(s.t, addr, path, texts...) })
}

func pageLacks(t testing.TB, addr, path string, texts ...string) error {
	_, body := asBrowser(t, http.MethodGet, addr, path, pageToken)
	return lacking(body, texts...)
}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	s := startTroubled(t)
	t.Run("access", s.testPageAccess)
	t.Run("search", s.testPageSearch)
	t.Run("Chromium", s.testPageInChromium)
	t.Run("alerts", s.testAlertRules)
	t.Run("completion", s.testCompletion)
	s.settleByPage()
}

func TestFleetMonitoring(t *testing.T) {
	t.Parallel()
	f := newFleetLab(t, 1, 2, fleetZone)
	f.settings = "hold"
	child := f.trust("child.example.")
	leader, followers := f.start().roles()
	follower, admin := followers[0], testbed.Addr(testbed.Port(t))
	testbed.WriteFile(t, follower.dir, "token", pageToken)
	if err := follower.Reload(strings.Replace(follower.corefile(), "hold", "hold\nadmin "+admin+" token", 1)); err != nil {
		t.Fatal(err)
	}
	wantExported(t, alertRules(t)[fleetAlerts], leader.metrics, follower.metrics)

	testbed.Eventually(t, func() error { return pageLacks(t, admin, "/", "the fleet's leader") })
	sendRaw(t, "tcp", follower.updates, child.sign(t, setDS(2)...)).want(t, dns.RcodeRefused, "approv")
	testbed.Eventually(t, func() error { return pageLacks(t, admin, "/", "the fleet's leader", "zonecut changes approve") })
	follower.link.Cut()
	testbed.Eventually(t, func() error { return pageLacks(t, admin, "/", "No leader answers", "zonecut changes approve") })
}
