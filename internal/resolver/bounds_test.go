package resolver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/memdns"
)

func silent(*dns.Msg) *dns.Msg { return nil }

func TestFailingServersArePassedOver(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		child := w.plain("child.test.", www+"big TXT "+strings.Repeat(strings.Repeat("y", 250)+" ", 8))
		w.tld(w.plain("test.", "child DELEG server-ipv4=127.0.1.1,127.0.1.2,127.0.1.3,127.0.1.4,127.0.1.5,127.0.1.6 server-ipv6=::1"))
		w.Serve("127.0.1.1", silent)
		w.serve("127.0.1.2") // refuses
		w.Serve("127.0.1.3", func(q *dns.Msg) *dns.Msg { return new(dns.Msg).SetRcode(q, dns.RcodeServerFailure) })
		w.serve("127.0.1.4", w.plain("test.", byNS("child.test.", "127.0.1.4"))) // refers to itself
		w.Serve("127.0.1.5", memdns.Authority(w.plain("child.test.", "www A 192.0.2.66")).Edited(func(m *dns.Msg) { m.Authoritative = false }))
		w.Serve("::1", func(q *dns.Msg) *dns.Msg {
			if q.IsEdns0() != nil {
				return new(dns.Msg).SetRcodeFormatError(q)
			}
			return memdns.Authority(child)(q)
		})
		r, started := New(w.config), time.Now()
		for range 20 {
			w.expect(r, Options{Freshness: FreshAnswer}, "www.child.test. A", "insecure 192.0.2.80")
		}
		if took := time.Since(started); took > 1500*time.Millisecond {
			t.Errorf("waited %s of fake time: the silent server was asked again", took)
		}
		if answer, err := r.Lookup(t.Context(), name("big.child.test."), dns.TypeTXT, Options{}); err != nil || dns.Len(answer.Records[0]) < 2000 {
			t.Errorf("a truncated answer: %v", err)
		}
	})
}

func TestASlowServerGetsASecondChance(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		tld := w.plain("test.", www)
		w.tld(tld)
		wakes := time.Now().Add(2 * time.Second)
		w.Serve(tldAddr, func(query *dns.Msg) *dns.Msg {
			if time.Now().Before(wakes) {
				return nil
			}
			return memdns.Authority(tld)(query)
		})
		w.cold("www.test. A", "insecure 192.0.2.80")
		w.Serve(tldAddr, silent)
		w.cold("www.test. A", "indeterminate: no reply in time")
	})
}

func TestCyclesAndLimits(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		text := byDELEG("ok.test.", childAddr) + `
a NS ns1.b
a NS ns2.b
b DELEG server-name=ns1.a,ns2.a
self NS ns.self
saved NS ns.helper
saved NS ns.ok
helper NS ns.saved
`
		for i := range 12 {
			text += fmt.Sprintf("deep%d NS ns.deep%d\n", i, i+1)
			for j := range 12 {
				text += fmt.Sprintf("mesh%d NS ns.mesh%d\nwide%d NS ns.wide%d-%d\n", i, j, i, i, j)
				text += fmt.Sprintf("wide%[1]d-%[2]d NS no%[1]d-%[2]d\nwide NS ns%[2]d.wide%[1]d\n", i, j)
			}
			text += byDELEG("mute.test.", fmt.Sprintf("127.0.2.%d,127.0.3.%[1]d", i))
			w.Serve(fmt.Sprint("127.0.2.", i), silent)
			w.Serve(fmt.Sprint("127.0.3.", i), silent)
		}
		w.tld(w.plain("test.", text))
		host := "ns A " + childAddr + "\n"
		w.serve(childAddr, w.plain("ok.test.", host), w.plain("saved.test.", host+"www CNAME www.helper.test."), w.plain("helper.test.", host+www))

		for asked, want := range map[string]string{
			"www.a.test. A":     "indeterminate: a cycle of delegations",
			"www.self.test. A":  "indeterminate: has no glue",
			"www.saved.test. A": "insecure www.helper.test. 192.0.2.80",
			"www.deep0.test. A": "indeterminate: limit of 7 nested lookups",
			"www.mesh0.test. A": "indeterminate: over the limit",
			"www.wide.test. A":  "indeterminate: limit of 200 queries",
			"www.mute.test. A":  "indeterminate: limit of 20 seconds",
		} {
			w.Drain()
			w.cold(asked, want)
			if sent := len(w.Drain()); sent > 201 { // the one truncated referral is fetched twice
				t.Errorf("%s took %d queries", asked, sent)
			}
		}
	})
	inWorld(t, func(_ *testing.T, w *world) {
		w.tld(w.signed("test.", www))
		w.config.Limits.Validation.Signatures = 3
		w.cold("www.test. A", "indeterminate: limit of 3 signature checks")
	})
}

func TestCache(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.signed("test.", "www 60 A 192.0.2.80\nzero 0 A 192.0.2.80"))
		r := New(w.config)
		costs := func(queries int, freshness Freshness, asked, want string) Answer {
			t.Helper()
			answer := w.expect(r, Options{Freshness: freshness}, asked, want)
			if sent := len(w.Drain()); sent != queries {
				t.Errorf("%s took %d queries, want %d", asked, sent, queries)
			}
			return answer
		}
		const found = "secure 192.0.2.80"
		costs(4, Cached, "www.test. A", found).Records[0].(*dns.A).A[0] = 9 // a caller's own copy
		time.Sleep(59 * time.Second)
		if answer := costs(0, Cached, "www.test. A", found); answer.TTL != 1 || answer.Records[0].Header().Ttl != 1 {
			t.Errorf("after 59 of 60 seconds: %+v", answer)
		}
		time.Sleep(time.Second)
		costs(1, Cached, "www.test. A", found)
		costs(1, FreshAnswer, "www.test. A", found)
		costs(4, FreshChain, "www.test. A", found)
		costs(1, Cached, "no.test. A", "secure NXDOMAIN")
		costs(0, Cached, "no.test. A", "secure NXDOMAIN")
		costs(1, Cached, "zero.test. A", found)
		costs(1, Cached, "zero.test. A", found)

		w.serve(tldAddr)
		costs(1, Cached, "other.test. A", "indeterminate: REFUSED")
		costs(0, Cached, "other.test. A", "indeterminate: REFUSED")
		time.Sleep(time.Second)
		costs(1, Cached, "other.test. A", "indeterminate: REFUSED")
	})
}

func TestARemovedDomainGoesWithItsDelegation(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *world) {
		w.tld(w.plain("test.", byNS("child.test.", childAddr)))
		w.serve(childAddr, w.plain("child.test.", "$TTL 86400\n"+byNS("sub.child.test.", otherAddr)))
		w.serve(otherAddr, w.plain("sub.child.test.", "$TTL 86400\n"+www))
		r := New(w.config)
		w.expect(r, Options{}, "www.sub.child.test. A", "insecure 192.0.2.80")
		w.serve(tldAddr, w.plain("test.", ""))
		time.Sleep(300 * time.Second)
		w.expect(r, Options{}, "www.sub.child.test. A", "insecure NXDOMAIN")
	})
}

func TestCacheStaysWithinItsSize(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.plain("test.", "* A 192.0.2.80"))
		w.config.Limits.CacheBytes = 32 << 10
		r := New(w.config)
		for i := range 200 {
			w.expect(r, Options{}, fmt.Sprintf("n%d.test. A", i), "insecure 192.0.2.80")
		}
		if kept := r.facts.entries.Len(); kept == 0 || kept > 30 || r.facts.size > 32<<10 {
			t.Errorf("%d entries of %d bytes", kept, r.facts.size)
		}
	})
}

func TestIdenticalLookupsShareOneResolution(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		tld := w.signed("test.", "www 0 A 192.0.2.80")
		w.tld(tld)
		w.Serve(tldAddr, memdns.Authority(tld).Edited(func(*dns.Msg) { time.Sleep(100 * time.Millisecond) }))
		r := New(w.config)

		impatient, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		if _, err := r.Lookup(impatient, name("www.test."), dns.TypeA, Options{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the first caller got %v", err)
		}
		var callers sync.WaitGroup
		for range 50 {
			callers.Go(func() { w.expect(r, Options{}, "www.test. A", "secure 192.0.2.80") })
		}
		callers.Wait()
		if sent := len(w.Drain()); sent != 4 {
			t.Errorf("51 callers sent %d queries, want 4", sent)
		}
	})
}
