package test

import (
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestLiveZoneAgreesWithKnot(t *testing.T) {
	t.Parallel()
	records := `a.b.c TXT deep
*.w TXT wild
x.w A 127.0.0.9
cut.w NS ns.example.net.
*.wc CNAME a.b.c
y.*.went TXT below
alias CNAME x.w
dangling CNAME no.c
out CNAME example.net.
tocut CNAME x.secure
towild CNAME q.w
d DNAME c
secure NS ns.secure
ns.secure A 127.0.0.2
secure DS 1 13 2 ` + strings.Repeat("ab", 32) + `
open.ent NS ns.secure`
	names := strings.Fields("example c b.c a.b.c z.a.b.c no zzz w *.w q.w r.q.w x.w y.x.w cut.w x.cut.w q.wc q.went alias dangling " +
		"out tocut towild d a.b.d no.d secure ns.secure x.secure ent no.ent open.ent x.open.ent")
	for chain, flags := range map[string]string{"unsigned": "", "nsec": "-q", "nsec3": "-3 abcd -H 1", "opt-out": "-3 - -A"} {
		t.Run(chain, func(t *testing.T) {
			t.Parallel()
			dir, ours, knot := t.TempDir(), testbed.Port(t), testbed.Port(t)
			path := testbed.WriteFile(t, dir, "db", plainZone(1, records))
			if flags != "" {
				for _, command := range []string{"dnssec-keygen -K . -a 13 -f KSK example.", "dnssec-signzone -S -z -K . -d . -o example. " + flags + " db"} {
					args := strings.Fields(strings.NewReplacer(" . ", " "+dir+" ", " db", " "+path).Replace(command))
					if out, err := testbed.Run(t, testbed.Need(t, args[0]), args[1:]...); err != nil {
						t.Fatalf("%v: %s", err, out)
					}
				}
				path += ".signed"
			}
			testbed.StartKnot(t, t.TempDir(), testbed.Addr(knot), fmt.Sprintf("zone:\n  - domain: example.\n    file: %q", path))
			testbed.StartCoreDNS(t, dir, loopbackBlock("example.", ours, "livezone "+path))
			awaitOutline(t, knot, "NOERROR aa| SOA", "example.", dns.TypeSOA)
			for _, name := range names {
				if name == "q.went" && chain == "nsec" {
					// Knot 3.2 leaves out the NSEC for the empty wildcard (RFC 4035 section 3.1.3.4).
					wantOutline(t, ours, "NOERROR aa|| SOA RRSIG NSEC RRSIG NSEC RRSIG|", "q.went.example.", dns.TypeA, testbed.DO)
					continue
				}
				name = strings.TrimSuffix(name+".", "example.") + "example."
				for _, qtype := range []uint16{dns.TypeA, dns.TypeTXT, dns.TypeNS, dns.TypeDS, dns.TypeCNAME, dns.TypeDNAME} {
					for _, option := range []testbed.Option{testbed.NoEDNS, testbed.DO} {
						want := testbed.Ask(t, testbed.Addr(knot), name, qtype, option, testbed.TCP)
						got := testbed.Ask(t, testbed.Addr(ours), name, qtype, option, testbed.TCP)
						all := func(m *dns.Msg) []string {
							return slices.Concat(sortedText(m.Answer), []string{"|"}, sortedText(m.Ns), []string{"|"}, sortedText(m.Extra))
						}
						if got.Rcode != want.Rcode || got.Authoritative != want.Authoritative || !slices.Equal(all(got), all(want)) {
							t.Errorf("%s %s:\nKnot: %s\nours: %s", name, dns.Type(qtype), outline(want), outline(got))
						}
					}
				}
			}
		})
	}
}

func TestLiveZoneEditsAndReloads(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), testbed.Port(t)
	metrics, ready := testbed.Addr(testbed.Port(t)), testbed.Addr(testbed.Port(t))
	base := "prometheus " + metrics + ";ready " + ready + " {;monitor continuously;}"
	corefile := func(state string) string {
		return loopbackBlock("example.", port, base+";zonecut {;state "+state+";};deleg;cache;livezone db {;reload 20ms;}")
	}
	wantMetric := func(name string, want float64, labels ...string) {
		t.Helper()
		testbed.Eventually(t, func() error {
			if got := testbed.Metric(t, metrics, name, labels...); got != want {
				return fmt.Errorf("%s is %v, not %v", name, got, want)
			}
			return nil
		})
	}
	wantReady := func() {
		t.Helper()
		if status, body := testbed.Get(t, ready, "/ready"); status != http.StatusOK {
			t.Errorf("not ready: %s", body)
		}
	}
	taken, err := net.Listen("tcp", testbed.Addr(testbed.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	// It fails only after the stores have been opened.
	late := loopbackBlock("other.", taken.Addr().(*net.TCPAddr).Port, "zonecut {;state other;};livezone db")
	wantUnlocked := func(state string) {
		t.Helper()
		testbed.StartCoreDNS(t, t.TempDir(), loopbackBlock("probe.", testbed.Port(t),
			"zonecut {;state "+filepath.Join(dir, state)+";};livezone "+filepath.Join(dir, "db"))).Stop()
	}

	testbed.WriteFile(t, dir, "db", plainZone(1, ""))
	server := testbed.StartCoreDNS(t, dir, loopbackBlock("example.", port, base+";file db"))
	if server.Reload(corefile("one")+late) == nil {
		t.Fatal("the reload took a port that is in use")
	}
	wantReady()
	wantUnlocked("one")
	if err := server.Reload(corefile("one")); err != nil {
		t.Fatal(err)
	}
	wantReady()
	wantOutline(t, port, "NXDOMAIN", "a.example.", dns.TypeA)
	testbed.WriteFile(t, dir, "db", plainZone(1, cutAt("a")))
	wantMetric("coredns_livezone_serial", 2)
	wantMetric("coredns_livezone_names", 4)
	wantOutline(t, port, "NOERROR|| DELEG|", "a.example.", dns.TypeA, testbed.DE)
	wantMetric("coredns_deleg_responses_total", 1, `kind="deleg_referral"`)

	for _, bad := range []string{corefile("one") + late, corefile("one") + loopbackBlock("x.", port, "livezone absent"), corefile("one") + "x. {\nnosuch\n}"} {
		if server.Reload(bad) == nil {
			t.Fatalf("the reload took\n%s", bad)
		}
	}
	wantReady()
	wantUnlocked("other")

	testbed.WriteFile(t, dir, "db", plainZone(1, "a A 1.2.3"))
	server.WaitLog(`serial 2 stays in service.*db:5`)
	server.Kill()
	testbed.WriteFile(t, dir, "Corefile", corefile("one"))
	server.Restart()
	wantMetric("coredns_livezone_file_broken", 1)
	wantOutline(t, port, "NOERROR|| NS| A", "a.example.", dns.TypeA)
	if err := server.Reload(corefile("one")); err != nil {
		t.Fatal(err)
	}
	testbed.WriteFile(t, dir, "db", plainZone(1, "a A 127.0.0.5"))
	wantMetric("coredns_livezone_serial", 3)
	wantMetric("coredns_livezone_file_broken", 0)

	if err := server.Reload(corefile("two")); err != nil {
		t.Fatal(err)
	}
	wantMetric("coredns_livezone_serial", 1)
	wantUnlocked("one")
}

func TestLiveZoneUnderTheReloadPlugin(t *testing.T) {
	t.Parallel()
	dir, port, added := t.TempDir(), testbed.Port(t), testbed.Port(t)
	const lines = "reload 2s 0s;deleg;livezone db {;reload 20ms;}"
	testbed.WriteFile(t, dir, "db", plainZone(1, ""))
	server := testbed.StartCoreDNS(t, dir, loopbackBlock("example.", port, lines))
	testbed.WriteFile(t, dir, "Corefile", loopbackBlock("example.", port, lines+";livezone absent other."))
	server.WaitLog("reload failed")
	testbed.WriteFile(t, dir, "db", plainZone(1, cutAt("a")))
	server.WaitLog("serial 2,")
	testbed.WriteFile(t, dir, "Corefile", loopbackBlock("example.", added, lines))
	server.WaitLog("Reloading complete")
	testbed.WriteFile(t, dir, "db", plainZone(1, cutAt("b")))
	server.WaitLog("serial 3,")
	wantOutline(t, added, "NOERROR|| DELEG|", "b.example.", dns.TypeA, testbed.DE)
}
