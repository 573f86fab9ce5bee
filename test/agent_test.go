package test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
)

// agentLab is a root that is the strict parent of shop., its owner, and two providers.
type agentLab struct {
	t               *testing.T
	dir             string
	port, ownerPort int
	serial          int
	a, b            *labAgent
}

type labAgent struct {
	operator
	name, ip, metrics, ready, corefile string
	combinerPort                       int
	server                             *testbed.CoreDNS
}

// csk writes a key, and returns its file and its DS record.
func (l *agentLab) csk(origin string) (file, ds string) {
	owner := dnsname.MustParse(origin)
	key, err := dnskey.Generate(dnskey.ECDSAP256, dnskey.FlagsKSK)
	if err == nil {
		file, err = dnskey.WritePair(l.dir, owner, dns.TypeDNSKEY, key)
	}
	if err != nil {
		l.t.Fatal(err)
	}
	digest, _ := key.Public().DS(owner, dns.SHA256)
	return file, fmt.Sprintf("%s 1 IN DS %d 13 2 %X\n", origin, key.Public().Tag(), string(digest[4:]))
}

func (l *agentLab) settings() string {
	return fmt.Sprintf("reach 127.0.0.0/8 ::1/128\nnameserver_port %d\nroot_hints %s/hints\ntrust_anchor %[2]s/anchor", l.port, l.dir)
}

// own has the owner publish the apex of shop.
func (l *agentLab) own(records ...string) {
	l.serial++
	testbed.WriteFile(l.t, l.dir, "shop", fmt.Sprintf("$TTL 1\n@ SOA ns.a. h %d 1 1 600 1\n@ %s\n", l.serial, strings.Join(records, "\n@ ")))
}

func newAgentLab(t *testing.T) *agentLab {
	l := &agentLab{t: t, dir: t.TempDir(), port: testbed.Port(t), ownerPort: testbed.Port(t)}
	rootKey, anchor := l.csk(".")
	shopKey, shopDS := l.csk("shop.")
	testbed.WriteFile(t, l.dir, "anchor", anchor)
	testbed.WriteFile(t, l.dir, "hints", ". 60 NS root.\nroot. 60 A 127.0.0.1\n")
	testbed.WriteFile(t, l.dir, "tsig", fmt.Sprintf("key \"agent.\" {\n algorithm hmac-sha256;\n secret \"%s\";\n};\n", combinerSecret))
	root := "$TTL 1\n. SOA root. h. 1 60 60 600 1\n. NS root.\nroot. A 127.0.0.1\nshop. NS ns.a.\n" + shopDS
	l.a, l.b = l.provider("a.", "127.0.0.2", "key "+shopKey, &root), l.provider("b.", "127.0.0.3", "", &root)
	testbed.WriteFile(t, l.dir, "root", root)
	l.own("NS ns.a.")
	testbed.StartCoreDNS(t, l.dir, fmt.Sprintf(`.:%d {
		bind 127.0.0.1
		zonecut {
			%s
			ttl 1 3600
		}
		childscan {
			listen 127.0.0.1:%d
			interval never
			retry 1s
			child_rate 100 1s
			source_rate 100 1s
			server_rate 1000 1s
			ds_ttl 1s
		}
		dsync {
			target root.
			ttl 1
		}
		livezone root {
			sign {
				key %s
			}
		}
	}
	shop:%d {
		bind 127.0.0.1
		livezone shop {
			reload 100ms
			notify 127.0.0.1:%d 127.0.0.1:%d
		}
		transfer {
			to *
		}
	}`, l.port, l.settings(), testbed.Port(t), rootKey, l.ownerPort, l.a.combinerPort, l.b.combinerPort))
	for _, p := range []*labAgent{l.a, l.b} {
		dir := filepath.Join(l.dir, p.name)
		p.server, p.operator = testbed.StartCoreDNS(t, dir, p.corefile), operatorOf(t, dir)
	}
	return l
}

func (l *agentLab) provider(name, ip, shopKey string, root *string) *labAgent {
	p := &labAgent{name: name, ip: ip, metrics: testbed.Addr(testbed.Port(l.t)), combinerPort: testbed.Port(l.t)}
	p.ready = testbed.Addr(testbed.Port(l.t))
	key, ds := l.csk(name)
	*root += fmt.Sprintf("%s NS ns.%[1]s\nns.%[1]s A %s\n%s", name, ip, ds)
	testbed.WriteFile(l.t, filepath.Join(l.dir, name), "own", "$TTL 1\n@ SOA ns h 1 60 60 600 1\n@ NS ns\nns A "+ip+"\n")
	p.corefile = strings.NewReplacer("NAME", name, "IP", ip, "PORT", fmt.Sprint(l.port), "DIR", l.dir, "SETTINGS", l.settings(),
		"COMBINER", fmt.Sprint(p.combinerPort), "OWNER", fmt.Sprint(l.ownerPort), "LISTEN", fmt.Sprint(testbed.Port(l.t)),
		"METRICS", p.metrics, "READY", p.ready, "SHOPKEY", shopKey, "OWNKEY", key).Replace(`NAME:PORT {
		bind IP
		livezone own {
			sign {
				key OWNKEY
			}
		}
	}
	shop:COMBINER {
		bind 127.0.0.1
		zonecut {
			state combiner
		}
		tsig {
			secrets DIR/tsig
		}
		hsync combiner {
			agent_key agent.
		}
		livezone - {
			primary 127.0.0.1:OWNER
			notify IP:PORT
		}
		transfer {
			to *
		}
	}
	shop:PORT {
		bind IP
		prometheus METRICS
		ready READY
		zonecut {
			SETTINGS
		}
		livezone - {
			primary 127.0.0.1:COMBINER
			sign {
				SHOPKEY
				dnskey_ttl 1s
				propagation 0s
			}
		}
		hsync agent agent.NAME {
			nameservers ns.NAME
			listen IP:LISTEN
			combiner 127.0.0.1:COMBINER {
				tsig DIR/tsig
			}
			heartbeat 1s
			propagation 0s
			poll 100ms
		}
	}`)
	return p
}

func (p *labAgent) awaitStatus(pattern string) {
	p.t.Helper()
	testbed.Eventually(p.t, func() error {
		if out, err := p.try("hsync", "status", "shop"); err != nil || !regexp.MustCompile(pattern).MatchString(out) {
			return fmt.Errorf("the status at %s does not match %q:\n%s", p.name, pattern, out)
		}
		return nil
	})
}

// fields returns one field of each record of shop. that a server gives.
func (l *agentLab) fields(ip string, qtype uint16, field int) string {
	reply := testbed.Ask(l.t, fmt.Sprintf("%s:%d", ip, l.port), "shop.", qtype, testbed.TCP)
	var all []string
	for _, record := range slices.Concat(reply.Answer, reply.Ns) {
		if record.Header().Rrtype == qtype {
			all = append(all, strings.Fields(record.String())[3+field])
		}
	}
	slices.Sort(all)
	return strings.Join(slices.Compact(all), " ")
}

func (l *agentLab) await(ip string, qtype uint16, field int, want string) {
	l.t.Helper()
	testbed.Eventually(l.t, func() error {
		if got := l.fields(ip, qtype, field); got != want {
			a, _ := l.a.try("hsync", "status", "shop")
			b, _ := l.b.try("hsync", "status", "shop")
			return fmt.Errorf("%s at %s is %q, want %q\n%s%s", dns.Type(qtype), ip, got, want, a, b)
		}
		return nil
	})
}

// TestAgentAsItsOperatorSeesIt follows the status through what needs a person:
// an owner who keeps the NS RRset, a faulty HSYNC RRset, an agent that is away,
// and a provider that is gone.
func TestAgentAsItsOperatorSeesIt(t *testing.T) {
	t.Parallel()
	const parent, aOn, bOn = "127.0.0.1", "HSYNC ON OWNER YES agent.a.", "HSYNC ON OWNER YES agent.b."
	l := newAgentLab(t)
	a, b := l.a, l.b
	a.awaitStatus(`no HSYNC record names agent\.a\.`)
	if l.fields(a.ip, dns.TypeCDS, 2) != "13" {
		t.Error("the signer has no CDS of its own without HSYNC")
	}
	if status, body := testbed.Get(t, a.ready, "/ready"); status != http.StatusOK {
		t.Errorf("not ready: %s", body)
	}

	l.own("NS ns.a.", aOn)
	a.awaitStatus(`shop\.: idle`)
	b.awaitStatus(`no HSYNC record names agent\.b\.`)
	l.await(a.ip, dns.TypeCDS, 2, "")

	l.own("NS ns.a.", aOn, "HSYNC ON AGENT YES agent.b.")
	a.awaitStatus(`(?s)paused.*ALARM +the HSYNC records disagree on NSMgmt`)
	if got := testbed.Metric(t, a.metrics, "coredns_hsync_alarms", `zone="shop."`); got != 1 {
		t.Errorf("%v alarms", got)
	}

	l.own("NS ns.a.", aOn, bOn)
	a.awaitStatus(`(?s)add a provider.*transport dns, model peer.*safe for the owner to add to the NS RRset: ns\.b\..*agent\.b\. is ON and signs: OPERATIONAL`)
	if ns, ds := l.fields(a.ip, dns.TypeNS, 1), l.fields(parent, dns.TypeDS, 1); ns != "ns.a." || len(strings.Fields(ds)) != 2 {
		t.Errorf("NS %s and DS %s, before the owner's edit", ns, ds)
	}
	l.own("NS ns.a.", "NS ns.b.", aOn, bOn)
	l.await(parent, dns.TypeNS, 1, "ns.a. ns.b.")
	a.awaitStatus(`shop\.: idle`)

	// The algorithm changes only once both signers ask for it, and across a crash.
	if err := a.server.Reload(strings.Replace(a.corefile, "dnskey_ttl", "algorithm ED25519\ndnskey_ttl", 1)); err != nil {
		t.Fatal(err)
	}
	b.awaitStatus(`algorithm rollover`)
	b.server.Kill()
	testbed.Eventually(t, func() error {
		if testbed.Metric(t, a.metrics, "coredns_hsync_process_stalled_seconds", `zone="shop."`) < 2 {
			return fmt.Errorf("the process does not show as stalled")
		}
		return nil
	})
	a.says(`held until the other signers have come as far`, "signer", "status", "shop")
	b.server.Restart()
	if err := b.server.Reload(strings.Replace(b.corefile, "dnskey_ttl", "algorithm ED25519\ndnskey_ttl", 1)); err != nil {
		t.Fatal(err)
	}
	l.await(parent, dns.TypeDS, 2, "15")
	l.await(a.ip, dns.TypeDNSKEY, 3, "15")
	b.awaitStatus(`shop\.: idle`)

	a.server.Kill()
	l.own("NS ns.a.", "NS ns.b.", "HSYNC ON AGENT YES agent.b.")
	l.await(b.ip, dns.TypeNS, 1, "ns.b.")
	l.await(parent, dns.TypeNS, 1, "ns.b.")
	b.awaitStatus(`shop\.: idle`)
	if keys, ds := l.fields(b.ip, dns.TypeDNSKEY, 4), l.fields(parent, dns.TypeDS, 1); len(strings.Fields(keys)) != 2 || len(strings.Fields(ds)) != 1 {
		t.Errorf("keys %s and DS %s are left", keys, ds)
	}

	// Under another identity the agent has no state, as after the loss of its store, but the same combiner.
	if err := b.server.Reload(strings.NewReplacer("agent.b.", "anew.b.", "dnskey_ttl", "algorithm ED25519\ndnskey_ttl").Replace(b.corefile)); err != nil {
		t.Fatal(err)
	}
	l.own("NS ns.a.", "NS ns.b.", "HSYNC ON OWNER YES anew.b.")
	l.await(b.ip, dns.TypeNS, 1, "ns.a. ns.b.")
}

func TestAgentRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	unsigned := fmt.Sprintf("livezone - {\nprimary %s\n}\nhsync agent a.shop. {\nnameservers none\n", testbed.Addr(testbed.Port(t)))
	for lines, want := range map[string]string{
		unsigned + "}": "every agent must be reachable over DNS",
		unsigned + "listen " + testbed.Addr(testbed.Port(t)) + "\n}": "that has `sign`",
		"hsync agent":                         "usage: hsync agent IDENTITY",
		"hsync agent a.":                      "`nameservers NAME...` is needed",
		"hsync agent a. {\nnameservers ns\n}": "not the full name of a name server",
		"hsync agent a. {\nnameservers ns.a\ncombiner 127.0.0.1\n}": "`tsig FILE` is needed",
		"hsync agent a. {\nnameservers none\n}":                     "its server block needs a `livezone`",
	} {
		if got := testbed.FailToStart(t, t.TempDir(), loopbackBlock("shop", testbed.Port(t), lines)); !strings.Contains(got, want) {
			t.Errorf("%s: %s", lines, got)
		}
	}
}
