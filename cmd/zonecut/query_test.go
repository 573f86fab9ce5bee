package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

// serveQueries answers on loopback, over UDP and TCP, and returns the port.
func serveQueries(t *testing.T, handler dns.HandlerFunc) int {
	t.Helper()
	port := testbed.Port(t)
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan error, 2)
		server := &dns.Server{Addr: testbed.Addr(port), Net: network, Handler: handler, NotifyStartedFunc: func() { started <- nil }}
		go func() { started <- server.ListenAndServe() }()
		if err := <-started; err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return port
}

func runQuery(t *testing.T, port int, args string) (stdout, stderr string, code int) {
	t.Helper()
	var out, errs strings.Builder
	line := append([]string{"query", "@127.0.0.1", "-p", strconv.Itoa(port), "--timeout", "1m"}, strings.Fields(args)...)
	code = run(t.Context(), line, &out, &errs)
	return out.String(), errs.String(), code
}

func cannedRecords(lines ...string) (records []dns.RR) {
	for _, line := range lines {
		record, err := dns.NewRR(line)
		if err != nil {
			panic(err)
		}
		records = append(records, record)
	}
	return records
}

const hostileText = "a\x1b[2J\n;; forged\xff"

func cannedReply(w dns.ResponseWriter, request *dns.Msg) {
	reply := new(dns.Msg).SetReply(request)
	opt := reply.SetEdns0(1232, request.IsEdns0().Do()).IsEdns0()
	rr.SetDE(opt, rr.DE(request))
	switch name := request.Question[0].Name; name {
	case "child.example.":
		if rr.DE(request) {
			reply.Ns = cannedRecords(name + " 60 DELEG server-ipv4=127.0.0.2")
		} else {
			reply.Rcode = dns.RcodeNameError
			opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: rr.EDENewDelegationOnly})
		}
	case "_dsync.example.":
		reply.Answer = cannedRecords(name+" 60 DSYNC ANY 2 53 t.example.", name+` 60 SVCB 0 . key65282=manual`)
	case "big.example.":
		if reply.Truncated = w.LocalAddr().Network() == "udp"; !reply.Truncated {
			reply.Answer = cannedRecords(name + " 60 TXT whole")
		}
	case "hostile.example.":
		opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: rr.EDEKeyUnknown, ExtraText: hostileText})
		reply.Answer = append(cannedRecords(name+` 60 DELEG \# 3 000100`, name+` 60 TYPE999 \# 1 1b`),
			&dns.NULL{Hdr: dns.RR_Header{Name: hostileText + ".", Rrtype: dns.TypeNULL, Class: dns.ClassINET}, Data: hostileText})
	case "other.example.":
		reply.Question[0].Name = "else.example."
	case "example.", "cut.example.":
		soa := name + " 60 SOA ns. h. 1 2 3 4 5"
		reply.Answer = cannedRecords(soa)
		_ = w.WriteMsg(reply)
		if name == "cut.example." {
			_ = w.Close()
			return
		}
		reply.Answer = cannedRecords("a.example. 60 DELEG server-name=ns.test.", soa)
	default:
		reply.Rcode = dns.RcodeRefused
	}
	_ = w.WriteMsg(reply)
}

func TestQuery(t *testing.T) {
	port := serveQueries(t, cannedReply)
	for args, wants := range map[string][]string{
		"child.example --de":             {"flags: qr rd;", "flags: de;", "child.example.\t60\tIN\tDELEG\tserver-ipv4=127.0.0.2\n", "(udp)"},
		"child.example":                  {"status: NXDOMAIN", "flags:;", "; EDE: 34 (New Delegation Only)\n", "IN\tA\n"},
		"child.example +dnssec +de":      {"flags: do de;"},
		"child.example --norec --tcp":    {"flags: qr;", "(tcp)"},
		"deleg child.example":            {";child.example.\tIN\tDELEG\n"},
		"child.example type65433":        {"IN\tDELEGPARAM\n"},
		"big.example TXT":                {`"whole"`, "(tcp)"},
		"unknown.example":                {"status: REFUSED"},
		"hostile.example":                {`513 (Key Unknown): a\027[2J\010;; forged\255`, "DELEG\t\\# 3 000100\n", "TYPE999\t\\# 1 1b\n"},
		"example AXFR":                   {"1 2 3 4 5\na.example.\t60\tIN\tDELEG\tserver-name=ns.test.\nexample.\t60\tIN\tSOA"},
		"example AXFR --json":            {`"type": "SOA"`, `"data": "server-name=ns.test."`},
		"hostile.example --json":         {`"code": 513`},
		"_dsync.example DSYNC --dnssec ": {"flags: do;", "DSYNC\tANY UPDATE 53 t.example.\n"},
	} {
		stdout, stderr, code := runQuery(t, port, args)
		for _, want := range wants {
			if code != 0 || !strings.Contains(stdout, want) {
				t.Errorf("%s: exit %d, want %q in\n%s%s", args, code, want, stdout, stderr)
			}
		}
		raw := func(r rune) bool { return r > '~' || r < ' ' && r != '\n' && r != '\t' }
		if strings.ContainsFunc(stdout, raw) || strings.Contains(stdout, "\n;; forged") {
			t.Errorf("%s: the server's text is not escaped: %q", args, stdout)
		}
	}
}

func TestQueryShortAndJSON(t *testing.T) {
	port := serveQueries(t, cannedReply)
	want := "ANY UPDATE 53 t.example.\n0 . bootstrap=\"manual\"\n"
	if stdout, _, _ := runQuery(t, port, "_dsync.example DSYNC --short"); stdout != want {
		t.Errorf("--short printed %q, want %q", stdout, want)
	}
	stdout, _, _ := runQuery(t, port, "child.example --de --json")
	var got queryReply
	if err := json.Unmarshal([]byte(stdout), &got); err != nil {
		t.Fatal(err)
	}
	referral := []queryRecord{{queryQuestion{"child.example.", "IN", "DELEG"}, 60, "server-ipv4=127.0.0.2"}}
	if got.Status != "NOERROR" || !slices.Equal(got.EDNS.Flags, []string{"de"}) || !slices.Equal(got.Authority, referral) {
		t.Errorf("--json printed %s", stdout)
	}
}

func TestQueryFailures(t *testing.T) {
	port := serveQueries(t, cannedReply)
	for args, want := range map[string]string{
		"":                     "usage:",
		"a.example NOPE":       `unknown record type "NOPE"`,
		"a..example":           "not a domain name",
		"münchen.example":      "xn--",
		"a.example +trace":     "unknown switch",
		"a.example --trace":    "see zonecut query --help",
		"a.example @127.0.0.1": "one server",
		"a --short --json":     "choose one",
		"a --tries 0":          "above zero",
		"example IXFR":         "ask for AXFR",
		"other.example":        "another question",
		"unknown.example AXFR": "failed: REFUSED",
		"cut.example AXFR":     "before the closing SOA",
		"big.example AXFR":     "does not start with an SOA",
	} {
		if _, stderr, code := runQuery(t, port, args); code != 1 || !strings.Contains(stderr, want) {
			t.Errorf("%q: exit %d with %q, want 1 with %q", args, code, stderr, want)
		}
	}
}

func TestQueryGivesUpOnSilence(t *testing.T) {
	var seen atomic.Int32
	port := serveQueries(t, func(dns.ResponseWriter, *dns.Msg) { seen.Add(1) })
	if _, stderr, code := runQuery(t, port, "a.example --timeout 200ms --tries 2"); code != 1 || !strings.Contains(stderr, "timeout") {
		t.Errorf("exit %d with %q, want a timeout", code, stderr)
	}
	testbed.Eventually(t, func() error {
		if n := seen.Load(); n != 2 {
			return fmt.Errorf("the server saw %d queries, want 2", n)
		}
		return nil
	})
}

func TestQueryAddress(t *testing.T) {
	dir := t.TempDir()
	conf := testbed.WriteFile(t, dir, "resolv.conf", "nameserver 127.0.0.9\n")
	for server, want := range map[string]string{
		"": "127.0.0.9:99", "::1": "[::1]:99", "[::1]": "[::1]:99", "[::1]:5": "[::1]:5",
		"127.0.0.1:5": "127.0.0.1:5", "localhost": "localhost:99",
	} {
		if got, err := (&query{server: server, port: 99}).address(conf); got != want {
			t.Errorf("@%s is %q, %v; want %q", server, got, err, want)
		}
	}
	if _, err := new(query).address(testbed.WriteFile(t, dir, "empty", "")); err == nil {
		t.Error("found a server in an empty file")
	}
}
