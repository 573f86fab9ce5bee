package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
)

func TestKeygen(t *testing.T) {
	for want, flags := range map[dnskey.Algorithm][]string{dnskey.Ed25519: nil, dnskey.ECDSAP256: {"--algorithm", "13"}} {
		var stdout, stderr strings.Builder
		args := append([]string{"keygen", "--dir", filepath.Join(t.TempDir(), "new", "keys"), "Child.Example"}, flags...)
		if code := run(t.Context(), args, &stdout, &stderr); code != 0 {
			t.Fatalf("exit %d: %s", code, &stderr)
		}
		prefix, record, _ := strings.Cut(stdout.String(), "\n")
		_, rrtype, key, err := dnskey.ReadPair(prefix)
		if err != nil {
			t.Fatal(err)
		}
		if rrtype != dns.TypeKEY || key.Public().Algorithm != want || record != "child.example. IN KEY "+key.Public().String()+"\n" {
			t.Errorf("made a %s and printed %s", key, &stdout)
		}
	}
}

func TestKeygenRefuses(t *testing.T) {
	for want, args := range map[string][]string{
		"one zone name":      nil,
		"not a domain name":  {"a..b"},
		"use one of ED25519": {"--algorithm", "RSASHA1", "child.example."},
	} {
		var stdout, stderr strings.Builder
		dir := t.TempDir()
		if code := run(t.Context(), append([]string{"keygen", "--dir", dir}, args...), &stdout, &stderr); code != 1 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%v: exit %d: %s", args, code, &stderr)
		}
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("%v left %v, %v", args, left, err)
		}
	}
}
