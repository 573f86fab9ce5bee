package test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

// plainZone returns a zone file for any origin.
func plainZone(serial int, records string) string {
	return fmt.Sprintf("$TTL 300\n@ SOA ns h %d 1 1 864000 300\n@ NS ns\nns A 127.0.0.1\n%s\n", serial, records)
}

func cutAt(label string) string {
	return fmt.Sprintf("%[1]s NS ns.%[1]s\nns.%[1]s A 127.0.0.2\n%[1]s DELEG server-ipv4=127.0.0.2\n%[1]s DS 1 13 2 %[2]s\n", label, strings.Repeat("ab", 32))
}

// loopbackBlock returns a server block. Semicolons part its lines.
func loopbackBlock(zone string, port int, lines string) string {
	return fmt.Sprintf("%s:%d {\nbind 127.0.0.1\n%s\n}\n", zone, port, strings.ReplaceAll(lines, ";", "\n"))
}

// outline gives a reply's rcode, flags and the types of its three sections.
func outline(reply *dns.Msg) string {
	text := dns.RcodeToString[reply.Rcode]
	if reply.Authoritative {
		text += " aa"
	}
	for _, section := range [][]dns.RR{reply.Answer, reply.Ns, reply.Extra} {
		text += "|"
		for _, record := range section {
			if rrtype := record.Header().Rrtype; rrtype != dns.TypeOPT {
				text += " " + dns.Type(rrtype).String()
			}
		}
	}
	return text
}

// awaitOutline waits for a reply whose outline starts with want.
func awaitOutline(t *testing.T, port int, want, name string, qtype uint16, options ...testbed.Option) {
	t.Helper()
	testbed.Eventually(t, func() error {
		reply, err := testbed.TryAsk(testbed.Addr(port), name, qtype, options...)
		if err == nil && !strings.HasPrefix(outline(reply), want) {
			err = fmt.Errorf("want %s, got %s", want, reply)
		}
		return err
	})
}

func wantOutline(t *testing.T, port int, want, name string, qtype uint16, options ...testbed.Option) *dns.Msg {
	t.Helper()
	reply := testbed.Ask(t, testbed.Addr(port), name, qtype, options...)
	if !strings.HasPrefix(outline(reply), want) {
		t.Errorf("%s %s: want %s, got %s", name, dns.Type(qtype), want, outline(reply))
	}
	return reply
}

func TestDelegFollowsItsBackends(t *testing.T) {
	t.Parallel()
	dir, primary := t.TempDir(), testbed.Port(t)
	ports := map[string]int{"livezone z/db.example {;reload 20ms;};transfer {;to *;}": primary}
	for _, backend := range []string{"file z/db.example {;reload 20ms;};transfer {;to *;}", "auto {;directory z;reload 50ms;}"} {
		ports[backend] = testbed.Port(t)
	}
	var corefile string
	for backend, port := range ports {
		corefile += loopbackBlock("example.", port, "deleg;cache;minimal;"+backend)
	}
	testbed.WriteFile(t, dir, "z/db.example", plainZone(1, cutAt("a")))
	testbed.StartCoreDNS(t, dir, corefile)
	ports["secondary"] = testbed.Port(t)
	testbed.StartCoreDNS(t, t.TempDir(), loopbackBlock("example.", ports["secondary"], "deleg;secondary {;transfer from "+testbed.Addr(primary)+";}"))

	for _, port := range ports {
		awaitOutline(t, port, "NOERROR|| DELEG|", "x.a.example.", dns.TypeA, testbed.DE)
		wantOutline(t, port, "NOERROR|| NS| A", "x.a.example.", dns.TypeA)
		if !rr.DE(wantOutline(t, port, "NOERROR aa| A|", "ns.example.", dns.TypeA, testbed.DE)) ||
			rr.DE(wantOutline(t, port, "NOERROR aa| A|", "ns.example.", dns.TypeA)) {
			t.Error("DE in the reply is not that of the query")
		}
	}
	testbed.WriteFile(t, dir, "z/db.example", plainZone(2, "a DELEG server-ipv4=127.0.0.3\nold.a A 127.0.0.2"))
	for backend, port := range ports {
		awaitOutline(t, port, "NXDOMAIN aa|| SOA|", "old.a.example.", dns.TypeA)
		wantOutline(t, port, "NOERROR|| DELEG|", "old.a.example.", dns.TypeA, testbed.DE)
		if strings.Contains(backend, "to *") {
			out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "query", "@"+testbed.Addr(port), "example.", "AXFR")
			if err != nil || !strings.Contains(out, "old.a.example.") || !strings.Contains(out, "server-ipv4=127.0.0.3") {
				t.Errorf("the transfer from %s lacks records: %v\n%s", backend, err, out)
			}
		}
	}
	out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "query", "@"+testbed.Addr(primary), "--de", "x.a.example.")
	if err != nil || !strings.Contains(out, "DELEG\tserver-ipv4=127.0.0.3") {
		t.Errorf("query --de: %v\n%s", err, out)
	}
}

func TestParentAndChildOnOneServer(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testbed.WriteFile(t, dir, "root", plainZone(1, cutAt("top")))
	testbed.WriteFile(t, dir, "top", plainZone(1, cutAt("mid")))
	testbed.WriteFile(t, dir, "mid", plainZone(1, cutAt("low")))
	testbed.WriteFile(t, dir, "low", plainZone(1, ""))
	zones := []string{".", "top.", "mid.top.", "low.mid.top."}
	ports := map[string]int{}
	var corefile string
	// For each zone: f or l is its backend, and a capital adds deleg to its block.
	for _, layout := range []string{"one:ffff", "one:lflf", "one:flfl", "one:llll", "own:FFFF", "own:LLLL", "own:LFLf", "own:FLFl"} {
		port, shared := testbed.Port(t), "deleg;cache"
		ports[layout] = port
		for i, file := range []string{"root", "top", "mid", "low"} {
			letter := layout[4+i]
			line := map[byte]string{'f': "file", 'l': "livezone"}[letter|0x20] + " " + file + " " + zones[i]
			if shared += ";" + line; letter < 'a' {
				line += ";deleg"
			}
			if layout[:3] == "own" {
				corefile += loopbackBlock(zones[i], port, line+";cache")
			}
		}
		if layout[:3] == "one" {
			corefile += loopbackBlock(".", port, shared)
		}
	}
	testbed.StartCoreDNS(t, dir, corefile)
	for layout, port := range ports {
		t.Run(layout, func(t *testing.T) {
			for _, child := range slices.Concat(zones[1:], zones[1:]) { // the second time from a warm cache
				wantOutline(t, port, "NOERROR aa|| SOA|", child, rr.TypeDELEG)
				wantOutline(t, port, "NOERROR aa| DELEG|", child, rr.TypeDELEG, testbed.DE)
				wantOutline(t, port, "NOERROR aa| DS|", child, dns.TypeDS)
				wantOutline(t, port, "NOERROR aa| DS|", strings.ToUpper(child), dns.TypeDS, testbed.DE)
				wantOutline(t, port, "NOERROR aa| NS|", child, dns.TypeNS, testbed.DE)
				wantOutline(t, port, "NOERROR aa| A|", "ns."+child, dns.TypeA, testbed.DE)
				wantOutline(t, port, "NOERROR aa|| SOA|", "ns."+child, dns.TypeDS)
			}
		})
	}
}

func TestAliasesToACutAreNotCached(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), testbed.Port(t)
	testbed.WriteFile(t, dir, "a", plainZone(1, "far CNAME near.b."))
	testbed.WriteFile(t, dir, "b", plainZone(1, "near CNAME x.new.c."))
	testbed.WriteFile(t, dir, "c", plainZone(1, "new DELEG server-ipv4=127.0.0.2"))
	testbed.StartCoreDNS(t, dir, loopbackBlock(".", port, "deleg;cache;file a a.;file b b.;file c c."))
	for _, name := range []string{"far.a.", "near.b."} {
		wantOutline(t, port, "NOERROR aa| CNAME||", name, dns.TypeA)
		wantOutline(t, port, "NOERROR aa| CNAME||", name, dns.TypeA, testbed.DE)
	}
}

func TestGlueOrTruncation(t *testing.T) {
	t.Parallel()
	dir, records := t.TempDir(), ""
	for i := range 13 {
		records += fmt.Sprintf("big NS n%[1]d.big\nn%[1]d.big A 127.0.1.%[1]d\nn%[1]d.big AAAA ::1\nsibling NS n%[1]d.big\n", i)
	}
	testbed.WriteFile(t, dir, "db", plainZone(1, records))
	file, live := testbed.Port(t), testbed.Port(t)
	testbed.StartCoreDNS(t, dir, loopbackBlock("example.", file, "deleg;minimal;file db")+loopbackBlock("example.", live, "livezone db"))
	for _, port := range []int{file, live} {
		if reply := testbed.Ask(t, testbed.Addr(port), "big.example.", dns.TypeA, testbed.NoEDNS); !reply.Truncated {
			t.Errorf("glue is missing, but TC is clear:\n%s", reply)
		}
		if reply := testbed.Ask(t, testbed.Addr(port), "sibling.example.", dns.TypeA, testbed.NoEDNS); reply.Truncated || len(reply.Ns) != 13 || len(reply.Extra) == 0 {
			t.Errorf("want the sibling glue that fits:\n%s", reply)
		}
		for _, name := range []string{"big.example.", "sibling.example."} {
			if reply := testbed.Ask(t, testbed.Addr(port), name, dns.TypeA); reply.Truncated || len(reply.Extra) != 26+1 {
				t.Errorf("want all glue:\n%s", reply)
			}
		}
	}
}

// signedWithoutADT returns the signed conformance zone, less the flag on its keys.
func signedWithoutADT(t *testing.T) string {
	text, err := os.ReadFile(conformanceFile(t, "cuts.nsec.zone"))
	if err != nil {
		t.Fatal(err)
	}
	return strings.NewReplacer("DNSKEY\t258", "DNSKEY\t256", "DNSKEY\t259", "DNSKEY\t257").Replace(string(text))
}

const doubtfulDELEG = "mix DELEG server-ipv4=127.0.0.2 server-name=ns.example.net.\nin DELEG server-name=ns.in.example.\n"

func TestDelegWarns(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testbed.WriteFile(t, dir, "signed", signedWithoutADT(t))
	testbed.WriteFile(t, dir, "doubtful", plainZone(1, doubtfulDELEG+"@ DELEG server-ipv4=127.0.0.2"))
	server := testbed.StartCoreDNS(t, dir, loopbackBlock("example.", testbed.Port(t), "deleg;file signed")+
		loopbackBlock("example.", testbed.Port(t), "deleg;file doubtful")+loopbackBlock("example.", testbed.Port(t), "livezone signed"))
	for range 2 { // a restart says it again
		for _, finding := range []string{"plugin/deleg: .*ADT", "plugin/livezone: .*ADT", "without `deleg`", "not at the apex", "mix.example. DELEG", "inside the delegated"} {
			server.WaitLog(finding)
		}
		server.Restart()
	}
}

func TestDelegInspectsEachVersion(t *testing.T) {
	t.Parallel()
	dir, metrics := t.TempDir(), testbed.Addr(testbed.Port(t))
	testbed.WriteFile(t, dir, "db", plainZone(1, ""))
	testbed.StartCoreDNS(t, dir, loopbackBlock("example.", testbed.Port(t), "prometheus "+metrics+";deleg;file db {;reload 20ms;}"))
	testbed.WriteFile(t, dir, "db", plainZone(2, doubtfulDELEG))
	testbed.Eventually(t, func() error {
		if got := testbed.Metric(t, metrics, "coredns_deleg_zone_findings"); got != 2 {
			return fmt.Errorf("%v findings", got)
		}
		return nil
	})
}

func TestServingRefusesToStart(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string][]string{
		"deleg":                                  {"Corefile:3", "needs a backend"},
		"deleg {;nosuch;};file db":               {"Corefile:4", "unknown property"},
		"deleg;deleg;file db":                    {"Corefile:4", "once"},
		"deleg;file db;dnssec":                   {"Corefile:3", "beside `dnssec`"},
		"deleg;file db;sign db {;directory .;}":  {"Corefile:3", "beside `sign`"},
		"deleg;file relative":                    {"relative"},
		"deleg;file unaware":                     {"Corefile:3", "does not know DELEG"},
		"livezone":                               {"Corefile:3", "usage"},
		"livezone db {;reload soon;}":            {"Corefile:4", "not a duration"},
		"livezone db;livezone db":                {"Corefile:4", "twice"},
		"livezone absent":                        {"Corefile:3", "absent"},
		"livezone broken":                        {"Corefile:3", "broken:5"},
		"zonecut {;checks some;}":                {"Corefile:4", "live, local"},
		"zonecut {;state db/below;};livezone db": {"Corefile:6", "cannot open the store"},
	} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			testbed.WriteFile(t, dir, "db", plainZone(1, ""))
			testbed.WriteFile(t, dir, "broken", plainZone(1, "a A 1.2.3"))
			testbed.WriteFile(t, dir, "relative", plainZone(1, "a DELEG server-name=ns"))
			testbed.WriteFile(t, dir, "unaware", signedWithoutADT(t)+"a.example. 300 DELEG server-ipv4=127.0.0.2\n")
			log := testbed.FailToStart(t, dir, loopbackBlock("example.", testbed.Port(t), lines))
			for _, part := range want {
				if !strings.Contains(log, part) {
					t.Errorf("%q is missing", part)
				}
			}
		})
	}
}

func TestCheckCommand(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		zone, args, want string
		passes           bool
	}{
		{plainZone(7, cutAt("a")), "example.", "serial 7, names 4, errors 0, warnings 0", true},
		{plainZone(1, ""), "", "does not say which zone", false},
		{signedWithoutADT(t), "", "ADT", true},
		{plainZone(1, doubtfulDELEG), "example.", "db:6: in.example. DELEG", true},
		{plainZone(1, doubtfulDELEG), "example. --strict", "warnings 2", false},
		{plainZone(1, "@ DELEG server-ipv4=127.0.0.2"), "example.", "db:5: example. DELEG", false},
		{plainZone(1, "a A 1.2.3"), "example.", "db:5", false},
	} {
		args := append([]string{"check", testbed.WriteFile(t, t.TempDir(), "db", c.zone)}, strings.Fields(c.args)...)
		if out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, args...); (err == nil) != c.passes || !strings.Contains(out, c.want) {
			t.Errorf("want %q, got %v:\n%s", c.want, err, out)
		}
	}
}

func TestRootZoneReferrals(t *testing.T) {
	t.Parallel()
	path := os.Getenv("ZONECUT_ROOT_ZONE")
	if path == "" {
		t.Skip("ZONECUT_ROOT_ZONE does not name a copy of the root zone")
	}
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	cuts, addresses := map[string][]dns.RR{}, map[string][]dns.RR{}
	parser := dns.NewZoneParser(strings.NewReader(string(text)), ".", path)
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		switch header := record.Header(); {
		case header.Rrtype == dns.TypeNS && header.Name != ".":
			cuts[header.Name] = append(cuts[header.Name], record)
		case header.Rrtype == dns.TypeA || header.Rrtype == dns.TypeAAAA:
			addresses[header.Name] = append(addresses[header.Name], record)
		}
	}
	if parser.Err() != nil || len(cuts) < 1000 {
		t.Fatalf("%d delegations: %v", len(cuts), parser.Err())
	}
	file, live := testbed.Port(t), testbed.Port(t)
	testbed.StartCoreDNS(t, t.TempDir(), loopbackBlock(".", file, "deleg;file "+path)+loopbackBlock(".", live, "livezone "+path))
	for cut, servers := range cuts {
		var glue []dns.RR
		for _, server := range servers {
			glue = append(glue, addresses[server.(*dns.NS).Ns]...)
		}
		for _, port := range []int{file, live} {
			reply := testbed.Ask(t, testbed.Addr(port), "www."+cut, dns.TypeA, testbed.DE)
			if reply.Truncated || !slices.Equal(sortedText(reply.Ns), sortedText(servers)) || !slices.Equal(sortedText(reply.Extra), sortedText(glue)) {
				t.Fatalf("want %v and %v, got\n%s", servers, glue, reply)
			}
		}
	}
	t.Logf("%d referrals carry their NS set and glue", len(cuts))
}

func sortedText(records []dns.RR) []string {
	var lines []string
	for _, record := range records {
		if record.Header().Rrtype != dns.TypeOPT {
			lines = append(lines, strings.ToLower(record.String()))
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}
