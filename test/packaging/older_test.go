package packaging

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	secret      = "c2VjcmV0IG9mIHRoZSBmaXJzdCB0ZXN0IGtleSAgICA="
	otherSecret = "c2VjcmV0IG9mIHRoZSBvdGhlciB0ZXN0IGtleSAgICA="
)

func wantCoreDNS(t *testing.T, binary, version string) {
	t.Helper()
	if got := run(t, "", binary, "-version"); !strings.HasPrefix(got, "CoreDNS-"+strings.TrimPrefix(version, "v")+"\n") {
		t.Fatalf("want CoreDNS %s, got %s", version, got)
	}
}

func TestMainGoWithOlderCoreDNS(t *testing.T) {
	t.Parallel()
	older, p := olderCoreDNS(t), newProject(t)
	p.run("go", "mod", "init", "mydns")
	p.requireFromArchive()
	p.run("go", "mod", "edit", "-replace", coreDNS+"="+coreDNS+"@"+older)
	testbed.WriteFile(t, p.dir, "main.go", mainWith(t, "suite"))
	binary := filepath.Join(p.build("."), "mydns")
	wantCoreDNS(t, binary, older)
	smokeTest(t, binary)
}

func TestPluginCfgWithOlderCoreDNS(t *testing.T) {
	t.Parallel()
	older := olderCoreDNS(t)
	p, lines := checkOutCoreDNS(t, older)
	p.requireFromArchive()
	binary := p.buildWith(slim(withManualsLines(t, lines)))
	wantCoreDNS(t, binary, older)
	smokeTest(t, binary).WaitLog("Before CoreDNS 1.15, an UPDATE to the ordinary port gets NOTIMP")

	t.Run("combiner", func(t *testing.T) {
		newSite(t).wantRefusal(binary, "tsig {\nsecret agent. "+secret+"\n}\nhsync combiner {\nagent_key agent.\n}", "needs CoreDNS 1.15")
	})
	t.Run("cache", func(t *testing.T) {
		s := newSite(t)
		for _, cache := range []string{"cache", "cache 30", "cache 30 .", "cache sub.example."} {
			s.wantRefusal(binary, cache+"\ndeleg\nlivezone example.zone", "before CoreDNS 1.15, `cache` would serve")
		}
		s.start(binary, "cache 30 other.\ndeleg\nlivezone example.zone").Stop()
		s.start(binary, "cache\ndsync {\nendpoint CDS NOTIFY 5359 ns.example.\n}\nfile example.zone").WaitLog("`cache` serves old DSYNC records")
	})
	t.Run("signed file", func(t *testing.T) {
		s := newSite(t)
		testbed.WriteFile(t, s.dir, "signed.zone", plainZone+"@ 300 RRSIG SOA 13 1 300 20360101000000 20250101000000 1 example. AA==\n")
		for build, want := range map[string]bool{binary: true, filepath.Join(makeDist(t).binaries, "coredns"): false} {
			server := s.start(build, "deleg\nfile signed.zone")
			if strings.Contains(server.Log(), "sort a-b before a") != want {
				t.Errorf("%s: want a warning: %t", build, want)
			}
			server.Stop()
		}
	})
	t.Run("transfer key", func(t *testing.T) { wantTransfersByKey(t, binary) })
}

// wantTransfersByKey checks that a key's name is known, which 1.14 does not pass on.
func wantTransfersByKey(t *testing.T, binary string) {
	t.Helper()
	s := newSite(t)
	s.start(binary, fmt.Sprintf(`tsig {
			secret own. %s
			secret other. %s
		}
		transfer {
			to 127.0.0.1
		}
		deleg
		livezone example.zone {
			transfer_key own.
			notify none
		}`, secret, otherSecret))
	dig := testbed.Need(t, "dig")
	for key, want := range map[string]bool{"own.:" + secret: true, "other.:" + otherSecret: false, "own.:" + otherSecret: false, "": false} {
		args := []string{"@127.0.0.1", "-p", fmt.Sprint(s.port), "example.", "AXFR"}
		if key != "" {
			args = append(args, "-y", "hmac-sha256:"+key)
		}
		if output, _ := testbed.Run(t, dig, args...); strings.Contains(output, "ns1.child.example.") != want {
			t.Errorf("with the key %q, want a transfer: %t, got:\n%s", key, want, output)
		}
	}

	twice := new(dns.Msg).SetAxfr("example.")
	twice.SetTsig("other.", dns.HmacSHA256, 300, time.Now().Unix()).SetTsig("own.", dns.HmacSHA256, 300, time.Now().Unix())
	packed, err := twice.Pack()
	must(t, err)
	conn, err := dns.Dial("tcp", s.addr)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err = conn.Write(packed)
	must(t, err)
	if reply, err := conn.ReadMsg(); err != nil || reply.Rcode != dns.RcodeFormatError {
		t.Errorf("two TSIG records should give FORMERR, got %v, %v", reply, err)
	}
}
