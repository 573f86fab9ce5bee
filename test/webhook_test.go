package test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

const hookSecret = "0123456789abcdef0123456789abcdef"

// provisioner is a provisioning system, written from the manual alone.
type provisioner struct {
	*httptest.Server
	mu sync.Mutex
	// redirected is the child whose changes are sent elsewhere.
	redirected string
	bodies     map[string]string
	taken      []string
}

func startProvisioner(t *testing.T, dir string) *provisioner {
	p := &provisioner{bodies: map[string]string{}}
	p.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		var event struct {
			ID, Child string
			Changes   []struct {
				Name, Type        string
				Records, Previous []string
			}
		}
		mac := hmac.New(sha256.New, []byte(hookSecret))
		mac.Write(append([]byte(r.Header.Get("Zonecut-Timestamp")+"."), body...))
		sent, _ := strconv.ParseInt(r.Header.Get("Zonecut-Timestamp"), 10, 64)
		if json.Unmarshal(body, &event) != nil || r.URL.Path != "/hook" || event.ID != r.Header.Get("Idempotency-Key") ||
			r.Header.Get("Zonecut-Signature") != fmt.Sprintf("sha256=%x", mac.Sum(nil)) || time.Since(time.Unix(sent, 0)) > 5*time.Minute {
			t.Errorf("a bad request to %s: %v\n%s", r.URL, r.Header, body)
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		if earlier, again := p.bodies[event.ID]; again && earlier != string(body) {
			t.Errorf("one key has two bodies:\n%s\n%s", earlier, body)
		}
		if p.bodies[event.ID] = string(body); event.Child == p.redirected {
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			return
		}
		if line := strings.ReplaceAll(fmt.Sprint(event.Changes), " 13 2 "+someDigest, ""); !slices.Contains(p.taken, line) {
			p.taken = append(p.taken, line)
		}
	}))
	t.Cleanup(p.Close)
	testbed.WriteFile(t, dir, "secret", hookSecret+"\n")
	testbed.WriteFile(t, dir, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.Certificate().Raw})))
	return p
}

func (p *provisioner) redirect(child string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.redirected = child
}

func (p *provisioner) await(t *testing.T, want ...string) {
	t.Helper()
	testbed.Eventually(t, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if !slices.Equal(p.taken, want) {
			return fmt.Errorf("the webhook took %q, want %q", p.taken, want)
		}
		return nil
	})
}

func TestWebhook(t *testing.T) {
	t.Parallel()
	for _, backend := range []string{"livezone", "file"} {
		t.Run(backend, func(t *testing.T) {
			t.Parallel()
			p := newParentServer(t)
			hook := startProvisioner(t, p.dir)
			child, sibling := p.trust("child.example.", dnskey.Ed25519), p.trust("sibling.example.", dnskey.Ed25519)
			p.settings = "webhook " + hook.URL + "/hook {\nsecret secret\nca ca.pem\nretry 20ms 100ms\nmax_queued 10 3\n}"
			corefile := func() string { return strings.Replace(p.corefile(), "livezone db", backend+" db", 1) }
			p.CoreDNS = testbed.StartCoreDNS(t, p.dir, corefile())

			// Each change builds on the last, though the zone shows none.
			hook.redirect("child.example.")
			p.nsupdate(child.path, "update add child.example. 300 DS 2 13 2 "+someDigest)
			p.nsupdate(child.path, "update add child.example. 300 DS 2 13 2 "+someDigest+"\nprereq yxrrset child.example. NS")
			p.nsupdate(child.path, "update delete child.example. DS 1 13 2 "+someDigest)
			p.nsupdate(child.path, "update delete child.example. NS ns1.child.example.")
			sendRaw(t, "tcp", p.updates, child.sign(t, setDS(9)...)).want(t, dns.RcodeServerFailure, "option max_queued")
			p.nsupdate(sibling.path, "update add sibling.example. 300 NS ns.elsewhere.test.")
			taken := []string{"[{sibling.example. NS [ns.elsewhere.test. ns2.child.example.] [ns2.child.example.]}]"}
			hook.await(t, taken...)
			p.awaitMetric(1, "queued_changes", `state="taken"`)
			p.wantDSTag(1)

			p.Kill()
			p.Restart()
			if err := p.Reload(corefile() + "\n"); err != nil {
				t.Fatal(err)
			}
			if err := p.Reload(strings.Replace(p.corefile(), p.settings, "", 1)); err == nil || !strings.Contains(err.Error(), "still on its way") {
				t.Errorf("a reload that strands the queue gave %v", err)
			}
			testbed.WriteFile(t, p.dir, "Corefile", corefile())
			p.Restart()
			p.awaitMetric(3, "queued_changes", `state="waiting"`)
			hook.redirect("")
			taken = append(taken, "[{child.example. DS [1 2] [1]}]", "[{child.example. DS [2] [1 2]}]",
				"[{child.example. NS [ns2.child.example.] [ns1.child.example. ns2.child.example.]} {ns1.child.example. A [] [127.0.1.1]}]")
			hook.await(t, taken...)
			p.awaitMetric(4, "queued_changes", `state="taken"`)

			// The system publishes the child's changes, with its own TTL and spare
			// glue, and gives the sibling to someone else while its next change waits.
			hook.redirect("sibling.example.")
			p.nsupdate(sibling.path, "update delete sibling.example. NS ns2.child.example.")
			testbed.WriteFile(t, p.dir, "db", strings.NewReplacer("hostmaster 1", "hostmaster 9", "$TTL 300", "$TTL 900", "DS    1", "DS 2",
				"child      NS    ns1.child\n", "", "sibling    NS    ns2.child", "sibling NS ns.buyer.test.").Replace(parentsZone))
			p.awaitMetric(0, "queued_changes")
			hook.await(t, taken...)
			p.wantStored("child.example.", 0, "queued unchanged queued queued refused applied applied applied")
			p.Restart()
			p.wantStored("sibling.example.", 1, "queued queued dropped dropped")
		})
	}
}

func TestWebhookBesideASecondary(t *testing.T) {
	t.Parallel()
	p, registry, port := newParentServer(t), t.TempDir(), testbed.Port(t)
	hook, child := startProvisioner(t, p.dir), p.trust("child.example.", dnskey.Ed25519)
	publish := func(replacements ...string) {
		testbed.WriteFile(t, registry, "db", strings.NewReplacer(replacements...).Replace(parentsZone))
	}
	publish()
	testbed.StartCoreDNS(t, registry, loopbackBlock("example.", port, "livezone db {;reload 50ms;};transfer {;to * "+p.dns+";}"))
	p.settings = "webhook " + hook.URL + "/hook {\nsecret secret\nca ca.pem\n}"
	p.CoreDNS = testbed.StartCoreDNS(t, p.dir, strings.NewReplacer(
		"livezone db {\n\t\treload 50ms", "livezone - {\nprimary "+testbed.Addr(port),
		"dsync {\n\t\ttarget updater.example. 127.0.0.1\n\t}", "").Replace(p.corefile()))
	testbed.Eventually(t, func() error {
		reply, err := testbed.TryAsk(p.dns, "example.", dns.TypeSOA)
		if err == nil && len(reply.Answer) == 0 {
			err = fmt.Errorf("the secondary answers %v", reply)
		}
		return err
	})
	p.awaitMetric(0, "zone_unreadable")

	p.nsupdate(child.path, "update add child.example. 300 NS ns.new.test.")
	p.awaitMetric(1, "queued_changes", `state="taken"`)
	publish("www ", "child NS ns.new.test.\nwww ")
	p.awaitMetric(0, "queued_changes")
	p.nsupdate(child.path, "update delete child.example. DS")

	publish("www ", "child NS ns.buyer.test.\nwww ")
	p.awaitMetric(0, "queued_changes")
	sendRaw(t, "tcp", p.updates, child.sign(t, setDS(2)...)).want(t, dns.RcodeRefused, "suspended")
}

func TestHoldAndDryRun(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.Ed25519)
	p.settings = "dry_run"
	p.start()
	sendRaw(t, "udp", p.updates, child.sign(t, setDS(2)...)).want(t, dns.RcodeRefused, "dry run")
	sendRaw(t, "udp", p.updates, child.sign(t, "clear child.example. NS")).want(t, dns.RcodeRefused, "without a name server")

	p.settings = "hold\nmax_held 10 2"
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	first := sendRaw(t, "udp", p.updates, child.sign(t, setDS(3)...))
	first.want(t, dns.RcodeRefused, "held as change")
	p.Kill()
	p.Restart()
	sendRaw(t, "udp", p.updates, child.sign(t, append(setDS(8), setDS(3)...)...)).want(t, dns.RcodeRefused, first.reason().ExtraText)
	p.awaitMetric(1, "held_changes")
	sendRaw(t, "udp", p.updates, child.sign(t, setDS(4)...)).want(t, dns.RcodeRefused, "held as change")
	sendRaw(t, "udp", p.updates, child.sign(t, setDS(5)...)).want(t, dns.RcodeRefused, "may have no more")
	p.wantDSTag(1)
	p.wantStored("child.example.", 0, "dry-run refused held held held refused")
}

func TestChangeOptionsThatCannotWork(t *testing.T) {
	t.Parallel()
	const hook, primary = "webhook http://127.0.0.1:1/ {\nsecret secret\n}\n", "primary 127.0.0.1:1 {\ntsig key\n}\n"
	for options, want := range map[string]string{
		"hold\ndry_run":                   "either hold or dry_run",
		hook + primary:                    "either to a primary or to a webhook",
		hook:                              "does not serve example.",
		"primary 127.0.0.1:1":             "`tsig FILE` is needed",
		"webhook http://127.0.0.1:1/":     "`secret FILE` is needed",
		"webhook http://a:b@127.0.0.1:1/": "must not hold a user",
		"primary 127.0.0.1:1 {\ntsig key other.\n}": "0 keys that fit",
	} {
		dir := t.TempDir()
		testbed.WriteFile(t, dir, "secret", hookSecret)
		testbed.WriteFile(t, dir, "key", sidecarKey)
		lines := fmt.Sprintf("zonecut {\n%s\n}\nddnsrecv {\nlisten %s\n}", options, testbed.Addr(testbed.Port(t)))
		if out := testbed.FailToStart(t, dir, loopbackBlock("example.", testbed.Port(t), lines)); !strings.Contains(out, want) {
			t.Errorf("%q gave %s, want %q", options, out, want)
		}
	}
}
