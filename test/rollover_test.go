package test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const shortLived = "$TTL 2\n@ SOA ns hostmaster 1 3600 600 864000 2\n@ NS ns\nns A 127.0.0.1\n"

// rollingZone is a child that goes through one kind of rollover.
type rollingZone struct {
	origin, chain string
	// The lines in `sign` at first, and those that start the rollover, given the keys.
	options string
	begin   func(zsk, ksk uint16) string
	// replaces says which of the two tags must be gone at the end.
	replacesZSK, replacesKSK bool

	zsk, ksk uint16
}

func askKeys(t *testing.T, addr, origin string) (keys []*dns.DNSKEY) {
	for _, record := range testbed.Ask(t, addr, origin, dns.TypeDNSKEY, testbed.TCP).Answer {
		keys = append(keys, record.(*dns.DNSKEY))
	}
	return keys
}

// askCDS returns the tag in a zone's one CDS record, and that as a DS.
func askCDS(t *testing.T, addr, origin string) (uint16, string) {
	answer := testbed.Ask(t, addr, origin, dns.TypeCDS, testbed.TCP).Answer
	if len(answer) != 1 {
		t.Fatalf("CDS of %s: %v", origin, answer)
	}
	return answer[0].(*dns.CDS).KeyTag, strings.Replace(answer[0].String(), "\tCDS\t", "\tDS\t", 1) + "\n"
}

// validateThroughout asks a resolver until the returned function is called.
func validateThroughout(t *testing.T, resolver string, zones []*rollingZone) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var asking sync.WaitGroup
	for _, z := range zones {
		asking.Go(func() {
			secure := 0
			for round := 0; ctx.Err() == nil; round++ {
				// New names meet cached keys, and old names new keys.
				for name, rcode := range map[string]int{
					"ns": dns.RcodeSuccess, fmt.Sprint("n", round, ".wild"): dns.RcodeSuccess, "wild": dns.RcodeSuccess,
					fmt.Sprint("n", round): dns.RcodeNameError, "new": dns.RcodeSuccess, fmt.Sprint("n", round, ".new"): dns.RcodeNameError,
				} {
					reply, err := testbed.TryAsk(resolver, name+"."+z.origin, dns.TypeA, testbed.RD, testbed.DO, testbed.TCP)
					if err != nil {
						continue // a slow machine, and no verdict
					}
					if secure++; reply.Rcode != rcode || !reply.AuthenticatedData {
						t.Errorf("Unbound does not find %s.%s secure:\n%s", name, z.origin, reply)
						return
					}
				}
				time.Sleep(100 * time.Millisecond)
			}
			if secure < 30 {
				t.Errorf("only %d answers for %s", secure, z.origin)
			}
		})
	}
	return func() { cancel(); asking.Wait() }
}

func TestUnboundValidatesThroughRollovers(t *testing.T) {
	t.Parallel()
	rollKSK := func(_, ksk uint16) string { return fmt.Sprint("roll ", ksk) }
	zones := []*rollingZone{
		{origin: "zsk.example.", chain: "nsec", replacesZSK: true, begin: func(zsk, _ uint16) string { return fmt.Sprint("roll ", zsk) }},
		{origin: "ksk.example.", chain: "nsec3", replacesKSK: true, begin: rollKSK},
		{origin: "csk.example.", chain: "nsec", options: "scheme csk", replacesKSK: true, begin: rollKSK},
		{origin: "scheme.example.", chain: "nsec3", replacesZSK: true, replacesKSK: true, begin: func(_, _ uint16) string { return "scheme csk" }},
		{origin: "alg.example.", chain: "nsec", replacesZSK: true, replacesKSK: true, begin: func(_, _ uint16) string { return "algorithm ed25519" }},
	}
	dir, port, metrics := t.TempDir(), testbed.Port(t), testbed.Addr(testbed.Port(t))
	addr := testbed.Addr(port)
	testbed.WriteFile(t, dir, "zone", shortLived+"*.wild A 192.0.2.1\nnew DELEG server-ipv4=127.0.1.1\n")
	corefile := func() (text string) {
		for _, z := range zones {
			text += fmt.Sprintf("%s:%d {\nbind 127.0.0.1\nprometheus %s\ndeleg\nlivezone zone {\nsign %s {\npropagation 2s\nparent_ttl 4s\n%s\n}\n}\n}\n",
				z.origin, port, metrics, z.chain, z.options)
		}
		return text
	}
	children := testbed.StartCoreDNS(t, dir, corefile())
	reload := func() {
		if err := children.Reload(corefile()); err != nil {
			t.Fatal(err)
		}
	}
	delegations := func() string {
		text := shortLived
		for _, z := range zones {
			_, ds := askCDS(t, addr, z.origin)
			text += fmt.Sprintf("%[1]s NS ns.%[1]s\nns.%[1]s A 127.0.0.1\n%s", z.origin, ds)
		}
		return text
	}
	parent := newSignedServer(t, "example.", delegations()).start("sign")
	_, anchor := askCDS(t, parent.addr, "example.")
	config := fmt.Sprintf("  trust-anchor: %q\n  harden-algo-downgrade: yes\n  aggressive-nsec: no\n  qname-minimisation: no\n"+
		"stub-zone:\n  name: example.\n  stub-addr: 127.0.0.1@%d\n", strings.Join(strings.Fields(anchor), " "), parent.port)
	for _, z := range zones {
		config += fmt.Sprintf("stub-zone:\n  name: %s\n  stub-addr: 127.0.0.1@%d\n", z.origin, port)
		for _, key := range askKeys(t, addr, z.origin) {
			if key.Flags&dns.SEP != 0 {
				z.ksk = key.KeyTag()
			} else {
				z.zsk = key.KeyTag()
			}
		}
		z.options += "\n" + z.begin(z.zsk, z.ksk)
	}
	resolver := testbed.Addr(testbed.Port(t))
	testbed.StartUnbound(t, t.TempDir(), resolver, config)
	defer validateThroughout(t, resolver, zones)()

	reload()
	for _, z := range zones[1:] {
		children.WaitLog("Zone " + z.origin + ".*held until the parent has the DS")
	}
	const stageMetric = "coredns_livezone_rollover_stage_timestamp_seconds"
	testbed.Eventually(t, func() error {
		if testbed.Metric(t, metrics, stageMetric, `zone="ksk.example."`, `held_by="parent"`) == 0 {
			return fmt.Errorf("no %s shows the hold", stageMetric)
		}
		return nil
	})
	parent.edit(delegations())
	for _, z := range zones[1:] {
		tag, _ := askCDS(t, addr, z.origin)
		z.options += fmt.Sprint("\nparent_has ", tag)
	}
	reload()
	testbed.Eventually(t, func() error {
		if testbed.Metric(t, metrics, stageMetric) != 0 {
			return fmt.Errorf("%s shows a rollover", stageMetric)
		}
		return nil
	})
	for _, z := range zones {
		keys := askKeys(t, addr, z.origin)
		gone := func(tag uint16) bool {
			return !slices.ContainsFunc(keys, func(key *dns.DNSKEY) bool { return key.KeyTag() == tag })
		}
		if len(keys) != 2 || gone(z.zsk) != z.replacesZSK || gone(z.ksk) != z.replacesKSK {
			t.Errorf("%s began with the keys %d and %d, and ends with %v", z.origin, z.zsk, z.ksk, keys)
		}
	}
	time.Sleep(3 * time.Second) // so that Unbound fetches the last state too
}
