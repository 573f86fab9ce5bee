package test

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	groupTTL      = 2
	groupRootIP   = "127.0.0.53"
	groupParentIP = "127.0.0.54"
	groupScanIP   = "127.0.0.55"
	groupOwnerIP  = "127.0.0.56"
)

// A provider's parts have an address each, 127.0.PART.N.
const (
	partServer = iota + 1
	partIdentity
	partCombiner
	partCopy
	partDNS
	partAPI
)

// group is an owner, the strict parent example. and some providers, at loopback
// addresses that share one port. At first the first provider serves the zones alone.
type group struct {
	t         testing.TB
	dir       string
	port      int
	zones     []string
	providers []*provider
	// timing holds the agents' options for it, and refresh is the SOA's.
	timing  string
	refresh int

	anchor    string
	firstKeys map[string]childKey
	serial    int
}

// provider runs a combiner, a signer and an agent in one CoreDNS, unless its
// fields say otherwise.
type provider struct {
	name string
	// api offers the REST transport, and model is the one that it prefers.
	api   bool
	model peering.Model
	// knot signs in place of livezone.
	knot bool
	// copies is the signer whose zone it serves, if it does not sign.
	copies *provider
	// standby gives one that copies a combiner and a signer too, apart from its name server.
	standby bool
	// csk is set if its signer has one key for all.
	csk bool
	// sign and agent hold more lines for `sign` and `hsync agent`.
	sign, agent string
	// launch, unless it is nil, starts the provider from its Corefile.
	launch func(corefile string) *testbed.CoreDNS

	*testbed.CoreDNS
	group        *group
	number       int
	dir, metrics string
	identityKey  childKey
	knotServer   *testbed.Server
	knotKeys     string
}

func newGroup(t testing.TB, providers ...*provider) *group {
	g := &group{
		t: t, dir: t.TempDir(), port: testbed.Port(t), zones: []string{"shop.example."}, providers: providers,
		timing: "heartbeat 2s\npropagation 1s\npoll 300ms\nrecheck 5s", refresh: 5, firstKeys: map[string]childKey{},
	}
	for i, p := range providers {
		p.group, p.number, p.dir, p.metrics = g, i+1, t.TempDir(), testbed.Addr(testbed.Port(t))
		p.identityKey = g.newKey(p.name+".example.", dnskey.FlagsKSK)
	}
	return g
}

func (g *group) at(ip string) string     { return fmt.Sprintf("%s:%d", ip, g.port) }
func (p *provider) ip(part int) string   { return fmt.Sprintf("127.0.%d.%d", part, p.number) }
func (p *provider) addr(part int) string { return p.group.at(p.ip(part)) }
func (p *provider) identity() string     { return "agent." + p.name + ".example." }
func (p *provider) host() string         { return "ns." + p.name + ".example." }

func (g *group) newKey(origin string, flags uint16) childKey {
	key := childKey{origin: dnsname.MustParse(origin)}
	var err error
	if key.Private, err = dnskey.Generate(dnskey.ECDSAP256, flags); err == nil {
		key.path, err = dnskey.WritePair(filepath.Join(g.dir, "made"), key.origin, dns.TypeDNSKEY, key.Private)
	}
	if err != nil {
		g.t.Fatal(err)
	}
	return key
}

// block returns a server block on one address.
func (g *group) block(zone, ip, state, lines string) string {
	return fmt.Sprintf(`%s:%[2]d {
		bind %[3]s
		zonecut {
			state %[4]s
			reach 127.0.0.0/8 ::1/128
			nameserver_port %[2]d
			root_hints %[5]s/hints
			trust_anchor %[5]s/anchor
			nameservers 1 13
			ttl 1 3600
		}
		tsig {
			secret xfr. %[6]s
			secret agent. %[6]s
		}
		transfer {
			to *
		}
		%[7]s
	}
	`, zone, g.port, ip, state, g.dir, combinerSecret, lines)
}

// livezones returns a directive for each of the owner's zones.
func (g *group) livezones(file string, lines func(zone string) string) string {
	var text strings.Builder
	for _, zone := range g.zones {
		fmt.Fprintf(&text, "livezone %s %s {\n%s\n}\n", file, zone, lines(zone))
	}
	return text.String()
}

func (g *group) peerLine(option, ip, source string) string {
	return fmt.Sprintf("%s %s key xfr. source %s\n", option, g.at(ip), source)
}

// publish is all that the owner ever does: it edits its HSYNC records, and under
// NSMgmt=OWNER its NS records.
func (g *group) publish(lines ...string) {
	g.serial++
	testbed.WriteFile(g.t, g.dir, "owner.zone", fmt.Sprintf(
		"$TTL %[1]d\n@ SOA ns.invalid. h.invalid. %[2]d %[3]d 2 86400 %[1]d\n@ NS %[4]s\nwww A 127.0.0.80\n*.wild A 127.0.0.80\n%[5]s\n",
		groupTTL, g.serial, g.refresh, g.providers[0].host(), strings.Join(lines, "\n")))
}

func (p *provider) hsync(state string) string {
	return fmt.Sprintf("@ HSYNC %s AGENT %s %s", state, map[bool]string{true: "YES", false: "NO"}[p.copies == nil], p.identity())
}

func (g *group) start(lines ...string) *group {
	g.t.Helper()
	const soa = "$TTL 300\n@ SOA ns h 1 3600 600 864000 2\n"
	parentKey := g.newKey("example.", dnskey.FlagsKSK)
	g.anchor = testbed.WriteFile(g.t, g.dir, "anchor", parentKey.line("DS"))
	testbed.WriteFile(g.t, g.dir, "hints", ". NS ns.\nns. A "+groupRootIP)
	testbed.WriteFile(g.t, g.dir, "root.zone", soa+"@ NS ns\nns A "+groupRootIP+"\nexample NS ns.example\nns.example A "+groupParentIP)
	var parent strings.Builder
	parent.WriteString(soa + "@ NS ns\nns A " + groupParentIP + "\n")
	notify := "reload 200ms\n"
	for _, p := range g.providers {
		fmt.Fprintf(&parent, "%[1]s NS id.%[1]s\nid.%[1]s A %[2]s\n%[3]s", p.name, p.ip(partIdentity), p.identityKey.line("DS"))
		testbed.WriteFile(g.t, p.dir, "identity.zone", fmt.Sprintf("%s@ NS id\nid A %s\nns A %s\n", soa, p.ip(partIdentity), p.ip(partServer)))
		if p.copies == nil || p.standby {
			notify += g.peerLine("notify", p.ip(partCombiner), groupOwnerIP)
		}
	}
	for _, zone := range g.zones {
		ksk, zsk := g.newKey(zone, dnskey.FlagsKSK), g.newKey(zone, dnskey.FlagsZSK)
		ds := strings.Replace(ksk.line("DS"), " 300 ", fmt.Sprintf(" %d ", groupTTL), 1)
		fmt.Fprintf(&parent, "%s %d NS %s\n%s", zone, groupTTL, g.providers[0].host(), ds)
		ksk.path += " " + zsk.path
		g.firstKeys[zone] = ksk
	}
	testbed.WriteFile(g.t, g.dir, "parent.zone", parent.String())
	g.publish(lines...)
	testbed.StartCoreDNS(g.t, g.dir, g.block(".", groupRootIP, "parent", "livezone root.zone")+
		g.block("example.", groupParentIP, "parent", fmt.Sprintf(`dsync {
			target notify.example. %s
		}
		childscan {
			listen %s
			interval never
			child_rate 100 1s
			source_rate 10000 1s
			server_rate 10000 1s
		}
		livezone parent.zone {
			notify none
			sign {
				key %s
			}
		}`, groupScanIP, g.at(groupScanIP), parentKey.path))+
		g.block("example.", groupOwnerIP, "owner", g.livezones("owner.zone", func(string) string { return notify })))
	for _, p := range g.providers {
		if p.launch != nil {
			p.CoreDNS = p.launch(p.corefile())
		} else {
			p.CoreDNS = testbed.StartCoreDNS(g.t, p.dir, p.corefile())
		}
		if p.knot {
			p.startKnot()
		}
	}
	return g
}

func (p *provider) corefile() string {
	g := p.group
	options := fmt.Sprintf("nameservers %s\nlisten %s\n%s\n", p.host(), p.addr(partDNS), p.agent+g.timing)
	if p.api {
		options += "api " + p.addr(partAPI) + "\n"
	}
	if p.model != "" {
		options += fmt.Sprintf("model %s\n", p.model)
	}
	text := g.block(p.name+".example.", p.ip(partIdentity), "signer",
		fmt.Sprintf("prometheus %s\nlivezone identity.zone {\nnotify none\nsign {\nkey %s\n}\n}", p.metrics, p.identityKey.path))
	if p.copies == nil || p.standby {
		options += "combiner " + p.addr(partCombiner) + " {\ntsig agent.key\n}\n"
		testbed.WriteFile(g.t, p.dir, "agent.key", fmt.Sprintf("key agent. { algorithm hmac-sha256; secret %q; };", combinerSecret))
		text += g.block("example.", p.ip(partCombiner), "combiner", "hsync combiner {\nagent_key agent.\n}\n"+g.livezones("-", func(string) string {
			return g.peerLine("primary", groupOwnerIP, p.ip(partCombiner)) + g.peerLine("notify", p.signerIP(), p.ip(partCombiner))
		}))
	}
	ip, zoneLines := p.signerIP(), p.signerLines
	switch {
	case p.standby:
		upstream, state := ip, "own"
		if p.copies != nil {
			upstream, state = p.copies.ip(partServer), "borrowed"
		}
		text += g.block("example.", p.ip(partServer), state, g.livezones("-", func(string) string {
			return g.peerLine("primary", upstream, p.ip(partServer)) + "notify none"
		}))
	case p.knot:
		ip, options = p.ip(partCopy), options+"no_cdnskey\n"
		zoneLines = func(string) string { return g.peerLine("primary", p.ip(partServer), ip) + "notify none" }
	case p.copies != nil:
		zoneLines = func(string) string { return g.peerLine("primary", p.copies.ip(partServer), ip) + "notify none" }
	}
	return text + g.block("example.", ip, "signer", "hsync agent "+p.identity()+" {\n"+options+"}\n"+g.livezones("-", zoneLines))
}

func (p *provider) signerIP() string {
	if p.standby {
		return p.ip(partCopy)
	}
	return p.ip(partServer)
}

func (p *provider) signerLines(zone string) string {
	g, notify, keys := p.group, "notify none\n", ""
	for _, other := range g.providers {
		if other.copies == p || other == p && p.standby {
			notify = g.peerLine("notify", other.ip(partServer), p.signerIP())
		}
	}
	if p.number == 1 && p.CoreDNS == nil {
		keys = "key " + g.firstKeys[zone].path
	}
	if p.csk {
		keys = "scheme csk"
	}
	return fmt.Sprintf("%s%ssign {\ndnskey_ttl %d\npropagation 1s\n%s\n%s\n}",
		g.peerLine("primary", p.ip(partCombiner), p.signerIP()), notify, groupTTL, keys, p.sign)
}

// startKnot runs the signer as plugin/hsync/README.md has it.
func (p *provider) startKnot() {
	g, dir := p.group, p.group.t.TempDir()
	p.knotKeys = filepath.Join(dir, "keys")
	if p.csk {
		p.newKnotKey("ksk=yes", "zsk=yes")
	} else {
		p.newKnotKey("ksk=yes")
		p.newKnotKey("zsk=yes")
	}
	p.knotServer = testbed.StartKnot(g.t, dir, p.addr(partServer), fmt.Sprintf(`
key:
  - id: xfr.
    algorithm: hmac-sha256
    secret: %[1]s
remote:
  - id: combiner
    address: %[3]s@%[2]d
    key: xfr.
  - id: agent
    address: %[4]s@%[2]d
    via: %[5]s
    key: xfr.
acl:
  - id: neighbours
    key: xfr.
    action: [notify, transfer]
policy:
  - id: shared
    manual: on
    dnskey-ttl: %[6]d
    dnskey-management: incremental
    delete-delay: 1d
    cds-cdnskey-publish: none
    cds-digest-type: sha384
zone:
  - domain: %[7]s
    master: combiner
    notify: agent
    acl: neighbours
    dnssec-signing: on
    dnssec-policy: shared
`, combinerSecret, g.port, p.ip(partCombiner), p.ip(partCopy), p.ip(partServer), groupTTL, g.zones[0]))
}

func (p *provider) zonecut(args ...string) (string, error) {
	t := p.group.t
	return testbed.Run(t, testbed.Binaries(t).Zonecut, append(args, "--state", filepath.Join(p.dir, "signer"))...)
}

func (p *provider) statuses() (all []agent.Status, err error) {
	out, err := p.zonecut("hsync", "status", "--json")
	if err == nil {
		err = json.Unmarshal([]byte(out), &all)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, out)
	}
	return all, nil
}

// is returns nil if all of the provider's zones are in one of the processes, without an alarm.
func (p *provider) is(processes ...multisigner.Process) error {
	all, err := p.statuses()
	for _, s := range all {
		if !slices.Contains(processes, s.Process) || len(s.Alarms) > 0 {
			text, _ := p.zonecut("hsync", "status", s.Zone.String())
			return fmt.Errorf("want %q at %s:\n%s", processes, p.name, text)
		}
	}
	return err
}

// records returns the first zone's RRset at a server, also from a referral.
func (g *group) records(addr string, qtype uint16) []dns.RR {
	reply, err := testbed.TryAsk(addr, g.zones[0], qtype, testbed.TCP)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(append(reply.Answer, reply.Ns...), func(record dns.RR) bool { return record.Header().Rrtype != qtype })
}

// summary gives the hosts or key tags of records; those of a DNSKEY by its flags.
func summary(records []dns.RR, flags uint16) string {
	found := map[string]bool{}
	for _, record := range records {
		switch record := record.(type) {
		case *dns.NS:
			found[record.Ns] = true
		case *dns.DS:
			found[fmt.Sprint(record.KeyTag)] = true
		case *dns.DNSKEY:
			if record.Flags == flags {
				found[fmt.Sprint(record.KeyTag())] = true
			}
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(found)), " ")
}

func (p *provider) keyTags(flags uint16) string {
	return summary(p.group.records(p.addr(partServer), dns.TypeDNSKEY), flags)
}

// signsWith returns the tag of a key that signs an apex RRset at the provider's name server.
func (p *provider) signsWith(qtype uint16) (tag string) {
	if reply, err := testbed.TryAsk(p.addr(partServer), p.group.zones[0], qtype, testbed.DO, testbed.TCP); err == nil {
		for _, record := range reply.Answer {
			if signature, ok := record.(*dns.RRSIG); ok {
				tag = fmt.Sprint(signature.KeyTag)
			}
		}
	}
	return tag
}

// awaitText waits until the provider's status says something.
func (p *provider) awaitText(text string) {
	p.group.t.Helper()
	p.group.await(func() error {
		if status, _ := p.zonecut("hsync", "status", p.group.zones[0]); !strings.Contains(status, text) {
			return fmt.Errorf("the status at %s does not say %q", p.name, text)
		}
		return nil
	})
}

// settled returns nil once the parent and the servers show just these providers,
// and their agents have nothing left to do.
func (g *group) settled(members ...*provider) error {
	var hosts []string
	var keys []dns.RR
	signers, split := 0, 0
	var csks []string
	for _, p := range members {
		hosts, keys = append(hosts, p.host()), append(keys, g.records(p.addr(partServer), dns.TypeDNSKEY)...)
		if p.copies == nil {
			signers++
		}
		if p.copies == nil && !p.csk {
			split++
		} else if p.csk {
			csks = append(csks, p.signsWith(dns.TypeSOA))
		}
	}
	ns, ksks, zsks := strings.Join(hosts, " "), summary(keys, dnskey.FlagsKSK), summary(keys, dnskey.FlagsZSK)
	var faults []string
	want := func(what, got, want string) {
		if got != want {
			faults = append(faults, fmt.Sprintf("%s is [%s], want [%s]", what, got, want))
		}
	}
	want("the number of KSKs and ZSKs", fmt.Sprint(len(strings.Fields(ksks)), len(strings.Fields(zsks))), fmt.Sprint(signers, split))
	want("the parent's NS", summary(g.records(g.at(groupParentIP), dns.TypeNS), 0), ns)
	want("the parent's DS", summary(g.records(g.at(groupParentIP), dns.TypeDS), 0), ksks)
	for _, p := range members {
		want("NS at "+p.name, summary(g.records(p.addr(partServer), dns.TypeNS), 0), ns)
		want("ZSKs at "+p.name, p.keyTags(dnskey.FlagsZSK), zsks)
		for _, csk := range csks {
			want("whether "+p.name+" has the CSK "+csk, fmt.Sprint(slices.Contains(strings.Fields(p.keyTags(dnskey.FlagsKSK)), csk)), "true")
		}
		want("CDS and CSYNC at "+p.name, fmt.Sprint(g.records(p.addr(partServer), dns.TypeCDS), g.records(p.addr(partServer), dns.TypeCSYNC)), "[] []")
	}
	if faults != nil {
		return fmt.Errorf("%s", strings.Join(faults, "; "))
	}
	for _, p := range members {
		if err := p.is(multisigner.Idle); err != nil {
			return err
		}
	}
	return nil
}

// await is testbed.Eventually for a process, which takes many TTLs.
func (g *group) await(check func() error) {
	g.t.Helper()
	err := check()
	for end := time.Now().Add(3 * testbed.Patience); err != nil && time.Now().Before(end); err = check() {
		time.Sleep(500 * time.Millisecond)
	}
	if err != nil {
		for _, p := range g.providers {
			text, _ := p.zonecut("hsync", "status", g.zones[0])
			g.t.Log(text)
		}
		g.t.Fatal(err)
	}
}

func (g *group) awaitSettled(members ...*provider) {
	g.t.Helper()
	g.await(func() error { return g.settled(members...) })
}

// roll has the provider's livezone replace its key with these flags, and waits until it has.
func (p *provider) roll(flags uint16, members ...*provider) {
	g := p.group
	g.t.Helper()
	signed := map[uint16]uint16{dnskey.FlagsKSK: dns.TypeDNSKEY, dnskey.FlagsZSK: dns.TypeSOA}[flags]
	old := p.signsWith(signed)
	p.sign = "roll " + old
	if err := p.Reload(p.corefile()); err != nil {
		g.t.Fatal(err)
	}
	g.await(func() error {
		if tags := p.keyTags(flags); tags == "" || slices.Contains(strings.Fields(tags), old) {
			return fmt.Errorf("%s still has key %s", p.name, old)
		}
		return g.settled(members...)
	})
}
