package testbed

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestCoreDNS(t *testing.T) {
	t.Parallel()
	port, metrics := Port(t), Addr(Port(t))
	corefile := func(extra string) string {
		return fmt.Sprintf("example.:%d {\nbind 127.0.0.1\nfile example.zone\nprometheus %s\n%s\n}\n", port, metrics, extra)
	}
	addr, server := Addr(port), StartCoreDNS(t, zoneDir(t), corefile(""))
	wantHello(t, addr)
	wantHello(t, addr, TCP)
	wantHello(t, addr, TCP, NoEDNS)
	Eventually(t, func() error {
		const name = "coredns_dns_requests_total"
		if all, tcp := Metric(t, metrics, name), Metric(t, metrics, name, `proto="tcp"`, `zone="example."`); all != 3 || tcp != 2 {
			return fmt.Errorf("%v requests, %v over TCP", all, tcp)
		}
		return nil
	})

	must(t, server.Reload(corefile("log")))
	// Stock CoreDNS echoes the flags of EDNS.
	if opt := Ask(t, addr, "example.", dns.TypeSOA, DE, DO, BufSize(1400)).IsEdns0(); opt == nil || opt.Hdr.Ttl != 0xA000 {
		t.Errorf("the reply's OPT record is %v", opt)
	}
	server.WaitLog(`SOA IN example\. udp \d+ true 1400`)
	if err := server.Reload(corefile("nonsense")); err == nil || !strings.Contains(err.Error(), "Unknown directive 'nonsense'") {
		t.Errorf("a bad reload: %v", err)
	}
	wantHello(t, addr)
	must(t, server.Reload(corefile("")))

	server.Kill()
	if _, err := TryAsk(addr, "example.", dns.TypeSOA, TCP); err == nil {
		t.Error("it answers after Kill")
	}
	server.Restart()
	wantHello(t, addr)
}

func TestFailToStart(t *testing.T) {
	t.Parallel()
	log := FailToStart(t, t.TempDir(), fmt.Sprintf("example.:%d {\nbind 127.0.0.1\nnonsense\n}\n", Port(t)))
	if !strings.Contains(log, "Corefile:3") {
		t.Errorf("the log is %q", log)
	}
}
