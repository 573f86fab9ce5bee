package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/testbed"
)

// anyServer stands for the zone's name servers, since Unbound follows a delegation
// only to port 53. Each query goes to a random provider that the parent or one of
// those providers has named in an NS RRset within its TTL.
type anyServer struct {
	group  *group
	mu     sync.Mutex
	random *rand.Rand
	until  map[*provider]time.Time
	asked  map[string]int
}

// learn notes an NS RRset.
func (s *anyServer) learn(addr string) {
	asked := time.Now()
	hosts := strings.Fields(summary(s.group.records(addr, dns.TypeNS), 0))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.group.providers {
		if slices.Contains(hosts, p.host()) {
			s.until[p] = asked.Add(groupTTL * time.Second)
		}
	}
}

func (s *anyServer) pick() *provider {
	s.mu.Lock()
	defer s.mu.Unlock()
	named := slices.DeleteFunc(slices.Clone(s.group.providers), func(p *provider) bool { return time.Now().After(s.until[p]) })
	if len(named) == 0 {
		return nil
	}
	p := named[s.random.IntN(len(named))]
	s.asked[p.name]++
	return p
}

func (s *anyServer) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	var p *provider
	for try := 0; p == nil && try < 10; try++ { // on a slow machine an answer can outlast its TTL
		s.learn(s.group.at(groupParentIP))
		p = s.pick()
	}
	if p == nil {
		return
	}
	if reply, _, err := (&dns.Client{Net: "tcp", Timeout: 10 * time.Second}).Exchange(query, p.addr(partServer)); err == nil {
		_ = w.WriteMsg(reply) // Unbound asks again
	}
	s.learn(p.addr(partServer))
}

// validate has Unbound resolve names of the zone until the returned function is
// called, which says how many answers were secure. Any other fails the test.
func (g *group) validate() (stop func() int) {
	t := g.t
	servers := &anyServer{group: g, random: rand.New(rand.NewPCG(1, 1)), until: map[*provider]time.Time{}, asked: map[string]int{}}
	port, resolver := testbed.Port(t), testbed.Addr(testbed.Port(t))
	socket, err := net.Listen("tcp", testbed.Addr(port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	go dns.ActivateAndServe(socket, nil, servers) //nolint:errcheck // it ends with the socket
	// Without restarts, Unbound cannot hide a bad mix of providers by asking again.
	unbound := testbed.StartUnbound(t, t.TempDir(), resolver, fmt.Sprintf(`  trust-anchor-file: %q
  val-max-restart: 0
  aggressive-nsec: no
  qname-minimisation: no
  tcp-upstream: yes
stub-zone:
  name: example.
  stub-addr: %s@%d
stub-zone:
  name: %s
  stub-addr: 127.0.0.1@%d
`, g.anchor, groupParentIP, g.port, g.zones[0], port))

	ctx, cancel := context.WithCancel(context.Background())
	var asking sync.WaitGroup
	secure := 0
	asking.Go(func() {
		for round := 0; ctx.Err() == nil; round++ {
			for name, rcode := range map[string]int{"www": dns.RcodeSuccess, fmt.Sprint("n", round, ".wild"): dns.RcodeSuccess, fmt.Sprint("n", round): dns.RcodeNameError} {
				reply, err := testbed.TryAsk(resolver, name+"."+g.zones[0], dns.TypeA, testbed.RD, testbed.DO, testbed.TCP)
				if err != nil {
					continue // a slow machine, and no verdict
				}
				if secure++; reply.Rcode != rcode || !reply.AuthenticatedData {
					t.Errorf("Unbound does not find %s secure:\n%s", name, reply)
					return
				}
			}
			time.Sleep(250 * time.Millisecond)
		}
	})
	t.Cleanup(func() { cancel(); asking.Wait() })
	return func() int {
		cancel()
		asking.Wait()
		servers.mu.Lock()
		defer servers.mu.Unlock()
		if len(servers.asked) != len(g.providers) || secure < 30 || strings.Contains(unbound.Log(), "validation failure") {
			t.Errorf("%d secure answers, from %v:\n%s", secure, servers.asked, unbound.Log())
		}
		return secure
	}
}

func (p *provider) awaitAgreement(want peering.Agreement) {
	p.group.t.Helper()
	p.group.await(func() error {
		all, err := p.statuses()
		if err != nil {
			return err
		}
		s := all[0]
		for _, other := range s.Providers {
			if other.Link != nil && (other.Link.State != peering.Operational || other.Link.Transport != want.Transport) {
				return fmt.Errorf("%s sees %+v", p.name, other.Link)
			}
		}
		if s.Agreement != want || (s.Leader == "") != (want.Model == peering.PeerToPeer) {
			return fmt.Errorf("%s has %+v and the leader %s, want %+v", p.name, s.Agreement, s.Leader, want)
		}
		return nil
	})
}

// The owner moves a zone from one provider to another with two edits.
func TestMultiSignerMovesAZone(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		peering.Agreement
		knot, csk bool
		// shared is done while both sign.
		shared func(a, b *provider)
	}{
		{peering.Agreement{Transport: peering.DNS, Model: peering.LeaderFollower}, true, false, func(a, b *provider) { a.roll(dnskey.FlagsZSK, a, b) }},
		{peering.Agreement{Transport: peering.DNS, Model: peering.PeerToPeer}, false, false, replaceKeys},
		{peering.Agreement{Transport: peering.API, Model: peering.LeaderFollower}, false, true, replaceKeys},
		{peering.Agreement{Transport: peering.API, Model: peering.PeerToPeer}, false, false, rollAlgorithm},
	} {
		t.Run(fmt.Sprintf("%s-%s", c.Transport, c.Model), func(t *testing.T) {
			t.Parallel()
			a, b := &provider{name: "a", api: true}, &provider{name: "b", api: c.Transport == peering.API, model: c.Model, knot: c.knot, csk: c.csk}
			g := newGroup(t, a, b).start(a.hsync("ON"))
			g.awaitSettled(a)
			stop := g.validate()

			g.publish(a.hsync("ON"), b.hsync("ON"))
			g.awaitSettled(a, b)
			c.shared(a, b)
			a.awaitAgreement(c.Agreement)
			b.awaitAgreement(c.Agreement)
			b.wantContribution()

			g.publish(a.hsync("OFF"), b.hsync("ON"))
			g.await(func() error { return a.is(multisigner.Left) })
			a.Stop()
			g.awaitSettled(b)
			stop()
		})
	}
}

// replaceKeys has b's agent take other keys, which a has to find in the DNS, and then b's signer roll its KSK or CSK.
func replaceKeys(a, b *provider) {
	t := a.group.t.(*testing.T)
	published := func() string {
		return fmt.Sprint(testbed.Ask(t, b.addr(partIdentity), "dns."+b.identity(), dns.TypeKEY).Answer)
	}
	before := published()
	writeLoopbackCertificate(t, b.dir, "api")
	b.agent = fmt.Sprintf("sig0_key %s\napi_certificate api.crt api.key\n", testbed.Keygen(t, b.dir, "dns."+b.identity(), "ECDSAP256SHA256"))
	if err := b.Reload(b.corefile()); err != nil || published() == before {
		t.Fatalf("the KEY is still %s: %v", before, err)
	}
	b.roll(dnskey.FlagsKSK, a, b)
}

func rollAlgorithm(a, b *provider) {
	g := a.group
	for _, p := range g.providers {
		p.sign = "algorithm ed25519"
		if err := p.Reload(p.corefile()); err != nil {
			g.t.Fatal(err)
		}
	}
	g.await(func() error {
		for _, p := range g.providers {
			reply, err := testbed.TryAsk(p.addr(partServer), g.zones[0], dns.TypeSOA, testbed.DO, testbed.TCP)
			if err != nil || len(reply.Answer) != 2 || reply.Answer[1].(*dns.RRSIG).Algorithm != dns.ED25519 {
				return errors.Join(err, fmt.Errorf("%s does not sign with Ed25519 alone", p.name))
			}
		}
		return g.settled(a, b)
	})
}

// wantContribution checks what the agent has put into its identity's zone.
func (p *provider) wantContribution() {
	g := p.group
	g.t.Helper()
	g.await(func() error {
		keys := testbed.Ask(g.t, p.addr(partIdentity), g.zones[0]+p.identity(), dns.TypeDNSKEY, testbed.TCP).Answer
		hosts := testbed.Ask(g.t, p.addr(partIdentity), g.zones[0]+"ns."+p.identity(), dns.TypeNS).Ns
		cds := testbed.Ask(g.t, p.addr(partIdentity), g.zones[0]+p.identity(), dns.TypeCDS).Answer
		ksk, count := p.signsWith(dns.TypeDNSKEY), map[bool]int{false: 2, true: 1}[p.csk]
		if len(keys) != count || summary(keys, dnskey.FlagsKSK) != ksk || len(cds) != 1 || fmt.Sprint(cds[0].(*dns.CDS).KeyTag) != ksk || summary(hosts, 0) != p.host() {
			return fmt.Errorf("the contribution of %s is %v, %v and %v", p.name, keys, cds, hosts)
		}
		for _, qtype := range []uint16{dns.TypeDNSKEY, dns.TypeCDS} {
			signed := testbed.Ask(g.t, p.addr(partIdentity), g.zones[0]+p.identity(), qtype, testbed.TCP, testbed.DO).Answer
			if !slices.ContainsFunc(signed, func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeRRSIG }) {
				return fmt.Errorf("the %s that %s contributes is not signed", dns.Type(qtype), p.name)
			}
		}
		return nil
	})
}

// A provider that has served another's zone is told to sign.
func TestMultiSignerWithholdsANewSignersZone(t *testing.T) {
	t.Parallel()
	a := &provider{name: "a"}
	b := &provider{name: "b", copies: a, standby: true}
	g := newGroup(t, a, b).start(a.hsync("ON"), b.hsync("ON"))
	g.awaitSettled(a, b)
	refused := func() bool {
		return testbed.Ask(t, g.at(b.signerIP()), g.zones[0], dns.TypeAXFR, testbed.TCP).Rcode == dns.RcodeRefused
	}
	if !refused() {
		t.Fatal("the zone of a signer without a DS is transferred")
	}

	b.copies = nil
	g.publish(a.hsync("ON"), b.hsync("ON"))
	b.awaitText("ns.b.example. may serve this signer's zone now")
	if ds := g.records(g.at(groupParentIP), dns.TypeDS); refused() || len(ds) != 2 {
		t.Fatalf("with the note, and the DS set %v, the transfer is refused: %t", ds, refused())
	}
	if err := b.Reload(b.corefile()); err != nil {
		t.Fatal(err)
	}
	g.awaitSettled(a, b)
}

// TestMultiSignerTour is `make demo-multisigner`.
func TestMultiSignerTour(t *testing.T) {
	if os.Getenv("ZONECUT_DEMO") == "" {
		t.Skip("make demo-multisigner runs it")
	}
	testbed.Binaries(t)
	a, b := &provider{name: "a", api: true}, &provider{name: "b", api: true}
	c := &provider{name: "c", copies: b}
	g, began := newGroup(t, a, b, c), time.Now()
	say := func(format string, args ...any) {
		fmt.Printf("\n[%3.0f s] %s\n", time.Since(began).Seconds(), fmt.Sprintf(format, args...))
	}
	show := func(p *provider) {
		status, err := p.zonecut("hsync", "status", g.zones[0])
		if err != nil {
			t.Fatal(status, err)
		}
		parent := g.at(groupParentIP)
		fmt.Printf("\nThe parent has NS %s and DS %s.\n%s has KSK %s and ZSK %s.\n\n$ zonecut hsync status %s    # at %s\n%s",
			summary(g.records(parent, dns.TypeNS), 0), summary(g.records(parent, dns.TypeDS), 0),
			p.host(), p.keyTags(dnskey.FlagsKSK), p.keyTags(dnskey.FlagsZSK), g.zones[0], p.name, status)
	}
	edit := func(lines ...string) {
		fmt.Printf("\n    %s\n", strings.Join(lines, "\n    "))
		g.publish(lines...)
	}

	say("An owner, the parent example. and the providers a, b and c start on loopback. Only a serves %s", g.zones[0])
	g.start(a.hsync("ON")).awaitSettled(a)
	stop := g.validate()
	show(a)

	say("From now on Unbound validates the zone at any of its name servers.\n        The owner adds b, which signs too:")
	edit(a.hsync("ON"), b.hsync("ON"))
	g.await(func() error { return a.is(multisigner.AddSigner) })
	show(a)
	g.awaitSettled(a, b)
	say("One signer has become two.")
	show(b)

	say("The owner adds c, which serves b's zone and signs nothing. It has no REST API, so all turn to DNS:")
	edit(a.hsync("ON"), b.hsync("ON"), c.hsync("ON"))
	g.awaitSettled(a, b, c)
	show(c)

	say("Provider b rolls its ZSK. The new key signs nothing until all three publish it.")
	b.roll(dnskey.FlagsZSK, a, b, c)
	show(a)
	say("Provider b rolls its KSK. The old key stays until the parent has the new DS.")
	b.roll(dnskey.FlagsKSK, a, b, c)
	show(b)

	say("The owner lets a go:")
	edit(a.hsync("OFF"), b.hsync("ON"), c.hsync("ON"))
	g.await(func() error { return a.is(multisigner.Left) })
	show(a)
	a.Stop()
	say("Provider a has switched off, and the owner deletes its record:")
	edit(b.hsync("ON"), c.hsync("ON"))
	g.await(func() error {
		if all, err := b.statuses(); err != nil || len(all[0].Providers) != 2 {
			return errors.Join(err, errors.New("b still sees a's record"))
		}
		return g.settled(b, c)
	})
	show(b)
	if secure := stop(); !t.Failed() {
		say("Unbound gave %d answers meanwhile, and every one was secure.", secure)
	}
}
