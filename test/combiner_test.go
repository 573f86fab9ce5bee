package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	combinerSecret = "c2VjcmV0LW9mLXRoZS1hZ2VudC0wMTIzNDU2Nzg5YWI="
	combinedDNSKEY = "256 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
)

// TestCombiner has Knot as the owner, nsupdate as the agent and BIND as the next in line.
func TestCombiner(t *testing.T) {
	t.Parallel()
	nsupdate, knotc := testbed.Need(t, "nsupdate"), testbed.Need(t, "knotc")
	dir, ownerDir := t.TempDir(), t.TempDir()
	ownerPort, port, nextPort := testbed.Port(t), testbed.Port(t), testbed.Port(t)
	addr, next := testbed.Addr(port), testbed.Addr(nextPort)
	ownerZone := func(serial int, host string) string {
		return testbed.WriteFile(t, ownerDir, "zone", fmt.Sprintf("$TTL 60\n@ SOA ns h %d 60 5 600 60\n@ NS %s\n@ TYPE65310 \\# 6 010201016100\n", serial, host))
	}
	owner := testbed.StartKnot(t, ownerDir, testbed.Addr(ownerPort), fmt.Sprintf(`
remote:
  - id: combiner
    address: 127.0.0.1@%d
acl:
  - id: out
    address: 127.0.0.1
    action: transfer
zone:
  - domain: shop.example.
    file: %s
    acl: out
    notify: combiner
`, port, ownerZone(10, "ns.owner.test.")))
	corefile := fmt.Sprintf(`shop.example:%[1]d {
		bind 127.0.0.1
		zonecut {
			reach 127.0.0.0/8 ::1/128
		}
		tsig {
			secret agent. %[2]s
			secret signer. %[2]s
		}
		hsync combiner {
			agent_key agent.
		}
		livezone - {
			primary 127.0.0.1:%[3]d
			notify %[4]s
		}
		transfer {
			to *
		}
	}
	other.example:%[1]d {
		bind 127.0.0.1
		tsig {
			secret neighbour. %[2]s
		}
	}`, port, combinerSecret, ownerPort, next)
	server := testbed.StartCoreDNS(t, dir, corefile)
	testbed.StartBIND(t, t.TempDir(), next, fmt.Sprintf(`key signer { algorithm hmac-sha256; secret "%s"; };
		zone "shop.example" { type secondary; primaries { 127.0.0.1 port %d key signer; }; };`, combinerSecret, port))

	served := func(addr string, qtype uint16) string {
		reply, err := testbed.TryAsk(addr, "shop.example.", qtype)
		if err != nil {
			return err.Error()
		}
		var texts []string
		for _, record := range reply.Answer {
			texts = append(texts, strings.SplitN(record.String(), "\t", 5)[4])
		}
		slices.Sort(texts)
		return strings.Join(texts, ", ")
	}
	await := func(addr string, qtype uint16, want string) {
		t.Helper()
		testbed.Eventually(t, func() error {
			if got := served(addr, qtype); !strings.Contains(got, want) || want == "" && got != "" {
				return fmt.Errorf("%s %s is %q, want %q", addr, dns.Type(qtype), got, want)
			}
			return nil
		})
	}
	send := func(key, lines, want string) {
		t.Helper()
		if key != "" {
			key = fmt.Sprintf("key hmac-sha256:%s %s\n", key, combinerSecret)
		}
		script := fmt.Sprintf("server 127.0.0.1 %d\nzone shop.example.\n%s%s\nsend\n", port, key, lines)
		out, err := testbed.Run(t, nsupdate, "-v", testbed.WriteFile(t, dir, "script", script))
		if (err == nil) != (want == "") || !strings.Contains(out, want) {
			t.Fatalf("%s: %v: %s", script, err, out)
		}
	}
	await(addr, 65310, "ON AGENT YES a.")

	const addKey = "add shop.example. 60 DNSKEY " + combinedDNSKEY
	for _, key := range []string{"", "signer.", "neighbour."} {
		send(key, addKey, "REFUSED")
	}
	for _, other := range []string{"add shop.example. 60 TXT x", "add sub.shop.example. 60 NS a.", "delete shop.example. TYPE65310"} {
		send("agent.", addKey+"\n"+other, "REFUSED")
	}
	await(addr, dns.TypeDNSKEY, "")
	await(addr, dns.TypeSOA, " 10 ")

	send("agent.", addKey+"\nadd shop.example. 60 NS ns.agent.test.\nadd shop.example. 60 CSYNC 0 1 NS", "")
	if got := served(addr, dns.TypeNS); got != "ns.agent.test." {
		t.Errorf("once the UPDATE is acknowledged, NS is %s", got)
	}
	await(addr, dns.TypeSOA, " 11 ")

	// The owner's serial 11 is not after the combiner's, which rises all the same.
	testbed.WriteFile(t, ownerDir, "zone", "$TTL 60\n@ SOA ns h 11 60 5 600 60\n@ NS ns2.owner.test.\n@ TXT edited\n")
	if out, err := testbed.Run(t, knotc, "-c", owner.Config, "zone-reload"); err != nil {
		t.Fatal(out, err)
	}
	await(addr, dns.TypeSOA, " 12 ")
	await(next, dns.TypeTXT, "edited")
	await(next, dns.TypeDNSKEY, combinedDNSKEY)
	await(next, dns.TypeNS, "ns.agent.test.")

	// A message from before a crash is not applied again after it.
	deletion := new(dns.Msg).SetUpdate("shop.example.")
	deletion.RemoveRRset([]dns.RR{&dns.CSYNC{Hdr: dns.RR_Header{Name: "shop.example.", Rrtype: dns.TypeCSYNC}}})
	packed, _, err := dns.TsigGenerate(deletion.SetTsig("agent.", dns.HmacSHA256, 300, time.Now().Unix()), combinerSecret, "", false)
	if err != nil {
		t.Fatal(err)
	}
	sendDeletion := func() {
		socket, err := net.Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
		conn := &dns.Conn{Conn: socket}
		if _, err = conn.Write(packed); err == nil {
			_, err = conn.ReadMsgHeader(nil)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	sendDeletion()
	await(addr, dns.TypeCSYNC, "")
	send("agent.", "add shop.example. 60 CSYNC 0 1 NS", "")
	before := served(addr, dns.TypeSOA)
	server.Kill()
	server.Restart()
	if err := server.Reload(corefile); err != nil {
		t.Fatal(err)
	}
	sendDeletion()
	if soa, csync := served(addr, dns.TypeSOA), served(addr, dns.TypeCSYNC); soa != before || csync != "0 1 NS" {
		t.Errorf("after a crash, a reload and a replay: SOA %s, CSYNC %s; want %s", soa, csync, before)
	}

	send("agent.", "prereq nxrrset shop.example. NS\ndelete shop.example. DNSKEY", "YXRRSET")
	send("agent.", "delete shop.example. NS", "")
	await(next, dns.TypeNS, "ns2.owner.test.")
	await(next, dns.TypeDNSKEY, combinedDNSKEY)
}

func TestCombinerRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	primary := "primary " + testbed.Addr(testbed.Port(t))
	for want, lines := range map[string][2]string{
		"`agent_key NAME` is needed": {"", primary},
		"has no key other.":          {"agent_key other.", primary},
		"a combiner does not sign":   {"agent_key agent.", primary + "\nsign"},
		"is shared with the primary": {"agent_key agent.", primary + " key agent."},
	} {
		out := testbed.FailToStart(t, t.TempDir(), fmt.Sprintf(
			"a.example:%d {\nbind 127.0.0.1\nzonecut {\nreach 127.0.0.0/8 ::1/128\n}\ntsig {\nsecret agent. %s\n}\nhsync combiner a.example {\n%s\n}\nlivezone - {\n%s\n}\n}",
			testbed.Port(t), combinerSecret, lines[0], lines[1]))
		if !strings.Contains(out, want) {
			t.Errorf("want %q in %s", want, out)
		}
	}
}
