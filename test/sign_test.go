package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

const unsignedZone = `$TTL 300
@ SOA ns hostmaster 1 3600 600 864000 300
@ NS ns
ns A 127.0.0.1
*.wild.ent TXT any
moved DNAME example.net.
secure NS ns.secure
secure DS 11111 13 2 87428fc522803d31065e7bce3cf03fe475096631e5e07bbd7a0fde60c4cf25c7
ns.secure A 127.0.1.1
insecure.only NS ns.example.net.
`

// signedServer is a livezone that a test reconfigures.
type signedServer struct {
	*testbed.CoreDNS
	t                 *testing.T
	dir, origin, addr string
	port              int
}

func newSignedServer(t *testing.T, origin, text string) *signedServer {
	s := &signedServer{t: t, dir: t.TempDir(), origin: origin, port: testbed.Port(t)}
	s.addr = testbed.Addr(s.port)
	s.write(text)
	return s
}

func (s *signedServer) write(text string) { testbed.WriteFile(s.t, s.dir, "zone", text) }

// corefile has options inside livezone, and plugins beside it.
func (s *signedServer) corefile(options string, plugins ...string) string {
	return fmt.Sprintf("%s:%d {\nbind 127.0.0.1\nlivezone zone {\nreload 50ms\n%s\n}\ntransfer {\nto *\n}\n%s\n}\n",
		s.origin, s.port, options, strings.Join(plugins, "\n"))
}

func (s *signedServer) start(options string, plugins ...string) *signedServer {
	s.t.Helper()
	s.CoreDNS = testbed.StartCoreDNS(s.t, s.dir, s.corefile(options, plugins...))
	return s
}

func (s *signedServer) reload(options string, plugins ...string) {
	s.t.Helper()
	if err := s.Reload(s.corefile(options, plugins...)); err != nil {
		s.t.Fatal(err)
	}
}

// edit replaces the zone file, and waits for the next version.
func (s *signedServer) edit(text string) {
	s.t.Helper()
	soa := func() string { return testbed.Ask(s.t, s.addr, s.origin, dns.TypeSOA).Answer[0].String() }
	before := soa()
	s.write(text)
	testbed.Eventually(s.t, func() error {
		if soa() == before {
			return errors.New("the serial has not moved")
		}
		return nil
	})
}

// dump returns the zone by AXFR, as a file.
func (s *signedServer) dump() string {
	s.t.Helper()
	envelopes, err := (&dns.Transfer{ReadTimeout: testbed.Patience}).In(new(dns.Msg).SetAxfr(s.origin), s.addr)
	if err != nil {
		s.t.Fatal(err)
	}
	var lines []string
	for envelope := range envelopes {
		if envelope.Error != nil {
			s.t.Fatal(envelope.Error)
		}
		for _, record := range envelope.RR {
			if record.Header().Rrtype == rr.TypeDSYNC { // which the peers do not know by name
				generic := new(dns.RFC3597)
				if err := generic.ToRFC3597(record); err != nil {
					s.t.Fatal(err)
				}
				record = generic
			}
			lines = append(lines, strings.ReplaceAll(record.String(), "DSYNC", "TYPE66")+"\n")
		}
	}
	return strings.Join(lines[:len(lines)-1], "")
}

// verify has ldns and BIND check the whole zone, which it returns.
func (s *signedServer) verify() string {
	s.t.Helper()
	text := s.dump()
	path := testbed.WriteFile(s.t, s.dir, "dump", text)
	ldns := []string{path}
	if digested := strings.Contains(text, "\tZONEMD\t"); digested && strings.Contains(text, "\tNSEC3\t") {
		// Before 1.9, ldns can loop forever over the digest of an NSEC3 zone, even
		// its own. So dnspython checks the digest, and dnssec-verify its signature.
		const script = "import sys, dns.zone; dns.zone.from_file(sys.argv[1], sys.argv[2], relativize=False).verify_digest()"
		if out, err := testbed.Run(s.t, testbed.NeedDnspython(s.t), "-c", script, path, s.origin); err != nil {
			s.t.Fatalf("dnspython: %v\n%s", err, out)
		}
		ldns = []string{testbed.WriteFile(s.t, s.dir, "undigested", regexp.MustCompile(`(?m)^.*\t(ZONEMD\t|RRSIG\tZONEMD ).*\n`).ReplaceAllString(text, ""))}
	} else if digested {
		ldns = []string{"-Z", path}
	}
	for program, args := range map[string][]string{"ldns-verify-zone": ldns, "dnssec-verify": {"-z", "-o", s.origin, path}} {
		if out, err := testbed.Run(s.t, testbed.Need(s.t, program), args...); err != nil {
			s.t.Fatalf("%s: %v\n%s", program, err, out)
		}
	}
	return text
}

func (s *signedServer) keyFlags() (flags []int) {
	for _, record := range testbed.Ask(s.t, s.addr, s.origin, dns.TypeDNSKEY, testbed.TCP).Answer {
		flags = append(flags, int(record.(*dns.DNSKEY).Flags))
	}
	slices.Sort(flags)
	return flags
}

func (s *signedServer) expectKeys(want ...int) {
	s.t.Helper()
	if got := s.keyFlags(); !slices.Equal(got, want) {
		s.t.Fatalf("the DNSKEY flags are %v, want %v", got, want)
	}
}

func (s *signedServer) expectRefusal(want, options string) {
	s.t.Helper()
	if err := s.Reload(s.corefile(options)); err == nil || !strings.Contains(err.Error(), want) {
		s.t.Fatalf("%q: got %v, want an error with %q", options, err, want)
	}
}

func TestOwnSigningAgreesWithKnot(t *testing.T) {
	t.Parallel()
	for _, chain := range []string{"nsec", "nsec3"} {
		// The second input comes with the other chain, and Knot's signatures.
		for _, input := range []string{"cuts.zone", map[string]string{"nsec": "cuts.nsec3.zone", "nsec3": "cuts.nsec.zone"}[chain]} {
			t.Run(chain+"/"+input, func(t *testing.T) {
				t.Parallel()
				s := newSignedServer(t, "example.", "$INCLUDE "+conformanceFile(t, input)+"\n").start("sign "+chain, "deleg")
				checkAnswers(t, s.port, "cuts."+chain+".jsonl")
			})
		}
	}
}

// rootZone returns the file that ZONECUT_ROOT_ZONE names, less its keys, or else a likeness.
func rootZone(t *testing.T) string {
	if path := os.Getenv("ZONECUT_ROOT_ZONE"); path != "" {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return regexp.MustCompile(`(?m)^\.\s+\d+\s+IN\s+DNSKEY\s.*\n`).ReplaceAllString(string(text), "")
	}
	text := "$TTL 86400\n. SOA a.root-servers.net. h.example. 1 1800 900 604800 86400\n. NS a.root-servers.net.\n" +
		"a.root-servers.net. A 127.0.0.1\nnet. NS a.root-servers.net.\n. NSEC t0. NS SOA\n. ZONEMD 1 1 1 " + strings.Repeat("00", 48) + "\n"
	for i := range 200 {
		text += fmt.Sprintf("t%[1]d. NS ns.t%[1]d.\nns.t%[1]d. A 127.0.1.%[1]d\n", i)
		if i%4 > 0 {
			text += fmt.Sprintf("t%d. DS %[1]d 13 2 %064[1]x\n", i)
		}
	}
	return text
}

func TestPeersAcceptTheSignedRoot(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"nsec": "sign", "nsec3": "sign nsec3", "opt-out": "sign nsec3 {\nopt_out\n}"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSignedServer(t, ".", rootZone(t)).start(options)
			s.expectKeys(256, 257)
			s.verify()
			s.edit(rootZone(t) + "added.ent. 300 IN NS ns.example.\nadded. 300 IN TXT x\n")
			if !strings.Contains(s.verify(), "\tZONEMD\t") {
				t.Error("the ZONEMD is gone")
			}
		})
	}
}

func TestSigningAlgorithms(t *testing.T) {
	t.Parallel()
	for name, number := range map[string]int{"ECDSAP384SHA384": 14, "ed25519": 15, "RSASHA256": 8} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSignedServer(t, "example.", unsignedZone).start("sign nsec3 {\nopt_out\nscheme csk\nalgorithm " + name + "\n}")
			if text := s.verify(); strings.Count(text, "\tDNSKEY\t") != 1 || !strings.Contains(text, fmt.Sprintf("\tDNSKEY\t257 3 %d ", number)) {
				t.Errorf("no lone CSK of algorithm %d in\n%s", number, text)
			}
		})
	}
}

func TestSignedZoneAcrossRestartsAndReloads(t *testing.T) {
	t.Parallel()
	s := newSignedServer(t, "example.", unsignedZone).start("sign")
	s.WaitLog(`the parent should have this DS: example\. IN DS \d+ 13 2 [0-9A-F]{64}`)
	private, _ := filepath.Glob(filepath.Join(s.dir, "zonecut-state", "keys", "Kexample.+013+*.private"))
	for _, path := range private {
		if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
	if len(private) != 2 {
		t.Fatalf("key files: %v", private)
	}
	s.edit(unsignedZone + "www A 192.0.2.1\n")
	before := s.verify()
	s.Kill()
	s.Restart()
	s.reload("sign")
	s.expectRefusal("sign off", "")
	s.expectRefusal("needs `sign nsec3`", "sign {\nopt_out\n}")
	s.reload("sign {\nkey_dir apart\n}") // which takes the private keys out of the store
	s.expectRefusal("must be restored", "sign {\nkey_dir elsewhere\n}")
	s.expectRefusal("needs `deleg`", "sign {\nadt\n}")
	s.expectRefusal("needs `deleg`", "sign\ndeleg_from_ns")
	if after := s.dump(); after != before {
		t.Errorf("the zone was\n%s\nand is\n%s", before, after)
	}

	s.reload("sign nsec3")
	if text := s.verify(); strings.Contains(text, "\tNSEC\t") {
		t.Errorf("NSEC is left in\n%s", text)
	}
	s.reload("sign off")
	if text := s.dump(); strings.Count(text, "\n") != strings.Count(unsignedZone, "\n") {
		t.Errorf("more than the file is left in\n%s", text)
	}
	s.reload("")
	s.reload("sign")
	if keys := regexp.MustCompile(`\tDNSKEY\t.*`); !slices.Equal(keys.FindAllString(s.verify(), -1), keys.FindAllString(before, -1)) {
		t.Error("signing again made new keys")
	}

	s.Stop()
	if err := os.Remove(filepath.Join(s.dir, "zonecut-state", "zonecut.db")); err != nil {
		t.Fatal(err)
	}
	if out := testbed.FailToStart(t, s.dir, s.corefile("sign")); !strings.Contains(out, "`key FILE...`") {
		t.Errorf("with the store lost: %s", out)
	}
	s.start("sign {\nkey " + strings.Join(private, " ") + "\n}").verify()
}

func TestNothingExpiredAfterAnOutage(t *testing.T) {
	t.Parallel()
	s := newSignedServer(t, "example.", unsignedZone).start("sign {\nvalidity 3s 1s\n}")
	s.Kill()
	time.Sleep(4 * time.Second) // the outage
	s.start("sign").verify()
}

func TestImportedAndForeignKeys(t *testing.T) {
	t.Parallel()
	s := newSignedServer(t, "example.", unsignedZone)
	keygen := func(args ...string) string {
		out, err := testbed.Run(t, testbed.Need(t, "dnssec-keygen"), append(append([]string{"-q", "-K", s.dir}, args...), "example.")...)
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return strings.TrimSpace(out)
	}
	ksk, zsk, foreign := keygen("-a", "ED25519", "-f", "KSK"), keygen("-a", "ED25519"), keygen("-a", "ED25519")
	s.write(unsignedZone + "$INCLUDE " + foreign + ".key\n$INCLUDE " + ksk + ".key\n")
	text := s.start(fmt.Sprintf("sign {\nkey %s.key %s.private\n}", ksk, zsk)).verify()
	s.expectKeys(256, 256, 257)
	for name, covered := range map[string]string{ksk: "DNSKEY", zsk: "SOA"} {
		tag := strings.TrimLeft(name[len(name)-5:], "0")
		if !regexp.MustCompile(`RRSIG\t` + covered + ` 15 1 300 \d+ \d+ ` + tag + " ").MatchString(text) {
			t.Errorf("%s does not sign %s in\n%s", name, covered, text)
		}
	}
	s.reload("sign") // the zone has its own copies now
	s.edit(unsignedZone + "$INCLUDE " + keygen("-a", "ECDSAP256SHA256") + ".key\n")
	s.WaitLog("WARNING.*foreign DNSKEY .* ECDSAP256SHA256, which the zone is not signed with")
}

func TestADTFollowsDELEG(t *testing.T) {
	t.Parallel()
	const withDELEG = unsignedZone + "new DELEG server-ipv4=127.0.1.2\n"
	s := newSignedServer(t, "example.", unsignedZone).start("sign")
	s.write(withDELEG)
	s.WaitLog("ERROR.*needs `deleg`")
	s.expectKeys(256, 257)
	s.reload("sign", "deleg")
	s.expectKeys(256, 257, 258)
	s.expectRefusal("needs `deleg`", "sign")
	s.edit(unsignedZone)
	s.expectKeys(256, 257)
	s.reload("sign {\nadt\n}", "deleg")
	s.expectKeys(256, 257, 258)
}

func TestDELEGFromNS(t *testing.T) {
	t.Parallel()
	for _, sign := range []string{"", "sign nsec3 {\nopt_out\n}"} {
		s := newSignedServer(t, "example.", unsignedZone).start(sign, "deleg")
		expect := func(name string, want ...string) {
			t.Helper()
			var got []string
			signed := false
			for _, record := range testbed.Ask(t, s.addr, "www."+name+".example.", dns.TypeA, testbed.DE, testbed.DO).Ns {
				if sig, ok := record.(*dns.RRSIG); ok && sig.TypeCovered == rr.TypeDELEG {
					signed = true
				} else if record.Header().Rrtype == rr.TypeDELEG {
					got = append(got, strings.Fields(record.String())[4])
				}
			}
			if !slices.Equal(got, want) || signed != (sign != "" && want != nil) {
				t.Fatalf("%q: the referral to %s has DELEG %q (signed: %t), want %q", sign, name, got, signed, want)
			}
		}
		expect("secure")
		s.reload(sign+"\ndeleg_from_ns", "deleg")
		expect("secure", "server-ipv4=127.0.1.1")
		expect("insecure.only", "server-name=ns.example.net.")
		edited := unsignedZone + "ns.secure A 127.0.1.2\n"
		s.edit(edited + "insecure.only DELEG server-name=own.example.net.\n")
		expect("secure", "server-ipv4=127.0.1.1,127.0.1.2")
		expect("insecure.only", "server-name=own.example.net.")
		s.edit(edited)
		expect("insecure.only", "server-name=ns.example.net.")
		s.Stop()
		s.start(sign, "deleg")
		expect("secure")
	}
}

func TestZONEMDOfAnUnsignedZone(t *testing.T) {
	t.Parallel()
	text := unsignedZone + "@ ZONEMD 1 1 2 " + strings.Repeat("00", 64) + "\n"
	s := newSignedServer(t, "example.", text).start("")
	s.edit(text + "www A 192.0.2.1\n")
	out, err := testbed.Run(t, testbed.NeedDnspython(t), "-c", "import sys, dns.zone; dns.zone.from_file(sys.argv[1], 'example.').verify_digest()",
		testbed.WriteFile(t, s.dir, "dump", s.dump()))
	if err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestUpdatesAndDSYNCAreSigned(t *testing.T) {
	t.Parallel()
	s, receiver := newSignedServer(t, "example.", unsignedZone), testbed.Addr(testbed.Port(t))
	keys := t.TempDir()
	key := testbed.Keygen(t, keys, "secure.example.", "ED25519")
	plugins := []string{
		"deleg", "zonecut {\nchecks local\n}", "dsync {\ntarget update.example. 127.0.0.1\n}",
		fmt.Sprintf("ddnsrecv {\nlisten %s\nkeys %s\n}", receiver, keys),
	}
	update := func(script string) {
		t.Helper()
		if out, err := testbed.Nsupdate(t, receiver, key, "example.", script); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
	}
	s.start("sign nsec3 {\nopt_out\n}", plugins...)
	update("update delete secure.example. DS\n")
	s.verify()
	update("update add secure.example. 300 DS 7 13 2 " + strings.Repeat("07", 32) + "\n")
	s.Kill()
	s.Restart()
	if text := s.verify(); !strings.Contains(text, "\tDS\t7 13 2 ") || !strings.Contains(text, "\tRRSIG\tTYPE66 ") {
		t.Errorf("the new DS or the signed DSYNC is missing in\n%s", text)
	}

	s.reload("sign\ndeleg_from_ns", plugins...)
	update("update add ns.secure.example. 300 A 127.0.1.9\n")
	if reply := testbed.Ask(t, s.addr, "secure.example.", rr.TypeDELEG, testbed.DE, testbed.DO); len(reply.Answer) != 2 ||
		!strings.Contains(reply.String(), "server-ipv4=127.0.1.1,127.0.1.9") {
		t.Errorf("the DELEG does not follow the glue:\n%s", reply)
	}
}
