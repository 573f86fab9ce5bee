package test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	// bindIP is the one address on which named can serve children.
	bindIP         = "127.0.0.1"
	childLabRootIP = "127.0.0.53"
)

// childLab is the world as a parent sees it: children on real servers, at
// loopback addresses that share one port. Until serveRoot, its root is a closed
// port, as for a private parent.
type childLab struct {
	*hierarchy
	serial int
}

func newChildLab(t *testing.T) *childLab {
	t.Helper()
	l := &childLab{hierarchy: newHierarchy(t)}
	dir := t.TempDir()
	l.hints = testbed.WriteFile(t, dir, "hints", ". NS ns.\nns. A "+childLabRootIP)
	l.anchor = testbed.WriteFile(t, dir, "anchor", l.newKeys(".").dsLine())
	return l
}

// options are the lines for the parent's zonecut directive, besides `reach`.
func (l *childLab) options() string {
	return fmt.Sprintf("nameserver_port %d\nroot_hints %s\ntrust_anchor %s\n", l.port, l.hints, l.anchor)
}

// serveRoot starts a signed root with these records, before the parent starts.
func (l *childLab) serveRoot(text string) {
	l.t.Helper()
	keys := l.newKeys(".")
	testbed.WriteFile(l.t, filepath.Dir(l.anchor), "anchor", keys.dsLine())
	l.serveKnot(childLabRootIP, keys.sign(l.zone(".", "@ NS ns\nns A "+childLabRootIP+"\n"+text)))
}

// zone puts a SOA before text, with a higher serial each time.
func (l *childLab) zone(origin, text string) labZone {
	l.serial++
	return labZone{origin, fmt.Sprintf("$ORIGIN %s\n$TTL 300\n@ SOA ns.invalid. hostmaster.invalid. %d 3600 600 864000 300\n%s\n", origin, l.serial, text)}
}

// childKey is a zone's key, in memory and as files.
type childKey struct {
	*dnskey.Private
	origin dnsname.Name
	path   string
}

func (l *childLab) newKey(origin string, algorithm dnskey.Algorithm, flags uint16) childKey {
	l.t.Helper()
	key := childKey{origin: dnsname.MustParse(origin)}
	var err error
	if key.Private, err = dnskey.Generate(algorithm, flags); err == nil {
		key.path, err = dnskey.WritePair(l.t.TempDir(), key.origin, dns.TypeDNSKEY, key.Private)
	}
	if err != nil {
		l.t.Fatal(err)
	}
	return key
}

// line returns the key as a record of type DS, CDS, DNSKEY or CDNSKEY, with a
// TTL, so that it suits a zone file and `update add`.
func (k childKey) line(rrtype string) string {
	rdata := k.Public().String()
	if strings.HasSuffix(rrtype, "DS") {
		ds, _ := k.Public().DS(k.origin, dns.SHA256) // fails only for other digests
		rdata = fmt.Sprintf("%d %d 2 %X", k.Public().Tag(), ds[2], string(ds[4:]))
	}
	return fmt.Sprintf("%s 300 IN %s %s\n", k.origin, rrtype, rdata)
}

// childKeys are the keys of one signer.
type childKeys struct {
	lab      *childLab
	ksk, zsk childKey
}

func (l *childLab) newKeys(origin string) childKeys {
	l.t.Helper()
	return childKeys{l, l.newKey(origin, dnskey.ECDSAP256, dnskey.FlagsKSK), l.newKey(origin, dnskey.ECDSAP256, dnskey.FlagsZSK)}
}

func (k childKeys) dsLine() string { return k.ksk.line("DS") }

// sign has ldns sign the zone with these keys and any more. A KSK signs DNSKEY,
// CDS and CDNSKEY, and a ZSK the rest.
func (k childKeys) sign(zone labZone, more ...childKey) labZone {
	t := k.lab.t
	t.Helper()
	dir := t.TempDir()
	args := []string{"-f", filepath.Join(dir, "signed"), testbed.WriteFile(t, dir, "zone", zone.text)}
	for _, key := range slices.Concat([]childKey{k.ksk, k.zsk}, more) {
		args = append(args, key.path)
	}
	if out, err := testbed.Run(t, testbed.Need(t, "ldns-signzone"), args...); err != nil {
		t.Fatalf("ldns-signzone: %v\n%s", err, out)
	}
	signed, err := os.ReadFile(args[1])
	if err != nil {
		t.Fatal(err)
	}
	return labZone{zone.origin, string(signed)}
}

// childServer serves a fixed list of zones, as they are written.
type childServer struct {
	*testbed.Server
	lab     *childLab
	ip, dir string
	// watches is set for a server that notices a new file by itself.
	watches bool
}

func (s *childServer) write(zone labZone) string {
	return testbed.WriteFile(s.lab.t, s.dir, "db."+zone.origin, zone.text)
}

// configure writes the zones, and returns format filled in with each origin and path.
func (s *childServer) configure(format string, zones []labZone) string {
	var config strings.Builder
	for _, zone := range zones {
		fmt.Fprintf(&config, format, zone.origin, s.write(zone))
	}
	return config.String()
}

func (l *childLab) serveKnot(ip string, zones ...labZone) *childServer {
	l.t.Helper()
	s := &childServer{lab: l, ip: ip, dir: l.t.TempDir()}
	s.Server = testbed.StartKnot(l.t, s.dir, l.at(ip), "zone:\n"+s.configure("  - domain: %q\n    file: %q\n", zones))
	s.await(zones)
	return s
}

// serveBIND serves at bindIP.
func (l *childLab) serveBIND(zones ...labZone) *childServer {
	l.t.Helper()
	s := &childServer{lab: l, ip: bindIP, dir: l.t.TempDir()}
	s.Server = testbed.StartBIND(l.t, s.dir, l.at(bindIP), s.configure("zone %q { type primary; file %q; check-integrity no; };\n", zones))
	s.await(zones)
	return s
}

func (l *childLab) serveZonecut(ip string, zones ...labZone) *childServer {
	l.t.Helper()
	s := &childServer{lab: l, ip: ip, dir: l.t.TempDir(), watches: true}
	block := fmt.Sprintf("%%s:%d {\nbind %s\nzonecut {\nreach 127.0.0.0/8 ::1/128\n}\ndeleg\nlivezone %%s {\nreload 50ms\n}\n}\n", l.port, ip)
	s.Server = testbed.StartCoreDNS(l.t, s.dir, s.configure(block, zones)).Server
	s.await(zones)
	return s
}

// publish replaces some of the server's zones, and waits until it serves them.
func (s *childServer) publish(zones ...labZone) {
	s.lab.t.Helper()
	for _, zone := range zones {
		s.write(zone)
	}
	if !s.watches {
		if err := syscall.Kill(s.PID(), syscall.SIGHUP); err != nil {
			s.lab.t.Fatal(err)
		}
	}
	s.await(zones)
}

func (s *childServer) await(zones []labZone) {
	s.lab.t.Helper()
	for _, zone := range zones {
		first, _ := dns.NewZoneParser(strings.NewReader(zone.text), zone.origin, "").Next()
		soa, ok := first.(*dns.SOA)
		if !ok {
			s.lab.t.Fatalf("%s does not start with its SOA", zone.origin)
		}
		testbed.Eventually(s.lab.t, func() error {
			reply, err := testbed.TryAsk(s.lab.at(s.ip), zone.origin, dns.TypeSOA)
			if err == nil && (len(reply.Answer) == 0 || reply.Answer[0].(*dns.SOA).Serial < soa.Serial) {
				return fmt.Errorf("%s does not serve serial %d of %s", s.ip, soa.Serial, zone.origin)
			}
			return err
		})
	}
}

// mute takes packets and connections at ip, and never answers. An address that
// nothing listens on refuses them.
func (l *childLab) mute(ip string) {
	l.t.Helper()
	datagrams, err := net.ListenPacket("udp", l.at(ip))
	if err != nil {
		l.t.Fatal(err)
	}
	l.t.Cleanup(func() { _ = datagrams.Close() })
	streams, err := net.Listen("tcp", l.at(ip))
	if err != nil {
		l.t.Fatal(err)
	}
	l.t.Cleanup(func() { _ = streams.Close() })
}

func TestChildLabServesWhatIsPublished(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	keys := l.newKeys("child.")
	version := func(text string) labZone {
		return keys.sign(l.zone("child.", "@ NS ns\nns A "+bindIP+"\n"+text))
	}
	first := version("")
	servers := []*childServer{l.serveBIND(first), l.serveKnot("127.0.1.2", first), l.serveZonecut("127.0.1.3", first)}
	l.serveRoot(nsCut("child.", bindIP) + keys.dsLine())
	for _, address := range []string{"192.0.2.1", "192.0.2.2"} {
		next := version("www A " + address + "\n" + keys.ksk.line("CDS"))
		for _, server := range servers {
			server.publish(next)
		}
		l.expect("www.child. A", "secure NOERROR "+address, "")
	}
	for _, server := range servers {
		answer := testbed.Ask(t, l.at(server.ip), "child.", dns.TypeCDS, testbed.DO).Answer
		if !slices.ContainsFunc(answer, func(record dns.RR) bool {
			sig, ok := record.(*dns.RRSIG)
			return ok && sig.KeyTag == keys.ksk.Public().Tag()
		}) {
			t.Errorf("the KSK does not sign the CDS at %s: %v", server.ip, answer)
		}
	}
}
