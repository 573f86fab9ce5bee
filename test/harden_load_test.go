package test

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// hardened picks the size of a test: short in CI, and full under `make harden`.
func hardened(short, full int) int {
	if os.Getenv("ZONECUT_HARDEN") == "1" {
		return full
	}
	return short
}

// busyParent is a signed parent whose children change all the time.
type busyParent struct {
	*parentServer
	children []*busyChild
	// acknowledged counts the changes of all children.
	acknowledged atomic.Int64
	// serial is the latest that anyone has seen.
	serial atomic.Uint32
}

// busyChild numbers its changes. Each sets the DS and the glue to its number, and
// needs the DS of the one before, so that none can be lost unnoticed.
type busyChild struct {
	signingKey
	// acknowledged is the last change that got NOERROR, and sent the last that was sent.
	acknowledged, sent int
	// last is the last message that got NOERROR, which was at lastAt.
	last   []byte
	lastAt time.Time
}

func (c *busyChild) records(number int) (ds, glue string) {
	return fmt.Sprintf("%s 300 DS %d 13 2 %s", c.name, number, someDigest),
		fmt.Sprintf("ns.%s 300 A 127.1.%d.%d", c.name, number/250, 1+number%250)
}

func (c *busyChild) next(t *testing.T) []byte {
	c.sent = c.acknowledged + 1
	old, _ := c.records(c.acknowledged)
	ds, glue := c.records(c.sent)
	return c.sign(t, "needs "+old, "clear "+c.name.String()+" DS", "add "+ds, "clear ns."+c.name.String()+" A", "add "+glue)
}

func newBusyParent(t *testing.T) *busyParent {
	p := &busyParent{parentServer: newParentServer(t)}
	p.ddnsrecv = "child_rate 100000 1s\nsource_rate 100000 1s"
	text := "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n@ NS ns\nns A 127.0.0.1\n"
	for i := range 8 {
		child := &busyChild{signingKey: p.trust(fmt.Sprintf("c%d.example.", i), dnskey.Ed25519)}
		ds, glue := child.records(0)
		text += fmt.Sprintf("%s NS ns.%[1]s\n%s\n%s\n", child.name, ds, glue)
		p.children = append(p.children, child)
	}
	testbed.WriteFile(t, p.dir, "db", text)
	return p
}

// corefile has a journal so short that it is often trimmed.
func (p *busyParent) corefile() string {
	return strings.Replace(p.parentServer.corefile(), "livezone db {", "livezone db {\nsign\njournal 64K", 1)
}

func (p *busyParent) start() *busyParent {
	p.t.Helper()
	p.CoreDNS = testbed.StartCoreDNS(p.t, p.dir, p.corefile())
	return p
}

var errNoReply = errors.New("no reply")

// change makes a child's next change.
func (p *busyParent) change(c *busyChild) error {
	message := c.next(p.t)
	reply, err := exchangeRaw("tcp", p.updates, message)
	if err != nil {
		return fmt.Errorf("%w: %w", errNoReply, err)
	}
	if reply.Rcode != dns.RcodeSuccess {
		c.sent = c.acknowledged // so it must not show
		return fmt.Errorf("change %d of %s: %s (%s)", c.sent+1, c.name, dns.RcodeToString[reply.Rcode], reply.reason().ExtraText)
	}
	c.acknowledged, c.last, c.lastAt = c.sent, message, time.Now()
	p.acknowledged.Add(1)
	return nil
}

// lookAtSerial fails the test if the serial has gone back.
func (p *busyParent) lookAtSerial() error {
	before := p.serial.Load()
	reply, err := exchangeRaw("tcp", p.dns, soaQuery)
	if err != nil {
		return fmt.Errorf("%w: %w", errNoReply, err)
	}
	if len(reply.Answer) != 1 {
		return fmt.Errorf("no SOA in %v", reply.Msg)
	}
	serial := reply.Answer[0].(*dns.SOA).Serial
	if serial < before {
		return fmt.Errorf("the serial went from %d back to %d", before, serial)
	}
	p.serial.Store(serial)
	return nil
}

var soaQuery, _ = new(dns.Msg).SetQuestion("example.", dns.TypeSOA).Pack()

// load has all children make changes, and watches the serial, until stop is
// called. Only with mayVanish can an UPDATE go unanswered.
func (p *busyParent) load(mayVanish bool) (stop func()) {
	var stopping atomic.Bool
	var workers sync.WaitGroup
	for _, child := range p.children {
		workers.Go(func() {
			var err error
			for err == nil && !stopping.Load() {
				err = p.change(child)
			}
			if err != nil && (!mayVanish || !errors.Is(err, errNoReply)) {
				p.t.Error(err)
			}
		})
	}
	workers.Go(func() {
		for !stopping.Load() {
			// CoreDNS itself closes connections as it reloads.
			if err := p.lookAtSerial(); err != nil && !errors.Is(err, errNoReply) {
				p.t.Error(err)
				return
			}
			time.Sleep(time.Millisecond) // leaves the processor to the changes
		}
	})
	stop = func() { stopping.Store(true); workers.Wait() }
	p.t.Cleanup(stop)
	return stop
}

// awaitChanges waits until so many more have been acknowledged.
func (p *busyParent) awaitChanges(count int) {
	p.t.Helper()
	want := p.acknowledged.Load() + int64(count)
	testbed.Eventually(p.t, func() error {
		if p.t.Failed() {
			p.t.FailNow()
		}
		if missing := want - p.acknowledged.Load(); missing > 0 {
			return fmt.Errorf("%d changes are still to be acknowledged", missing)
		}
		return nil
	})
}

// review checks a server at rest. Each child has all of its last acknowledged
// change, or all of one that got no reply: its records, its one audit entry, and
// the memory of its message. It returns how many are of the second kind.
func (p *busyParent) review() (unacknowledged int) {
	p.t.Helper()
	if err := p.lookAtSerial(); err != nil {
		p.t.Fatal(err)
	}
	p.verifyZone()
	served := p.records("example.")
	for _, c := range p.children {
		if ds, _ := c.records(c.sent); c.sent != c.acknowledged && slices.Contains(served, ds) {
			c.acknowledged = c.sent
			unacknowledged++
		}
		ds, glue := c.records(c.acknowledged)
		own := slices.DeleteFunc(slices.Clone(served), func(line string) bool {
			return !strings.HasPrefix(line, c.name.String()+" 300 DS ") && !strings.HasPrefix(line, "ns."+c.name.String())
		})
		if !slices.Equal(own, []string{ds, glue}) {
			p.t.Fatalf("change %d was acknowledged, and the zone has %q", c.acknowledged, own)
		}
		query := url.Values{"child": {c.name.String()}, "changes": {"true"}, "limit": {"2"}}
		entries, err := admin.Call[[]audit.Entry](p.t.Context(), admin.UnixClient(operatorOf(p.t, p.dir).state), admin.ReadAudit, query, nil)
		entries = slices.DeleteFunc(entries, func(entry audit.Entry) bool { return entry.Actor.Channel != audit.ByUpdate })
		if err != nil || len(entries) != min(c.acknowledged, 2) {
			p.t.Fatalf("after change %d the trail has %+v (%v)", c.acknowledged, entries, err)
		}
		for back, entry := range entries {
			if !strings.Contains(fmt.Sprint(entry.After), fmt.Sprintf(" DS %d ", c.acknowledged-back)) {
				p.t.Fatalf("after change %d the trail has %+v", c.acknowledged, entries)
			}
		}
		// While its signature lasts. Taken for new, it would fail its prerequisite.
		if c.last != nil && time.Since(c.lastAt) < 3*time.Minute {
			p.sendUpdate(c.last, dns.RcodeSuccess, "")
		}
	}
	return unacknowledged
}

// verifyZone has ldns and BIND check the signed zone, which it returns.
func (p *parentServer) verifyZone() string {
	p.t.Helper()
	return (&signedServer{t: p.t, dir: p.t.TempDir(), origin: "example.", addr: p.dns}).verify()
}
