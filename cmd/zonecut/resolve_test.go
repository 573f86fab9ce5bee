package main

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/testbed"
)

func TestResolve(t *testing.T) {
	root := memdns.Signed(t, ".", "www A 192.0.2.80\nraw TYPE10 \\# 3 1b630a", memdns.Signing{})
	port := serveQueries(t, func(w dns.ResponseWriter, query *dns.Msg) { _ = w.WriteMsg(memdns.Authority(root)(query)) })
	dir := t.TempDir()
	lab := []string{
		"resolve", "--nameserver-port", strconv.Itoa(port),
		"--root-hints", testbed.WriteFile(t, dir, "hints", ". NS ns.\nns. A 127.0.0.1"),
		"--trust-anchor", testbed.WriteFile(t, dir, "anchor", root.DSLine()),
	}
	const loopback = " --reach 127.0.0.0/8,::1"
	tests := []struct {
		args           string
		code           int
		stdout, stderr string
	}{
		{"www" + loopback, 0, ";; www. A: NOERROR, secure\nwww.\t", ""},
		{"www mx" + loopback, 0, ";; www. MX: NODATA, secure\n;; denied by .\n", ""},
		{"none --json" + loopback, 0, `"status": "NXDOMAIN"`, ""},
		{"raw NULL" + loopback, 0, "NULL\t\\# 3 1b630a\n", ""},
		{"www --reach ::1/128", 1, "SERVFAIL, indeterminate", "not allowed by the reach option: 127.0.0.1 is outside ::1/128"},
		{fmt.Sprint("www --reach ::1/128 --resolver 127.0.0.1:", port), 1, "SERVFAIL, indeterminate", "--allow-legacy-resolver"},
		{fmt.Sprint("www --reach ::1/128 --allow-legacy-resolver --resolver 127.0.0.1:", port), 0, "NOERROR, secure", ""},
		{loopback, 1, "", "usage: zonecut resolve NAME [TYPE]"},
		{"a..b" + loopback, 1, "", "not a domain name"},
		{"www NOPE" + loopback, 1, "", "unknown record type"},
		{"www AXFR" + loopback, 1, "", "not a type that can be looked up"},
		{"www --reach 127.0.0.0/99", 1, "", "--reach: "},
		{"www --resolver localhost" + loopback, 1, "", "--resolver: "},
		{"www --trust-anchor missing" + loopback, 1, "", "--trust-anchor: "},
	}
	for _, test := range tests {
		var stdout, stderr strings.Builder
		code := run(t.Context(), append(lab, strings.Fields(test.args)...), &stdout, &stderr)
		if code != test.code || !strings.Contains(stdout.String(), test.stdout) || !strings.Contains(stderr.String(), test.stderr) {
			t.Errorf("%s: exit code %d\n%s%s", test.args, code, &stdout, &stderr)
		}
	}
}
