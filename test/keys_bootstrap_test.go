package test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

func startBootstrapParent(l *childLab, records, options, announced string) *parentServer {
	l.t.Helper()
	p := newParentServer(l.t)
	p.settings, p.ddnsrecv = l.options(), "source_rate 10000 1s\n"+options
	testbed.WriteFile(l.t, p.dir, "db", checkedApex+records)
	p.CoreDNS = testbed.StartCoreDNS(l.t, p.dir, strings.Replace(p.corefile(), "checks local", "", 1))
	if got := fmt.Sprint(testbed.Ask(l.t, p.dns, "updater.example.", dns.TypeSVCB).Answer); !strings.Contains(got, `="`+announced+`"`) {
		l.t.Errorf("announced: %s, want %s", got, announced)
	}
	return p
}

// publishing returns lines that put keys at a name, in a form that every peer reads.
func publishing(name string, keys ...signingKey) (lines string) {
	for _, k := range keys {
		rdata := string(k.Public().Rdata())
		lines += fmt.Sprintf("%s 300 TYPE25 \\# %d %x\n", name, len(rdata), rdata)
	}
	return lines
}

func TestKeyBootstrapAtApex(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	zoneKeys := l.newKeys(checkedChild)
	first := looseKey(t, checkedChild)
	second := newSigningKey(t, t.TempDir(), checkedChild, dnskey.Algorithm(rr.AlgorithmMLDSA44))
	version := func(servers string, keys ...signingKey) labZone {
		return l.zone(checkedChild, servers+publishing(checkedChild, keys...))
	}
	unsigned := version(onBIND, first)
	bind := l.serveBIND(unsigned)
	p := startBootstrapParent(l, onBIND+zoneKeys.dsLine(), "bootstrap unsigned at-ns at-apex\nunsigned_wait 1s", "at-apex,at-ns,unsigned")

	// With a DS, what the servers say unsigned counts for nothing.
	p.sendUpdate(first.selfSigned(t), dns.RcodeSuccess, "")
	p.awaitKeyState(first, rr.KeyStateFailed, "bogus")
	p.wantDistrusted(first, rr.EDEKeyValidationFailed, "bogus")
	bind.publish(zoneKeys.sign(version(onBIND, first)))
	p.nsupdate(first.path, "update add "+first.keyRecord())
	p.awaitKeyState(first, rr.KeyStateTrusted, "")

	// A re-bootstrap amid other keys, which nobody publishes.
	bind.publish(zoneKeys.sign(version(onBIND, first, second)))
	began := time.Now()
	for i := range 60 {
		if i == 30 {
			p.sendUpdate(first.sign(t), dns.RcodeSuccess, "")
			sendRaw(t, "tcp", p.updates, second.selfSigned(t))
		}
		sendRaw(t, "tcp", p.updates, looseKey(t, checkedChild).selfSigned(t))
	}
	p.awaitKeyState(second, rr.KeyStateTrusted, "")
	p.sendUpdate(first.selfSigned(t), dns.RcodeRefused, "superseded")
	if looks := testbed.Metric(t, p.metrics, "coredns_ddnsrecv_key_looks_total"); looks > 5+time.Since(began).Seconds() {
		t.Errorf("%v looks in %s", looks, time.Since(began))
	}
	if keys := jsonOf[[]childkey.Info](operatorOf(t, p.dir), "keys", "list"); len(keys) > 2+childkey.MaxOffers {
		t.Errorf("%d keys are on record", len(keys))
	}

	// The former provider still serves a copy that the unchanged DS validates.
	third := looseKey(t, checkedChild)
	l.serveKnot(secondIP, zoneKeys.sign(version(onKnot, third)))
	testbed.WriteFile(t, p.dir, "db", checkedApex+onKnot+zoneKeys.dsLine())
	p.awaitKeyState(second, rr.KeyStateInvalid, "suspended")
	sendRaw(t, "tcp", p.updates, third.sign(t, "add "+third.keyRecord())) // on record or not, as above
	p.awaitKeyState(third, rr.KeyStateTrusted, "")
	p.Restart() // which renews the allowance for offers
	p.sendUpdate(second.selfSigned(t), dns.RcodeSuccess, "")
	p.awaitKeyState(second, rr.KeyStateFailed, "(127.0.1.2) does not have the key")
	p.sendUpdate(third.sign(t), dns.RcodeSuccess, "")
}

func TestKeyBootstrapAtNS(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	good, partly, apexOnly := looseKey(t, "good.example."), looseKey(t, "partly.example."), looseKey(t, "apex.example.")
	wrong, other := looseKey(t, "wrong.example."), looseKey(t, "wrong.example.")
	offered := []signingKey{good, partly, apexOnly, wrong}
	var cuts string
	var zones []labZone
	for _, k := range offered {
		servers := fmt.Sprintf("%[1]s NS a.provider.\n%[1]s NS b.provider.\n", k.name)
		cuts, zones = cuts+servers, append(zones, l.zone(k.name.String(), servers+publishing("@", k)))
	}
	providerKeys := l.newKeys("provider.")
	l.serveKnot(secondIP, append(zones, providerKeys.sign(l.zone("provider.", fmt.Sprintf("@ NS ns\nns A %[1]s\na A %[1]s\nb A %[1]s\n", secondIP)+
		publishing("_sig0key.good.example._signal.a", good)+publishing("_sig0key.good.example._signal.b", good)+
		publishing("_sig0key.wrong.example._signal.a", other)+publishing("_sig0key.wrong.example._signal.b", other)+
		publishing("_sig0key.partly.example._signal.a", partly))))...)
	l.serveRoot(nsCut("provider.", secondIP) + providerKeys.dsLine())
	p := startBootstrapParent(l, cuts, "", "at-apex,at-ns,manual")

	old := map[dnsname.Name]signingKey{}
	for _, k := range offered {
		old[k.name] = p.trust(k.name.String(), dnskey.Ed25519)
	}
	for _, k := range offered {
		p.awaitKeyState(old[k.name], rr.KeyStateTrusted, "")
		p.sendUpdate(k.selfSigned(t), dns.RcodeSuccess, "")
	}
	p.awaitKeyState(good, rr.KeyStateTrusted, "")
	p.awaitKeyState(wrong, rr.KeyStateFailed, "")
	p.awaitKeyState(apexOnly, rr.KeyStateManual, "no signed signal")
	p.awaitKeyState(partly, rr.KeyStateBootstrapping, "_signal.b.provider. does not")
	p.wantDistrusted(partly, rr.EDEKeyNotTrusted, "not yet trusted")
	p.wantDistrusted(old[good.name], rr.EDEKeyValidationFailed, "superseded")
	for _, k := range offered[1:] {
		p.sendUpdate(old[k.name].sign(t), dns.RcodeSuccess, "")
	}
}

func TestKeyBootstrapOfAnUnsignedChild(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	key := looseKey(t, checkedChild)
	version := func(keys ...signingKey) labZone {
		return l.zone(checkedChild, onKnot+publishing(checkedChild, keys...))
	}
	knot, vantage := l.serveKnot(secondIP, version(key)), l.serveKnot("127.0.1.3", version())
	const options = "bootstrap unsigned\nunsigned_looks 3\nvantage %s\nunsigned_wait %s"
	p := startBootstrapParent(l, onKnot, fmt.Sprintf(options, l.at(vantage.ip), "1h"), "unsigned")
	old := p.trust(checkedChild, dnskey.Ed25519)
	p.awaitKeyState(old, rr.KeyStateTrusted, "")
	p.sendUpdate(key.selfSigned(t), dns.RcodeSuccess, "")
	p.awaitKeyState(key, rr.KeyStateBootstrapping, "but the vantage point")
	vantage.publish(version(key))
	p.awaitKeyState(key, rr.KeyStateBootstrapping, "seen at 1 of 3 looks")

	// The watch outlasts a crash, and starts over with a new KEY set.
	p.Kill()
	p.ddnsrecv = fmt.Sprintf(options, l.at(vantage.ip), "2s")
	testbed.WriteFile(t, p.dir, "Corefile", strings.Replace(p.corefile(), "checks local", "", 1))
	p.Restart()
	p.awaitKeyState(key, rr.KeyStateBootstrapping, "seen at 1 of 3 looks")
	p.sendUpdate(old.sign(t), dns.RcodeSuccess, "")
	next := version(key, looseKey(t, checkedChild))
	knot.publish(next)
	vantage.publish(next)
	changed := time.Now()
	p.sendUpdate(key.selfSigned(t), dns.RcodeSuccess, "")
	p.awaitKeyState(key, rr.KeyStateTrusted, "")
	if waited := time.Since(changed); waited < 2*time.Second {
		t.Errorf("trusted %s after the KEY set changed", waited)
	}
	p.wantDistrusted(old, rr.EDEKeyValidationFailed, "superseded")
}
