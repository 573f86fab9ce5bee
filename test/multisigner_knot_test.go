package test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

func (p *provider) keymgr(args ...string) string {
	t := p.group.t
	t.Helper()
	out, err := testbed.Run(t, testbed.Need(t, "keymgr"), append([]string{"-D", p.knotKeys, p.group.zones[0]}, args...)...)
	if err != nil {
		t.Fatal(out, err)
	}
	return out
}

// newKnotKey returns the tag of a new key, which is ECDSA P-256 unless the attributes say otherwise.
func (p *provider) newKnotKey(attributes ...string) string {
	id := regexp.MustCompile(`[0-9a-f]{40}`).FindString(p.keymgr(append([]string{"generate", "algorithm=13"}, attributes...)...))
	found := regexp.MustCompile(id + ` +(\d+)`).FindStringSubmatch(p.keymgr("list"))
	if found == nil {
		p.group.t.Fatalf("keymgr does not list %q", id)
	}
	return found[1]
}

// knotKeysDo sets timers, given as "TAG TIMER=WHEN...", and has Knot act on all its keys.
func (p *provider) knotKeysDo(settings ...string) {
	t := p.group.t
	t.Helper()
	for _, setting := range settings {
		p.keymgr(append([]string{"set"}, strings.Fields(setting)...)...)
	}
	if out, err := testbed.Run(t, testbed.Need(t, "knotc"), "-b", "-c", p.knotServer.Config, "zone-keys-load", p.group.zones[0]); err != nil {
		t.Fatal(out, err)
	}
}

// outlastSignatures is the operator's own wait for the longest TTL, after a key has stopped signing.
func (p *provider) outlastSignatures(successor string) {
	p.group.await(func() error {
		if tag := p.signsWith(dns.TypeSOA); tag != successor {
			return fmt.Errorf("Knot signs with %s, want %s", tag, successor)
		}
		return nil
	})
	time.Sleep((groupTTL + 1) * time.Second)
}

// awaitGone waits until Knot has dropped some keys, and the group is at rest.
func awaitGone(a, knot *provider, tags ...string) {
	g := a.group
	g.t.Helper()
	g.await(func() error {
		published := strings.Fields(knot.keyTags(dnskey.FlagsKSK) + " " + knot.keyTags(dnskey.FlagsZSK))
		if slices.ContainsFunc(tags, func(tag string) bool { return slices.Contains(published, tag) }) {
			return fmt.Errorf("Knot has the keys %v, and should drop %v", published, tags)
		}
		return g.settled(a, knot)
	})
}

func startWithKnot(t *testing.T, csk bool) (g *group, a, knot *provider) {
	a, knot = &provider{name: "a"}, &provider{name: "b", knot: true, csk: csk}
	g = newGroup(t, a, knot).start(a.hsync("ON"), knot.hsync("ON"))
	g.awaitSettled(a, knot)
	return g, a, knot
}

// The rollovers are those of docs/multisigner.md, step by step.
func TestKnotRollsByHand(t *testing.T) {
	t.Parallel()
	g, a, knot := startWithKnot(t, false)
	stop := g.validate()

	oldZSK, oldKSK := knot.signsWith(dns.TypeSOA), knot.signsWith(dns.TypeDNSKEY)
	zsk, ksk := knot.newKnotKey("zsk=yes", "active=0"), knot.newKnotKey("ksk=yes")
	knot.knotKeysDo()
	knot.awaitText("key " + zsk + " may sign data now")
	knot.knotKeysDo(zsk+" active=+0", oldZSK+" retire=+0")
	knot.outlastSignatures(zsk)
	knot.knotKeysDo(oldZSK + " remove=+0")
	knot.awaitText("so the older may go")
	knot.knotKeysDo(oldKSK + " retire=+0 remove=+0")
	awaitGone(a, knot, oldZSK, oldKSK)
	stop()

	// From here on the operator does not wait, and with a's agent away the group cannot catch up.
	a.Stop()
	hasty, hastyKSK := knot.newKnotKey("zsk=yes"), knot.newKnotKey("ksk=yes")
	knot.knotKeysDo(zsk+" retire=+0", ksk+" retire=+0")
	knot.awaitText("the signer has run ahead: it signs with key " + hasty)
	knot.awaitText("put the old KSK back")
	if got := testbed.Metric(t, knot.metrics, "coredns_hsync_alarms"); got < 2 {
		t.Errorf("the metric has %v alarms", got)
	}
	knot.knotKeysDo(zsk+" retire=0", ksk+" retire=0", hasty+" retire=+0 remove=+0", hastyKSK+" retire=+0 remove=+0")
	g.await(func() error {
		all, err := knot.statuses()
		if err == nil && len(all[0].Alarms) > 0 {
			err = fmt.Errorf("with the old keys back at work: %v", all[0].Alarms)
		}
		return err
	})
}

func needSlow(t *testing.T) {
	if os.Getenv("ZONECUT_SLOW") == "" {
		t.Skip("ZONECUT_SLOW=1 runs it")
	}
	t.Parallel()
}

func TestKnotRollsACSKByHand(t *testing.T) {
	needSlow(t)
	g, a, knot := startWithKnot(t, true)
	stop := g.validate()
	old := knot.signsWith(dns.TypeSOA)
	csk := knot.newKnotKey("ksk=yes", "zsk=yes", "ready=+0", "active=0")
	knot.knotKeysDo()
	knot.awaitText("key " + csk + " may sign data now")
	knot.knotKeysDo(csk + " active=+0")
	knot.awaitText("so the older may go")
	knot.knotKeysDo(old + " retire=+0")
	knot.outlastSignatures(csk)
	knot.knotKeysDo(old + " remove=+0")
	awaitGone(a, knot, old)
	stop()
}

func TestKnotRollsTheAlgorithmByHand(t *testing.T) {
	needSlow(t)
	g, a, knot := startWithKnot(t, false)
	stop := g.validate()
	oldZSK, oldKSK := knot.signsWith(dns.TypeSOA), knot.signsWith(dns.TypeDNSKEY)
	a.sign = "algorithm ed25519"
	if err := a.Reload(a.corefile()); err != nil {
		t.Fatal(err)
	}
	knot.awaitText("it waits for this signer to do the same")
	zsk := knot.newKnotKey("algorithm=15", "zsk=yes", "pre_active=+0", "publish=0", "ready=0", "active=0")
	knot.knotKeysDo()
	knot.awaitText("so its keys may be published")
	knot.newKnotKey("algorithm=15", "ksk=yes")
	knot.knotKeysDo(zsk + " publish=+0 active=+0")
	knot.awaitText("so its keys may go")
	knot.knotKeysDo(oldZSK+" post_active=+0", oldKSK+" retire=+0 remove=+0")
	knot.awaitText("so its signatures may go")
	knot.knotKeysDo(oldZSK + " remove=+0")
	awaitGone(a, knot, oldZSK, oldKSK)
	if ds := g.records(g.at(groupParentIP), dns.TypeDS); slices.ContainsFunc(ds, func(r dns.RR) bool { return r.(*dns.DS).Algorithm != dns.ED25519 }) {
		t.Errorf("the parent has %v", ds)
	}
	stop()
}
