package test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

const plainParent = "$ORIGIN example.\n$TTL 300\n@ SOA ns h 1 1 1 1 300\n@ NS ns\nns A 127.0.0.1\n* TXT wild\nscanner TXT kept\n"

// announced sums up an authoritative answer as its sorted RDATA, or its kind of denial.
func announced(t *testing.T, addr, name string, qtype uint16) string {
	t.Helper()
	reply := testbed.Ask(t, addr, name, qtype)
	var parts []string
	for _, record := range reply.Answer {
		if record.Header().Name != name {
			t.Errorf("%s is answered with %s", name, record)
		}
		parts = append(parts, strings.SplitN(rr.Text(record), "\t", 5)[4])
	}
	slices.Sort(parts)
	switch {
	case !reply.Authoritative:
		return "not authoritative"
	case parts != nil:
		return strings.Join(parts, " | ")
	case len(reply.Ns) != 1 || reply.Ns[0].Header().Rrtype != dns.TypeSOA:
		return "no SOA"
	case reply.Rcode == dns.RcodeNameError:
		return "NXDOMAIN"
	}
	return "NODATA"
}

func TestAnnouncementsOverEachBackend(t *testing.T) {
	t.Parallel()
	const defaults = "CDS SCANNER 0 scanner.example. | CSYNC SCANNER 0 ."
	for name, c := range map[string]struct{ zone, backend, options string }{
		"livezone": {"example.", "livezone db\ndeleg\ncache", ""},
		"file":     {"example.", "file db\ndeleg\ncache", ""},
		"own zone": {"_dsync.example.", "", "ns ns.example."},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, port, metrics := t.TempDir(), testbed.Port(t), testbed.Addr(testbed.Port(t))
			testbed.WriteFile(t, dir, "db", plainParent)
			testbed.WriteFile(t, dir, "table", "\ufeff# registrars\r\nlisted CDS NOTIFY 5300 r1.test\r\na.deep.example. any update 53 r2.test. ; two labels")
			server := testbed.StartCoreDNS(t, dir, fmt.Sprintf(`%s:%d {
				bind 127.0.0.1
				prometheus %s
				dsync {
					endpoint CDS SCANNER 0 scanner.example.
					endpoint CSYNC SCANNER 0 .
					child written CSYNC NOTIFY 5359 r0.test.
					child lost CDS NOTIFY 5359 nowhere.example.
					table table
					reload 50ms
					address scanner.example. 127.0.0.2 ::1
					bootstrap scanner.example. at-ns manual
					interval scanner.example. 1d
					%s
				}
				%s
			}`, c.zone, port, metrics, c.options, c.backend))
			addr := testbed.Addr(port)
			want := func(name string, qtype uint16, want string) {
				t.Helper()
				if got := announced(t, addr, name, qtype); got != want {
					t.Errorf("%s %s: %s, want %s", name, dns.Type(qtype), got, want)
				}
			}
			for _, name := range []string{"_dsync", "any._dsync", "x.y._dsync", "deep._dsync", "b.deep._dsync"} {
				want(name+".example.", rr.TypeDSYNC, defaults)
				want(name+".example.", dns.TypeTXT, "NODATA")
			}
			want("written._dsync.example.", rr.TypeDSYNC, "CSYNC NOTIFY 5359 r0.test.")
			want("listed._dsync.example.", rr.TypeDSYNC, "CDS NOTIFY 5300 r1.test.")
			want("a.deep._dsync.example.", rr.TypeDSYNC, "ANY UPDATE 53 r2.test.")
			want("below.listed._dsync.example.", rr.TypeDSYNC, "NXDOMAIN")
			if c.backend == "" {
				want("_dsync.example.", dns.TypeNS, "ns.example.")
				server.WaitLog("publish it in its own zone: scanner.example. 3600 IN SVCB")
			} else {
				want("scanner.example.", dns.TypeSVCB, `0 . bootstrap="at-ns,manual" interval=86400`)
				server.WaitLog("the target nowhere.example. has no address")
				want("scanner.example.", dns.TypeAAAA, "::1")
				want("scanner.example.", dns.TypeTXT, `"kept"`)
				want("other.example.", dns.TypeTXT, `"wild"`)
			}

			testbed.WriteFile(t, dir, "table", "listed CDS NOTIFY 1 a.test.\nlisted CDS NOTIFY 2 b.test.\n")
			server.WaitLog("last good table stays.*table:2: .*only one record")
			want("listed._dsync.example.", rr.TypeDSYNC, "CDS NOTIFY 5300 r1.test.")
			testbed.WriteFile(t, dir, "table", "fresh CDS NOTIFY 1 a.test.\n")
			server.WaitLog("loaded .*table")
			want("fresh._dsync.example.", rr.TypeDSYNC, "CDS NOTIFY 1 a.test.")
			want("listed._dsync.example.", rr.TypeDSYNC, defaults)
			testbed.Eventually(t, func() error {
				if count := testbed.Metric(t, metrics, "coredns_dsync_records"); count != 7 {
					return fmt.Errorf("%v records are counted", count)
				}
				return nil
			})
		})
	}
}

func TestDerivedAnnouncementFollowsTheReceiver(t *testing.T) {
	t.Parallel()
	p := newParentServer(t).start()
	wantPort := func() {
		t.Helper()
		rdata := " 3600 DSYNC ANY UPDATE " + strings.TrimPrefix(p.updates, "127.0.0.1:") + " updater.example."
		p.wantRecords("_dsync.example.", "_dsync.example."+rdata, "*._dsync.example."+rdata) // by AXFR
	}
	wantPort()
	if got := announced(t, p.dns, "updater.example.", dns.TypeSVCB); got != `0 . bootstrap="manual"` {
		t.Errorf("the SVCB is %s", got)
	}
	before := p.records("example.")
	p.Restart()
	p.wantRecords("example.", before...) // with the same serial

	p.updates = testbed.Addr(testbed.Port(t))
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	wantPort()
	if err := p.Reload(regexp.MustCompile(`(?s)dsync \{.*?\}`).ReplaceAllString(p.corefile(), "")); err != nil {
		t.Fatal(err)
	}
	p.wantRecords("_dsync.example.")
	p.wantRecords("updater.example.")
}

func TestAnnouncementValidatesUnderStockDNSSEC(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), testbed.Port(t)
	testbed.WriteFile(t, dir, "db", plainParent)
	key, err := dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)
	if err != nil {
		t.Fatal(err)
	}
	prefix, err := dnskey.WritePair(dir, dnsname.MustParse("example."), dns.TypeDNSKEY, key)
	if err != nil {
		t.Fatal(err)
	}
	testbed.StartCoreDNS(t, dir, fmt.Sprintf(`example.:%d {
		bind 127.0.0.1
		dnssec {
			key file %s
		}
		dsync {
			endpoint CDS NOTIFY 5359 notify.example.
			bootstrap notify.example. at-ns
			publish wildcard
		}
		file db
	}`, port, filepath.Base(prefix)))
	resolver := testbed.Addr(testbed.Port(t))
	testbed.StartUnbound(t, t.TempDir(), resolver, fmt.Sprintf("trust-anchor-file: %q\nstub-zone:\n name: example.\n stub-addr: 127.0.0.1@%d\n", prefix+".key", port))
	for _, c := range []struct {
		name    string
		qtype   uint16
		records int
	}{{"child._dsync.example.", rr.TypeDSYNC, 2}, {"notify.example.", dns.TypeSVCB, 2}, {"_dsync.example.", rr.TypeDSYNC, 0}} {
		if reply := testbed.Ask(t, resolver, c.name, c.qtype, testbed.RD, testbed.DO); !reply.AuthenticatedData || len(reply.Answer) != c.records {
			t.Errorf("Unbound says %v", reply)
		}
	}
}

func TestAnnouncementStopsWhenTheZoneIsSigned(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), testbed.Port(t)
	testbed.WriteFile(t, dir, "db", "$ORIGIN example.\n@ 300 SOA ns h 1 1 1 1 300\n")
	server := testbed.StartCoreDNS(t, dir, fmt.Sprintf(
		"example.:%d {\nbind 127.0.0.1\ndsync {\nendpoint CDS SCANNER 0 .\n}\nfile db {\nreload 50ms\n}\n}", port))
	testbed.WriteFile(t, dir, "db", "$INCLUDE "+conformanceFile(t, "cuts.nsec.zone")+"\n")
	server.WaitLog("Successfully reloaded")
	if got := announced(t, testbed.Addr(port), "child._dsync.example.", rr.TypeDSYNC); got != "NXDOMAIN" {
		t.Errorf("the signed zone has %s", got)
	}
	server.WaitLog("nothing is announced")
}

func TestAnnouncerRefusesToStart(t *testing.T) {
	t.Parallel()
	const some = "endpoint CDS SCANNER 0 .\n"
	signed := conformanceFile(t, "cuts.nsec.zone")
	for name, c := range map[string]struct{ options, rest, want string }{
		"signed file":     {some, "file " + signed, "is signed.*livezone FILE . sign .*dnssec.*delegate _dsync.example."},
		"signed livezone": {some, "livezone " + signed, "unsigned records to a signed zone.*`sign`.*zone of their own"},
		"no backend":      {some, "whoami", "Corefile:3: no livezone, file"},
		"nothing":         {"target t.example.", "file db", "nothing to announce"},
		"twice":           {some + "endpoint CDS SCANNER 0 s.example.", "file db", "Corefile:5 .*only one record"},
		"port 0":          {"endpoint CDS NOTIFY 0 n.example.", "file db", "needs a port"},
		"scanner's port":  {"endpoint CDS SCANNER 53 s.example.", "file db", "takes port 0"},
		"foreign child":   {"child a.test. CDS NOTIFY 1 n.test.", "file db", "cannot be a child"},
		"missing table":   {"table missing", "file db", "missing"},
		"no target":       {some, "livezone db\nzonecut {\nchecks local\n}\nddnsrecv {\nlisten LISTEN\n}", "`target NAME` is needed"},
		"drift": {
			"target t.example.\nendpoint ANY UPDATE 1 t.example.",
			"livezone db\nzonecut {\nchecks local\n}\nddnsrecv {\nlisten LISTEN\n}", "contradicts ddnsrecv",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			testbed.WriteFile(t, dir, "db", plainParent)
			rest := strings.ReplaceAll(c.rest, "LISTEN", testbed.Addr(testbed.Port(t)))
			out := testbed.FailToStart(t, dir, fmt.Sprintf("example.:%d {\nbind 127.0.0.1\ndsync {\n%s\n}\n%s\n}", testbed.Port(t), c.options, rest))
			if !regexp.MustCompile(c.want).MatchString(out) {
				t.Errorf("want %q in %q", c.want, out)
			}
		})
	}
}
