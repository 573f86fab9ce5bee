package test

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

const bothServers = "@ NS bind.example.\n@ NS knot.example.\n"

// resigned replaces the signatures over a type by one of a key.
func resigned(t *testing.T, zone labZone, rrtype string, by childKey) labZone {
	t.Helper()
	var kept, unsigned, signature string
	for line := range strings.Lines(zone.text) {
		fields := strings.Fields(line)
		if fields[3] != "RRSIG" || fields[4] != rrtype {
			kept += line
		}
		if fields[3] == "SOA" || fields[3] == rrtype {
			unsigned += line
		}
	}
	dir := t.TempDir()
	out, err := testbed.Run(t, testbed.Need(t, "ldns-signzone"), "-f", "-", testbed.WriteFile(t, dir, "zone", unsigned), by.path)
	for line := range strings.Lines(out) {
		if fields := strings.Fields(line); len(fields) > 4 && fields[3] == "RRSIG" && fields[4] == rrtype {
			signature = line
		}
	}
	if err != nil || signature == "" {
		t.Fatalf("ldns-signzone: %v\n%s", err, out)
	}
	return labZone{zone.origin, kept + signature}
}

// scanCase is a child on BIND and on Knot, and what becomes of its NOTIFY.
type scanCase struct {
	name string
	// atBIND and atKnot are its records; the second default to the first. OLD and
	// NEW stand for the CDS of its KSK and of a second one, which signs too.
	atBIND, atKnot string
	byZSK          bool
	outcome, want  string
}

// scanCases serves a child for each case, and has the parent look at each.
func scanCases(t *testing.T, qtype uint16, cut string, cases []scanCase, types ...string) {
	l := newChildLab(t)
	var atBIND, atKnot []labZone
	var delegations string
	wants := map[string]string{}
	for _, c := range cases {
		origin := c.name + ".example."
		keys, next, spare := l.newKeys(origin), l.newKey(origin, dnskey.ECDSAP256, dnskey.FlagsKSK), l.newKey(origin, dnskey.Ed25519, dnskey.FlagsKSK)
		version := func(text string) labZone {
			text = strings.NewReplacer("OLDKEY", keys.ksk.line("CDNSKEY"), "NEWKEY", next.line("CDNSKEY"),
				"OLD", keys.ksk.line("CDS"), "NEW", next.line("CDS"), "SPARE", spare.line("CDS"), "; ", "\n").Replace(text)
			if !strings.Contains(text, "@ NS") {
				text = bothServers + text
			}
			zone := keys.sign(l.zone(origin, text), next)
			if c.byZSK {
				zone = resigned(t, zone, "CDS", keys.zsk)
			}
			return zone
		}
		zone := version(c.atBIND)
		// BIND will not load these, so for them it is a lame server.
		if !slices.Contains([]string{"breaks", "algorithm", "not-alone", "glueless"}, c.name) {
			atBIND = append(atBIND, zone)
		}
		if c.atKnot != "" {
			zone = version(c.atKnot)
		}
		atKnot = append(atKnot, zone)
		delegations += "$ORIGIN " + origin + "\n" + cut + keys.dsLine()
		wants[c.name] = strings.NewReplacer("OLD", dsOfKeys(keys.ksk), "NEW", dsOfKeys(next), "BOTH", dsOfKeys(keys.ksk, next)).Replace(c.want)
	}
	l.serveBIND(atBIND...)
	l.serveKnot(scanKnotIP, atKnot...)
	p := newScanningParent(t, l, delegations).start()
	for _, c := range cases {
		p.notify(c.name+".example.", qtype, c.outcome)
		p.wantPublished(c.name+".example.", wants[c.name], types...)
	}
}

func TestCDSRulesOnKnotAndBIND(t *testing.T) {
	t.Parallel()
	const del = "@ CDS 0 0 0 00"
	scanCases(t, dns.TypeCDS, bothServers, []scanCase{
		{"roll", "NEW; NEWKEY", "", false, "applied", "NEW"},
		{"cds", "OLD; NEW", "", false, "applied", "BOTH"},
		{"cdnskey", "OLDKEY; NEWKEY", "", false, "applied", "BOTH"},
		{"delete", del + "; @ CDNSKEY 0 3 0 AA==", "", false, "applied", ""},
		{"zsk", "NEW", "", true, "refused: .*a ZSK's signature is not enough", "OLD"},
		{"zsk-delete", del, "", true, "refused: .*a ZSK's signature is not enough", "OLD"},
		{"breaks", "SPARE", "", false, "refused: .*would break", "OLD"},
		{"algorithm", "OLD; SPARE", "", false, "refused: .*algorithm 15", "OLD"},
		{"not-alone", del + "; OLD", "", false, "refused: .*stand alone", "OLD"},
		{"types", "NEW; OLDKEY", "", false, "inconsistent: the CDS and the CDNSKEY", "OLD"},
		{"disagree", "NEW", "OLD; NEW", false, "inconsistent: .*same keys", "OLD"},
		{"nodata", del, "www A 192.0.2.1", false, "inconsistent: .*neither", "OLD"},
	}, "DS")
}

func TestCSYNCRulesOnKnotAndBIND(t *testing.T) {
	t.Parallel()
	const (
		cut    = "@ NS a\n@ NS b\na A " + bindIP + "\nb A " + scanKnotIP + "\n"
		before = bindIP + ", " + scanKnotIP + ", a.%[1]s.example., b.%[1]s.example."
		moved  = "; @ NS c; c A " + scanKnotIP + "; a A " + bindIP + "; b A " + scanKnotIP
		all    = "@ CSYNC 0 1 A NS AAAA"
	)
	refused := func(name, atBIND, atKnot, outcome string) scanCase {
		return scanCase{name, atBIND, atKnot, false, outcome, fmt.Sprintf(before, name)}
	}
	scanCases(t, dns.TypeCSYNC, cut, []scanCase{
		{"move", all + moved, "", false, "applied", scanKnotIP + ", c.move.example."},
		{"minimum", "@ CSYNC 1 3 A NS" + moved, "", false, "applied", scanKnotIP + ", c.minimum.example."},
		{"glue", "@ CSYNC 0 1 A; @ NS a; @ NS b; a A " + scanKnotIP + "; b A " + scanKnotIP, "", false, "applied",
			scanKnotIP + ", " + scanKnotIP + ", a.glue.example., b.glue.example."},
		refused("later", "@ CSYNC 0 0 A NS"+moved, "", "held"),
		refused("two", all+"; @ CSYNC 0 1 NS"+moved, "", "refused: .*exactly one"),
		refused("flag", "@ CSYNC 0 5 A NS"+moved, "", "refused: .*unknown flags"),
		refused("ds", "@ CSYNC 0 1 A NS DS"+moved, "", "refused: .*asks for DS"),
		refused("early", "@ CSYNC 9999 3 A NS"+moved, "", "refused: .*at least 9999"),
		refused("glueless", all+"; @ NS c; c TXT none", "", "refused: .*would have glue"),
		refused("grandchild", all+"; @ NS ns.sub; sub NS knot.example.", "", "refused: .*zone below"),
		refused("dead", all+"; @ NS c; c A 127.0.1.99; a A "+bindIP+"; b A "+scanKnotIP, "", "refused: .*127.0.1.99"),
		refused("disagree", all+moved, all+moved+"; @ NS b", "inconsistent: .*same NS"),
		refused("one", all+moved, moved, "inconsistent: only one"),
	}, "NS", "A")
}

func TestBootstrapBySignalsAndItsPause(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	const hosts = "@ NS ns.one.\n@ NS ns.two.\n"
	var children []labZone
	keys, signals, delegations := map[string]childKeys{}, map[string]string{}, ""
	for _, name := range []string{"good", "half", "other", "insecure", "inside"} {
		origin, ns := name+".example.", hosts
		keys[name] = l.newKeys(origin)
		ns = cmp.Or(map[string]string{"insecure": "@ NS ns.one.\n@ NS ns.plain.\n", "inside": "@ NS ns\nns A " + bindIP + "\n"}[name], ns)
		children = append(children, keys[name].sign(l.zone(origin, ns+keys[name].ksk.line("CDS"))))
		delegations += "$ORIGIN " + origin + "\n" + ns
		for _, operator := range []string{"one.", "two.", "plain."} {
			key := keys[name].ksk
			if name == "other" && operator == "two." {
				key = keys[name].zsk
			}
			if name != "half" || operator != "two." {
				signals[operator] += "_dsboot." + origin + "_signal.ns." + operator + strings.TrimPrefix(key.line("CDS"), origin)
			}
		}
	}
	one, two := l.newKeys("one."), l.newKeys("two.")
	operator := func(origin, ip string) labZone { return l.zone(origin, "@ NS ns\nns A "+ip+"\n"+signals[origin]) }
	l.serveBIND(append([]labZone{one.sign(operator("one.", bindIP))}, children...)...)
	knot := l.serveKnot(scanKnotIP, append([]labZone{two.sign(operator("two.", scanKnotIP)), operator("plain.", scanKnotIP)}, children...)...)
	l.serveRoot(nsCut("one.", bindIP) + one.dsLine() + nsCut("two.", scanKnotIP) + two.dsLine() + nsCut("plain.", scanKnotIP))
	p := newScanningParent(t, l, delegations).start()

	for name, outcome := range map[string]string{
		"half": "refused: there is no CDS", "other": "inconsistent: .*not those", "insecure": "refused: .*insecure", "inside": "refused: .*outside",
	} {
		p.notify(name+".example.", dns.TypeCDS, outcome)
		p.wantPublished(name+".example.", "", "DS")
	}
	p.notify("good.example.", dns.TypeCDS, "applied")
	p.wantPublished("good.example.", dsOfKeys(keys["good"].ksk), "DS")

	// The operator takes the DS into the file, and then out.
	for _, ds := range []string{keys["good"].zsk.line("DS"), ""} {
		testbed.WriteFile(t, p.dir, "db", scanApex+delegations+ds)
		testbed.Eventually(t, func() error {
			if got := p.published("good.example.", "DS"); got == "" != (ds == "") || !strings.Contains(ds, got) {
				return fmt.Errorf("the DS set is %q", got)
			}
			return nil
		})
	}
	p.notify("good.example.", dns.TypeCDS, "refused: the parent's operator removed")

	// A weaker method serves those that nobody vouches for, but overrules no operator.
	p.childscan += "\nbootstrap at-ns at-apex\nbootstrap_wait 1s"
	if err := p.Reload(p.corefile()); err != nil {
		t.Fatal(err)
	}
	p.notify("other.example.", dns.TypeCDS, "inconsistent")
	p.notify("inside.example.", dns.TypeCDS, "waiting")
	p.WaitLog(`CDS of inside.example. \(schedule\) applied`)
	p.wantPublished("inside.example.", dsOfKeys(keys["inside"].ksk), "DS")
	p.wantPublished("other.example.", "", "DS")

	knot.Stop()
	p.notify("half.example.", dns.TypeCDS, "refused: .*every server")
}

func TestADeadServerIsLeftOutAndReported(t *testing.T) {
	t.Parallel()
	l := newChildLab(t)
	const origin, cut = "child.example.", "@ NS a\n@ NS b\na A " + bindIP + "\nb A 127.0.1.99\n"
	keys, next := l.newKeys(origin), l.newKey(origin, dnskey.ECDSAP256, dnskey.FlagsKSK)
	l.serveBIND(keys.sign(l.zone(origin, cut+next.line("CDS")), next))
	p := newScanningParent(t, l, "$ORIGIN "+origin+"\n"+cut+keys.dsLine())
	p.childscan += "\nretry 500ms 1s"
	p.start()

	message := notifyOf(origin, dns.TypeCDS)
	message.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_REPORTING{Code: dns.EDNS0REPORTING, AgentDomain: "errors.a." + origin}}
	if reply := sendMsg(t, "udp", p.updates, message); len(reply.IsEdns0().Option) > 0 {
		t.Errorf("the acknowledgement has options:\n%s", reply)
	}
	p.WaitLog(`\(notify\) waiting: .*no answer from b.child.example.`)
	testbed.Eventually(t, func() error {
		if testbed.Metric(t, p.metrics, "coredns_childscan_reports_total", `result="sent"`) != 1 {
			return errors.New("no report was answered")
		}
		return nil
	})
	p.WaitLog(`\(schedule\) applied`)
	p.wantPublished(origin, dsOfKeys(next), "DS")
}

// Knot makes its keys, gets its first DS by the waiting period, and rolls its
// KSK by itself, each time seeing the DS at the parent before it goes on.
func TestKnotRollsItsKSK(t *testing.T) {
	t.Parallel()
	const origin = "child.example."
	l, dir := newChildLab(t), t.TempDir()
	p := newScanningParent(t, l, "child NS knot\n")
	p.settings, p.childscan = "ttl 1 3600", "interval 1s\nds_ttl 1\nbootstrap at-apex\nbootstrap_wait 1s"
	p.start()
	zone := testbed.WriteFile(t, dir, "db", "$TTL 1\n@ SOA knot.example. hostmaster 1 3600 600 864000 1\n@ NS knot.example.\n")
	knot := testbed.StartKnot(t, dir, l.at(scanKnotIP), fmt.Sprintf(`remote:
  - id: parent
    address: %s
submission:
  - id: parent
    parent: parent
    check-interval: 1s
policy:
  - id: quick
    dnskey-ttl: 1s
    zone-max-ttl: 1s
    propagation-delay: 1s
    ksk-submission: parent
zone:
  - domain: %s
    file: %q
    dnssec-signing: on
    dnssec-policy: quick
`, strings.Replace(p.dns, ":", "@", 1), origin, zone))
	knot.WaitLog("KSK submission, confirmed")
	first := p.published(origin, "DS")

	if out, err := testbed.Run(t, testbed.Need(t, "knotc"), "-c", knot.Config, "zone-key-rollover", origin, "ksk"); err != nil {
		t.Fatalf("knotc: %v\n%s", err, out)
	}
	testbed.Eventually(t, func() error {
		// The DS first: at every moment, it must name a key that Knot has from then on.
		published, ksks := p.published(origin, "DS"), []string{}
		for _, record := range testbed.Ask(t, l.at(scanKnotIP), origin, dns.TypeDNSKEY).Answer {
			if key := record.(*dns.DNSKEY); key.Flags&dns.SEP != 0 {
				ksks = append(ksks, strings.ToUpper(strings.Join(strings.Fields(key.ToDS(dns.SHA256).String())[4:], " ")))
			}
		}
		if published == p.published(origin, "DS") && !slices.Contains(ksks, published) {
			t.Fatalf("the parent has %q, and Knot %q", published, ksks)
		}
		if len(ksks) != 1 || ksks[0] == first || published != ksks[0] {
			return fmt.Errorf("the parent has %q, and Knot %q", published, ksks)
		}
		return nil
	})
	if confirmed := strings.Count(knot.Log(), "KSK submission, confirmed"); confirmed != 2 {
		t.Errorf("Knot confirmed %d submissions", confirmed)
	}
}
