package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

const outOfSync = "coredns_parentsync_out_of_sync_seconds"

// signedFamily has a signed child whose key the parent has come to trust at-apex.
func signedFamily(t testing.TB, announced, ddnsrecv, parentsync string) (*family, childKey) {
	t.Helper()
	f := newFamily(t)
	key, sign := f.csk(kid)
	f.startParent(kidCut+briefDS(key), f.takesUpdates(announced, "bootstrap at-apex at-ns manual\n"+ddnsrecv))
	f.writeChild(kidOneServer)
	f.startChild(f.block(kid, syncs(parentsync)+liveKid(sign)))
	return f, key
}

func TestSignedChildKeepsItsParentInSync(t *testing.T) {
	t.Parallel()
	f, ksk := signedFamily(t, familyParentIP, "allow_deleg", "deleg from_ns")
	first := f.awaitTrust()
	if first.Method != childside.AtApex {
		t.Errorf("the key was bootstrapped by %s", first.Method)
	}

	f.writeChild(kidTwoServers + "@ NS ns3\nns3 A 127.0.1.3")
	f.await(childside.Waiting, `ns3.child.example. \(127.0.1.3\) is refusing`)
	f.writeChild(kidOneServer + "@ NS ns2")
	f.await(childside.Blocked, "ns2.child.example. is inside the zone, and has no A")
	f.stillNames(oneHost)
	f.writeChild(kidTwoServers)
	f.awaitHeld(dns.TypeNS, twoHosts)
	if deleg := testbed.Ask(t, f.at(familyParentIP), kid, rr.TypeDELEG, testbed.DE).Answer; !strings.Contains(fmt.Sprint(deleg), "127.0.1.1,127.0.1.2") {
		t.Errorf("the parent's DELEG is %v", deleg)
	}

	f.want(0, "delete the old key", f.down("parent", "roll-key", kid)...)
	if next := f.awaitTrust(); next.Tag == first.Tag {
		t.Error("the key is still the first")
	}
	f.want(0, first.Fingerprint+" +superseded", f.up("keys", "list", kid)...)

	f.want(0, "", f.down("signer", "roll", kid, "ksk")...)
	f.child.WaitLog("CSK " + tagOf(ksk) + " is gone")
	if now := f.holds(dns.TypeDS); now == tagOf(ksk) || strings.Contains(now, " ") {
		t.Errorf("after the rollover the parent has the DS of %q", now)
	}
	f.want(0, "secure", f.alone("resolve", kid, "SOA")...)

	f.writeChild(kidTwoServers + "@ CDS 0 0 0 00")
	f.awaitHeld(dns.TypeDS, "")
}

func TestUnsignedChildOutlastsItsParent(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	f.startParent(kidCut, f.takesUpdates(familyParentIP, "bootstrap at-apex at-ns unsigned\nunsigned_wait 1s\nunsigned_looks 2"))
	f.writeChild(kidOneServer)
	f.startChild(f.block(kid, syncs("")+liveKid("")))
	key := f.awaitTrust()
	if age := testbed.Metric(t, f.metrics, outOfSync); key.Method != childside.Unsigned || age != 0 {
		t.Errorf("the key was bootstrapped by %s, and the age is %v", key.Method, age)
	}

	f.parent.Stop()
	f.writeChild(kidTwoServers)
	since := f.await(childside.Unknown, "out_of_sync_since").OutOfSyncSince
	f.child.Kill()
	f.child.Restart()
	status := f.await(childside.Unknown, "out_of_sync_since")
	if age := testbed.Metric(t, f.metrics, outOfSync); !status.OutOfSyncSince.Equal(since) || status.Key.Tag != key.Tag || age <= 0 {
		t.Errorf("after a crash the age is %v, and the status %+v", age, status)
	}
	f.parent.Restart()
	f.awaitHeld(dns.TypeNS, twoHosts)
	f.awaitTrust()

	// With the state goes the private key.
	f.child.Stop()
	if err := os.RemoveAll(filepath.Join(f.downDir, "zonecut-state")); err != nil {
		t.Fatal(err)
	}
	f.writeChild(kidOneServer)
	f.child.Restart()
	f.awaitHeld(dns.TypeNS, oneHost)
	f.want(0, key.Fingerprint+" +superseded", f.up("keys", "list", kid)...)
}

func TestProviderSignalsKeyAndFirstDS(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	providerKey, providerSign := f.csk("provider.example.")
	ksk, sign := f.csk(kid)
	f.startParent("child NS ns.provider\nother NS ns.provider\nflag NS ns.provider\n"+nsCut("provider.example.", "127.0.1.1")+briefDS(providerKey),
		f.takesUpdates(familyParentIP, "bootstrap at-ns")+f.takesNotify("bootstrap at-ns"))
	f.write(f.downDir, "provider.example.", "@ NS ns\nns A 127.0.1.1")
	f.write(f.downDir, "other.example.", "@ NS ns.provider.example.")
	f.write(f.downDir, "flag.example.", "@ NS ns.provider.example.\n@ TYPE65286 \\# 4 00060000") // pubkey
	f.writeChild("@ NS ns.provider.example.\n@ TYPE65286 \\# 4 00070000")                        // pubcds
	f.startChild(
		f.block("provider.example.", "parentsync signal {\npubkey other.example.\n}\nlivezone db.provider.example. {\n"+providerSign+"}\n"),
		f.block("other.example.", syncs("")+"livezone db.other.example.\n"),
		f.block("flag.example.", syncs("")+"livezone db.flag.example.\n"),
		f.block(kid, syncs("via notify")+liveKid(sign)))
	f.awaitHeld(dns.TypeDS, tagOf(ksk))
	for _, child := range []string{"other.example.", "flag.example."} {
		f.child.WaitLog(child + ": the parent trusts key")
		f.want(0, "trusted +at-ns", f.up("keys", "list", child)...)
	}

	f.writeChild("@ NS ns.provider.example.")
	testbed.Eventually(t, func() error {
		reply, err := testbed.TryAsk(f.at("127.0.1.1"), "_dsboot."+kid+"_signal.ns.provider.example.", dns.TypeCDS)
		if err == nil && len(reply.Answer) > 0 {
			err = fmt.Errorf("the signal outlives its HSYNCPARAM: %v", reply.Answer)
		}
		return err
	})
}

func TestStockZoneAndManualBootstrap(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]string{
		"file": "file db." + kid + " {\nreload 100ms\n}\n",
		"auto": "auto {\ndirectory . db\\.(.*)\\. {1}\nreload 100ms\n}\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFamily(t)
			f.startParent(kidCut, f.takesUpdates(familyParentIP, "bootstrap manual"))
			f.writeChild(kidOneServer)
			f.startChild(f.block(kid, syncs("")+backend))
			f.await(childside.InSync, `"standing": "manual"`)
			f.writeChild(kidTwoServers)
			status := f.await(childside.Blocked, "have the parent's operator trust the key")
			f.want(0, "", f.up("keys", "trust", kid, status.Key.Fingerprint)...)
			f.awaitHeld(dns.TypeNS, twoHosts)
		})
	}
}

func TestLostAndForgedReplies(t *testing.T) {
	t.Parallel()
	f, _ := signedFamily(t, familyRelayIP, "", "")
	relay := f.startRelay()
	key := f.awaitTrust()

	var updates, offers atomic.Int32
	relay.set(func(request *dns.Msg, _ func() []byte) []byte {
		if slices.ContainsFunc(request.Ns, func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeKEY }) {
			offers.Add(1)
		}
		updates.Add(1)
		forged, _ := new(dns.Msg).SetRcode(request, dns.RcodeBadKey).SetEdns0(1232, false).Pack()
		return forged
	})
	f.writeChild(kidTwoServers)
	testbed.Eventually(t, func() error {
		if updates.Load() < 3 {
			return fmt.Errorf("%d tries so far", updates.Load())
		}
		return nil
	})
	if status := f.await(childside.Failing, "not signed by the receiver's key"); offers.Load() > 0 || *status.Key != *key {
		t.Errorf("forged replies led to %d offers, and the key %+v", offers.Load(), status.Key)
	}

	relay.set(func(_ *dns.Msg, pass func() []byte) []byte { pass(); return nil })
	f.awaitHeld(dns.TypeNS, twoHosts)
	f.awaitTrust()
	if log := f.child.Log(); strings.Contains(log, "sent updater.example. an UPDATE") {
		t.Errorf("a reply was believed, though none came through:\n%s", log)
	}
}

func TestMovedParentIsLeftAlone(t *testing.T) {
	t.Parallel()
	f, ksk := signedFamily(t, familyParentIP, "", "")
	f.awaitTrust()
	f.want(1, "nothing to accept", f.down("parent", "accept", kid)...)
	f.writeParent("child NS ns2.child\nns2.child A 127.0.1.2\n" + briefDS(ksk))
	f.child.WaitLog("ERROR.*moved: someone else has changed the delegation")
	f.child.Restart()
	f.await(childside.Moved, "may have a new provider")
	f.want(0, "accepted", f.down("parent", "accept", kid)...)
	f.writeChild(kidTwoServers)
	f.await(childside.Moved, "may have a new provider")
	f.stillNames("ns2.child.example.")

	// The move has suspended the key, so this takes a new bootstrap.
	f.writeChild(kidTwoServers)
	f.want(0, "", f.down("parent", "push", kid)...)
	f.awaitHeld(dns.TypeNS, twoHosts)
}

func TestFirstStartDoesNotTakeADomain(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	key := testbed.Keygen(t, filepath.Join(f.upDir, "keys"), kid, "ED25519")
	f.startParent("child NS ns.child\nns.child A 127.0.1.9\n", f.takesUpdates(familyParentIP, ""))
	elsewhere := t.TempDir()
	testbed.StartKnot(t, elsewhere, f.at("127.0.1.9"), fmt.Sprintf("zone:\n  - domain: %s\n    file: %s\n", kid, f.write(elsewhere, kid, "@ NS ns\nns A 127.0.1.9")))
	f.writeChild(kidOneServer)
	f.startChild(f.block(kid, syncs("key "+key)+liveKid("")))
	f.await(childside.Moved, "do not serve this zone as it is here")
	f.stillNames("ns.child.example.")
	f.want(1, "the operator's files", f.down("parent", "roll-key", kid)...)
	f.want(0, "in-sync", f.down("parent", "push", kid)...)
	f.stillNames(oneHost)

	next := testbed.Keygen(t, t.TempDir(), kid, "ECDSAP256SHA256")
	if err := f.child.Reload(f.block(kid, syncs("key "+next)+liveKid(""))); err != nil {
		t.Fatal(err)
	}
	f.child.WaitLog("delete the old key.*NOERROR")
	f.want(0, "ECDSAP256SHA256 +[0-9a-f]+ +trusted", f.up("keys", "list", kid)...)
}

func TestNotifyIsTheFallBack(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	ksk, sign := f.csk(kid)
	f.startParent(kidCut+briefDS(ksk), f.takesUpdates(familyParentIP, "bootstrap manual")+f.takesNotify("no_delete"))
	f.writeChild(kidOneServer)
	f.startChild(f.block(kid, syncs("report errors.ns1."+kid)+liveKid(sign)))
	f.await(childside.InSync, "")

	f.writeChild(kidTwoServers)
	f.awaitHeld(dns.TypeNS, twoHosts)
	f.child.WaitLog(`NOTIFY\(CSYNC\): NOERROR`)
	f.await(childside.InSync, "")
	if left := testbed.Ask(t, f.at("127.0.1.1"), kid, dns.TypeCSYNC).Answer; len(left) > 0 {
		t.Errorf("the CSYNC outlives the change: %v", left)
	}

	f.want(0, "", f.down("signer", "roll", kid, "ksk")...)
	f.child.WaitLog("CSK " + tagOf(ksk) + " is gone")
	f.want(0, "secure", f.alone("resolve", kid, "SOA")...)

	f.writeChild(kidTwoServers + "@ CDS 0 0 0 00")
	f.await(childside.Told, `"type": "CDS"`)
	f.want(0, "error report about CDS: EDE", f.down("parent", "status")...)
}

func TestSidecarOfBIND(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]string{
		"livezone":  "livezone - {\nprimary %s\n}\n",
		"secondary": "secondary {\ntransfer from %s\n}\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFamily(t)
			const zone = "@ NS ns1\nns1 A " + bindIP + "\n"
			f.startParent("child NS ns1.child\nns1.child A "+bindIP, f.takesUpdates(familyParentIP, "bootstrap unsigned\nunsigned_wait 1s\nunsigned_looks 2"))
			dir := t.TempDir()
			bind := testbed.StartBIND(t, dir, f.at(bindIP), fmt.Sprintf(
				"zone %q { type primary; file %q; allow-transfer { 127.0.0.0/8; }; also-notify { 127.0.1.2 port %d; }; notify-delay 0; };", kid, f.write(dir, kid, zone), f.port))
			edit := func(text string) {
				f.write(dir, kid, text)
				if err := syscall.Kill(bind.PID(), syscall.SIGHUP); err != nil {
					t.Fatal(err)
				}
			}
			f.startChild(f.block(kid, syncs("")+fmt.Sprintf(backend, f.at(bindIP))))
			key := f.await(childside.InSync, "add this record to the zone").Key
			edit(zone + key.Record)
			f.awaitTrust()
			edit(zone + key.Record + "\n@ NS ns2\nns2 A 127.0.1.2")
			f.awaitHeld(dns.TypeNS, twoHosts)
		})
	}
}

func TestChildOnItsParentsServer(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	key := testbed.Keygen(t, filepath.Join(f.upDir, "keys"), kid, "ED25519")
	const zone = "@ NS ns1\nns1 A " + familyParentIP + "\n"
	f.write(f.upDir, kid, zone)
	f.downDir = f.upDir
	f.startParent("child NS ns1.child\nns1.child A "+familyParentIP, f.takesUpdates(familyParentIP, "")+
		"parentsync "+kid+" {\nkey "+key+"\n}\nlivezone db."+kid+" "+kid+" {\nreload 50ms\n}\n")
	f.awaitTrust()
	f.writeChild(zone + "@ NS ns2\nns2 A " + familyParentIP)
	f.parent.WaitLog("the parent's servers serve the change|UPDATE .*ns2.*NOERROR")
	f.await(childside.InSync, "hide their NS")
	f.want(0, "NS ns2.child.example.", f.up("status", kid)...)
}

func TestParentsyncSaysWhatToExpect(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	ksk, sign := f.csk(kid)
	f.startParent(kidCut+briefDS(ksk), "")
	f.writeChild(kidTwoServers)
	f.startChild(f.block(kid, syncs("")+liveKid(sign)))
	f.child.WaitLog(`WARNING.*by hand \(\+ child.example. \d+ IN NS ns2`)
	f.want(2, "announces nothing", f.alone("discover", kid)...)

	f.writeParent(kidCut + briefDS(ksk) + "_dsync DSYNC CSYNC SCANNER 0 scanner\nscanner SVCB 0 . interval=86400")
	f.await(childside.Told, "scanner to find the CSYNC within 24h")
	if csync := testbed.Ask(t, f.at("127.0.1.1"), kid, dns.TypeCSYNC).Answer; !strings.Contains(fmt.Sprint(csync), "0 1 A NS AAAA") {
		t.Errorf("the CSYNC is %v", csync)
	}

	f.writeChild(kidTwoServers + "@ HSYNC ON OWNER YES agent.example.")
	f.await(childside.Off, "HSYNC")
}

func TestChildCommands(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	ksk, sign := f.csk(kid)
	f.startParent(kidCut+briefDS(ksk)+nsCut("a.b.c.example.", "127.0.1.9"), f.takesUpdates(familyParentIP, "bootstrap at-apex")+f.takesNotify(""))
	f.writeChild(kidOneServer)
	f.startChild(f.block(kid, liveKid(sign)))
	f.want(0, "a._dsync.b.c.example. has no.*a.b.c._dsync.example. has these.*secure.*ANY UPDATE.*at-apex.*signs replies", f.alone("discover", "a.b.c.example")...)
	f.want(0, "^$", f.alone("diff", kid)...)
	f.want(0, "agree", f.alone("doctor", kid)...)
	f.want(3, "error: .*127.0.1.9.* is refusing", f.alone("doctor", "a.b.c.example")...)
	f.want(3, "does not delegate", f.alone("doctor", "nobody.example")...)
	f.want(0, `NOTIFY\(CDS\).*NOERROR.*NOTIFY\(CSYNC\).*NOERROR`, f.alone("notify", kid)...)
	f.want(1, "not at or below a name server", f.alone("notify", kid, "cds", "--report", "third.example")...)
	f.want(3, "does not validate under the parent's DS", f.alone("diff", kid, "--file", filepath.Join(f.downDir, "db."+kid))...)
	f.want(1, "file server", f.alone("sync", kid)...)

	serve := func(text string) {
		f.writeChild(text)
		f.child.WaitLog(fmt.Sprintf("loaded .* serial %d,", f.serial))
	}
	f.serial += 100 // past the serials that signing has taken
	serve(kidTwoServers)
	f.want(2, `\+ child.example. \d+ IN NS ns2.*\+ ns2.child.example. \d+ IN A 127.0.1.2`, f.alone("diff", kid)...)
	f.want(2, "warning: .*name servers differ.*zonecut sync", f.alone("doctor", kid)...)
	state := filepath.Join(t.TempDir(), "state")
	sync := f.alone("sync", kid, "--server", f.at("127.0.1.1"), "--state", state, "--wait", "50s")
	f.want(2, "would go by update", append(sync, "--dry-run")...)
	if _, err := os.Stat(state); err == nil {
		t.Error("a dry run has written its state")
	}
	out := f.want(3, "add this record to the zone", sync...)
	f.stillNames(oneHost)
	f.serial += 100
	serve(kidTwoServers + regexp.MustCompile(`child.example. IN KEY \d+ \d+ \d+ \S+`).FindString(out))
	f.want(0, "at-apex.*UPDATE.*in-sync", sync...)
	f.stillNames(twoHosts)
	f.parent.Stop()
	f.want(1, "unknown", sync...)
}

func TestParentsyncRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	f := newFamily(t)
	key, _ := f.csk(kid)
	testbed.WriteFile(t, f.dir, "anchor", key.line("DS"))
	f.writeChild(kidOneServer)
	for directives, cause := range map[string]string{
		"parentsync\n":                           "no livezone, file, auto or secondary",
		"parentsync signal\n" + liveKid(""):      "signals count only if they are signed",
		syncs("key "+key.path) + liveKid(""):     "is a DNSKEY",
		syncs("via post") + liveKid(""):          "not one of update, notify, scanner",
		syncs("deleg server-ipv4=x"):             "deleg:",
		"parentsync\nparentsync\n" + liveKid(""): "given twice",
	} {
		if out := testbed.FailToStart(t, f.downDir, f.block(kid, directives)); !strings.Contains(out, cause) {
			t.Errorf("%s: want %q in %s", directives, cause, out)
		}
	}
}

func TestThousandChildrenMakeNoBurst(t *testing.T) {
	t.Parallel()
	const zones, perSecond = 1000, 100
	f := newFamily(t)
	var cuts strings.Builder
	for i := range zones {
		name := fmt.Sprintf("c%d.example.", i)
		cuts.WriteString(nsCut(name, "127.0.1.1"))
		testbed.WriteFile(t, f.downDir, "zones/db."+strings.TrimSuffix(name, "."), apexAt(name, "127.0.1.1", "").text)
	}
	f.startParent(cuts.String(), "")
	started := time.Now()
	f.startChild(f.block(".", fmt.Sprintf("parentsync {\nrate %d 1s\n}\nauto {\ndirectory zones\n}\n", perSecond)))
	// Each stretch has its own deadline, so that a slow machine only takes longer.
	for done := zones / 10; done <= zones; done += zones / 10 {
		testbed.Eventually(t, func() error {
			time.Sleep(200 * time.Millisecond) // a scrape of so many zones is dear
			synced := testbed.Metric(t, f.metrics, "coredns_parentsync_phase", `phase="in-sync"`)
			if allowed := (time.Since(started).Seconds() + 0.2) * perSecond; synced > allowed {
				t.Fatalf("%v zones have had a pass, and the rate allows %v", synced, allowed)
			}
			if int(synced) < done {
				return fmt.Errorf("%v zones are in sync", synced)
			}
			return nil
		})
	}
}

// BenchmarkChildVersionToParent times the way from a new version of a signed
// child's livezone to the signed parent's answer, with live checks.
func BenchmarkChildVersionToParent(b *testing.B) {
	f, _ := signedFamily(b, familyParentIP, "child_rate 1000 1s", "")
	f.awaitTrust()
	var times []time.Duration
	for b.Loop() {
		text, hosts := kidTwoServers, twoHosts
		if len(times)%2 == 1 {
			text, hosts = kidOneServer, oneHost
		}
		f.writeChild(text)
		// The version came after the last query that did not show it.
		var before time.Time
		deadline := time.Now().Add(testbed.Patience)
		for asked := time.Now(); before.IsZero() || len(testbed.Ask(b, f.at("127.0.1.1"), kid, dns.TypeNS).Answer) != len(strings.Fields(hosts)); {
			before = asked
			time.Sleep(time.Millisecond)
			if asked = time.Now(); asked.After(deadline) {
				b.Fatal("the child does not load its zone")
			}
		}
		for f.holds(dns.TypeNS) != hosts {
			if time.Sleep(2 * time.Millisecond); time.Now().After(deadline) {
				b.Fatal("the parent does not follow")
			}
		}
		times = append(times, time.Since(before))
	}
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2].Milliseconds()), "median-ms")
	b.ReportMetric(float64(times[len(times)-1].Milliseconds()), "max-ms")
}

func TestKeyIsReplacedWhereItCannotBeRolled(t *testing.T) {
	t.Parallel()
	f, _ := signedFamily(t, familyParentIP, "rollover off", "algorithm MLDSA44")
	for _, args := range [][]string{f.down("parent", "roll-key", kid), f.up("keys", "revoke", kid, "all")} {
		old := f.awaitTrust()
		f.want(0, "", args...)
		testbed.Eventually(t, func() error {
			if status := f.await(childside.InSync, ""); status.Key.Tag == old.Tag || status.NextKey != nil {
				return fmt.Errorf("after %v the key is %+v", args, status.Key)
			}
			return nil
		})
	}
	f.writeChild(kidTwoServers)
	f.awaitHeld(dns.TypeNS, twoHosts)
}
