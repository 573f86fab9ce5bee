package childside

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	one, two       = "@ NS a\na A 127.0.1.1\n", one + "@ NS b\nb A 127.0.1.2\n"
	oneCut, twoCut = "c NS a.c\na.c A 127.0.1.1\n", oneCut + "c NS b.c\nb.c A 127.0.1.2\n"
	parent1        = "127.0.0.1"
	parent2        = "127.0.0.2"
	parent3        = "127.0.0.3"
)

// world is a child, and a parent with three servers and a receiver that knows no
// KeyState, in memory and under a clock that the test moves.
type world struct {
	*Child
	t   *testing.T
	net memdns.Network

	mu      sync.Mutex
	now     time.Time
	view    zone.View
	rcode   int
	changes int
}

func newWorld(t *testing.T) *world {
	t.Helper()
	state, err := store.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = state.Close() })
	w := &world{t: t, now: time.Now()}
	clock := func() time.Time { w.mu.Lock(); defer w.mu.Unlock(); return w.now }
	root := dnsname.MustParse("ns.")
	w.Child = &Child{
		Config: DefaultConfig(), Name: dnsname.MustParse("c.example."), Store: state, Now: clock, Turn: new(sync.Mutex),
		Source: Source{View: func() zone.View { return w.view }},
		Resolver: resolver.New(resolver.Config{
			Now: clock, Dialer: reach.Dialer{Guard: reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}), Dial: w.net.Dial},
			RootHints:    resolver.Delegation{NS: []dnsname.Name{root}, Glue: map[dnsname.Name][]netip.Addr{root: {netip.MustParseAddr("127.0.0.53")}}},
			TrustAnchors: resolver.Anchors{dnsname.MustParse("elsewhere."): memdns.Signed(t, "elsewhere.", "", memdns.Signing{}).DS()},
		}),
	}
	w.net.Serve("127.0.0.53", memdns.Authority(memdns.Plain(t, ".", "@ NS ns\nns A 127.0.0.53\nexample NS ns.example\nns.example A 127.0.0.1\nns.example A 127.0.0.2\nns.example A 127.0.0.3")))
	w.net.Serve("127.0.0.9", func(request *dns.Msg) *dns.Msg {
		w.mu.Lock()
		defer w.mu.Unlock()
		reply := new(dns.Msg).SetReply(request).SetEdns0(1232, false)
		if len(request.Ns) > 0 {
			w.changes, reply.Rcode = w.changes+1, w.rcode
		}
		return reply
	})
	return w
}

func (w *world) parent(cut string, at ...string) {
	const apex = "@ NS ns\nns A 127.0.0.1\nns A 127.0.0.2\nns A 127.0.0.3\n_dsync DSYNC ANY UPDATE 53 u\nu A 127.0.0.9\n"
	for _, addr := range at {
		w.net.Serve(addr, memdns.Authority(memdns.Plain(w.t, "example.", apex+cut)))
	}
}

// zone gives the child a version, and has some of its servers serve it.
func (w *world) zone(z *memdns.Zone, at ...string) {
	w.view = z.Snapshot
	for _, addr := range at {
		w.net.Serve(addr, memdns.Authority(z))
	}
}

func (w *world) plain(text string, at ...string) {
	w.zone(memdns.Plain(w.t, "c.example.", text), at...)
}

// after runs a pass some time later, and checks its outcome and how many changes it sent.
func (w *world) after(wait time.Duration, phase Phase, reason string, sent int) {
	w.t.Helper()
	w.mu.Lock()
	w.now, w.changes = w.now.Add(wait), 0
	w.mu.Unlock()
	status, err := w.Pass(w.t.Context(), NoOrder)
	if err != nil || status.Phase != phase || !strings.Contains(status.Reason, reason) || w.changes != sent {
		w.t.Fatalf("got %s (%s) with %d changes sent, and %v; want %s (%s) with %d", status.Phase, status.Reason, w.changes, err, phase, reason, sent)
	}
}

func synced(t *testing.T) *world {
	t.Helper()
	w := newWorld(t)
	w.parent(oneCut, parent1, parent2, parent3)
	w.plain(one, "127.0.1.1")
	w.after(0, InSync, "", 0)
	return w
}

func TestChangeWaitsForEveryServerOnBothSides(t *testing.T) {
	w := synced(t)
	w.plain(two, "127.0.1.2")
	w.after(0, Waiting, "a.c.example. (127.0.1.1) does not show", 0)
	w.plain(two, "127.0.1.1")
	w.after(0, Told, "has yet to serve it", 1)
	w.after(time.Minute, Told, "has yet to serve it", 0)
	w.parent(twoCut, parent1, parent3)
	w.after(0, Waiting, "do not agree", 0)
	w.net.Serve(parent2, nil)
	w.after(0, Waiting, "has yet to answer", 0)
	if _, _, known := w.ParentDS(); known {
		t.Error("the gate has an answer while a server of the parent has none")
	}
	w.after(w.Patience, InSync, "", 0)

	// What was the child's own wish once is a move when someone else brings it back.
	w.parent(oneCut, parent1, parent2, parent3)
	w.after(0, Moved, "- c.example. 300 IN NS b.c.example.", 0)
	w.parent("", parent1, parent2, parent3)
	w.after(0, Moved, "no longer delegates", 0)
	w.view = nil
	w.after(0, Unknown, "expired", 0)
}

func TestEarlierWishThatLandsLateIsNoMove(t *testing.T) {
	w := synced(t)
	w.plain(two, "127.0.1.1", "127.0.1.2")
	w.after(0, Told, "", 1)
	w.plain("@ NS a\na A 127.0.1.2", "127.0.1.2")
	w.after(0, Told, "", 1)
	w.parent(twoCut, parent1, parent2, parent3)
	w.after(0, Told, "", 1)
}

func TestDeadServerHoldsAChangeForAWhile(t *testing.T) {
	w := newWorld(t)
	w.parent(twoCut, parent1, parent2, parent3)
	w.plain(two+"@ NS c\nc A 127.0.1.3", "127.0.1.1", "127.0.1.3")
	w.after(0, Waiting, "127.0.1.2", 0)
	w.after(w.Patience, Told, "", 1)
}

func TestRefusalsBackOffAndCallAPerson(t *testing.T) {
	w := synced(t)
	w.rcode = dns.RcodeRefused
	w.plain(two, "127.0.1.1", "127.0.1.2")
	w.after(0, Waiting, "has refused", 1)
	w.after(4*time.Second, Waiting, "has refused", 0)
	w.after(time.Second, Waiting, "has refused", 1)
	for pause := 10 * time.Second; pause <= 80*time.Second; pause *= 2 {
		w.after(pause, Blocked, "keeps refusing", 1)
	}
	w.after(w.Interval-time.Second, Blocked, "keeps refusing", 0)
	w.rcode = dns.RcodeSuccess
	w.after(time.Second, Told, "", 1)
}

func TestKSKsFirstDSWaitsForCachesAndTheGateForALook(t *testing.T) {
	w := synced(t)
	signed := memdns.Signed(t, "c.example.", one, memdns.Signing{})
	txn := signed.Edit()
	txn.PutNode(txn.Apex().Keep(func(set zone.RRset) bool { return set.Type != dns.TypeCDS && set.Type != dns.TypeCDNSKEY }))
	w.zone(&memdns.Zone{Snapshot: txn.Snapshot()}, "127.0.1.1")
	w.after(0, Waiting, "waits for caches", 0)
	w.after(24*time.Hour, Told, "", 1)
	w.parent(oneCut+signed.DSLine(), parent1, parent2, parent3)
	w.after(0, InSync, "", 0)
	if ds, seen, known := w.ParentDS(); !known || len(ds) != 1 || seen.TTL < 300 {
		t.Errorf("the gate has %d records, %+v, %v", len(ds), seen, known)
	}
	w.now = w.now.Add(time.Hour)
	if _, _, known := w.ParentDS(); known {
		t.Error("the gate opens without a look after the TTL")
	}
	w.after(0, InSync, "", 0)
	if _, _, known := w.ParentDS(); !known {
		t.Error("the gate stays shut")
	}

	w.plain(one, "127.0.1.1")
	w.after(0, Blocked, "does not validate under the parent's DS set", 0)
}

func TestUndoneServersAreAMoveWhileTheDSIsPending(t *testing.T) {
	w := synced(t)
	const cds = "@ CDS 1 13 2 " + someDigest + "\n" // of no key in the zone, so it is never told
	w.plain(one+cds, "127.0.1.1")
	w.after(0, Blocked, "DS:", 0)
	w.plain(two+cds, "127.0.1.1", "127.0.1.2")
	w.after(0, Blocked, "DS:", 1)
	w.parent(twoCut, parent1, parent2, parent3)
	w.after(0, Blocked, "DS:", 0)
	w.parent(oneCut, parent1, parent2, parent3)
	w.after(w.Interval, Moved, "someone else", 0)
}

const someDigest = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"

func TestGateWaitsOutAnEarlierHigherTTL(t *testing.T) {
	const day = 24 * time.Hour
	ds := func(ttl, tag int) string { return fmt.Sprintf("c %d DS %d 13 2 %s\n", ttl, tag, someDigest) }
	for name, between := range map[string]func(*world){
		"lowered before the change": func(w *world) {
			w.parent(oneCut+ds(60, 1), parent1, parent2, parent3)
			w.after(0, InSync, "", 0)
		},
		"the servers differ after it": func(w *world) {
			w.parent(oneCut+ds(60, 2), parent1, parent2, parent3)
			w.after(0, InSync, "", 0)
			w.parent(twoCut+ds(60, 2), parent1)
			w.after(0, Waiting, "do not agree", 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := synced(t)
			w.DS = drift.DSOff
			w.parent(oneCut+ds(86400, 1), parent1, parent2, parent3)
			w.after(0, InSync, "", 0)
			between(w)
			w.parent(oneCut+ds(60, 2), parent1, parent2, parent3)
			w.after(time.Hour, InSync, "", 0)
			if _, seen, known := w.ParentDS(); !known || seconds(seen.TTL) != day-time.Hour+time.Second {
				t.Errorf("the gate has %+v, %v, and caches hold the old set for 23 hours more", seen, known)
			}
			w.parent(oneCut+ds(60, 3), parent1, parent2, parent3)
			w.after(day, InSync, "", 0)
			if _, seen, _ := w.ParentDS(); seen.TTL != 61 {
				t.Errorf("a day later the gate has %+v", seen)
			}
		})
	}
}

func TestDeadParentServerUsesUpOnlyItsOwnPatience(t *testing.T) {
	w := synced(t)
	w.net.Serve(parent3, nil)
	w.after(0, InSync, "", 0)
	w.plain(two, "127.0.1.1", "127.0.1.2")
	w.after(w.Patience, Told, "", 1)
	w.parent(twoCut+"c DS 1 13 2 "+someDigest, parent1)
	w.DS = drift.DSOff
	w.net.Serve(parent2, nil)
	w.after(0, Waiting, parent2+" has yet to answer", 0)
	if _, _, known := w.ParentDS(); known {
		t.Error("the gate has an answer while a server of the parent has none")
	}
	w.after(w.Patience, InSync, "", 0)
}

func TestNewServerOutsideReachIsNotTold(t *testing.T) {
	w := synced(t)
	w.plain(one+"@ NS b\nb AAAA ::1", "127.0.1.1")
	w.after(0, Waiting, "b.c.example. (::1)", 0)
	w.after(w.Patience, Waiting, "b.c.example. (::1)", 0)

	// One that the parent has already holds nothing up.
	w.parent(oneCut+"c NS b.c\nb.c AAAA ::1", parent1, parent2, parent3)
	w.after(0, InSync, "", 0)
	w.plain(one+"@ NS b\nb AAAA ::1\n@ NS c\nc A 127.0.1.3", "127.0.1.1", "127.0.1.3")
	w.after(0, Told, "", 1)
}
