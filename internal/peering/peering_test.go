package peering

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

func eachTransport(t *testing.T, test func(t *testing.T, via Transport, options ...func(*Config))) {
	t.Parallel()
	t.Run("dns", func(t *testing.T) { t.Parallel(); test(t, DNS, withoutAPI) })
	t.Run("api", func(t *testing.T) { t.Parallel(); test(t, API) })
}

func troubled(state State, text string) func(Peer) bool {
	return func(p Peer) bool { return p.State == state && strings.Contains(p.Problem, text) }
}

func TestNegotiationIsPerZone(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b, c := w.agent("a"), w.agent("b"), w.agent("c", withoutAPI, leaderOnly)
	a.want(zoneTwo, b, c)
	if got, settled := a.Agreed(zoneTwo); settled || got != (Agreement{DNS, LeaderFollower}) {
		t.Errorf("before any HELLO: %v, %v", got, settled)
	}
	share(zoneOne, a, b)
	share(zoneTwo, a, b, c)
	a.awaitPeer(b, over(API))
	a.awaitPeer(c, over(DNS))
	for name, want := range map[dnsname.Name]Agreement{zoneOne: {API, PeerToPeer}, zoneTwo: {DNS, LeaderFollower}} {
		if got, settled := a.Agreed(name); !settled || got != want {
			t.Errorf("%s: %v, %v; want %v", name, got, settled, want)
		}
	}
}

func TestRefusedUntilTheZoneIsKnown(t *testing.T) {
	eachTransport(t, func(t *testing.T, via Transport, options ...func(*Config)) {
		w := newWorld(t)
		a, b := w.agent("a", options...), w.agent("b", options...)
		a.want(zoneOne, b)
		a.send(b, zoneOne, `1`)
		a.awaitPeer(b, troubled(Known, "REFUSED"))
		b.want(zoneOne, a)
		b.awaitPayload(a, zoneOne, `1`)
		a.awaitPeer(b, over(via))

		// Being a peer in one zone gives no voice in another.
		a.want(zoneTwo, b)
		b.want(zoneTwo, w.agent("c"))
		a.send(b, zoneTwo, `2`)
		testbed.Eventually(t, func() error {
			if p := a.PeersOf(zoneTwo)[0]; !troubled(Known, "does not know this zone")(p) {
				return fmt.Errorf("%+v", p)
			}
			return nil
		})
		if got := b.holds(a, zoneTwo); got != "" {
			t.Errorf("%s came for a zone that does not name its sender", got)
		}
		b.want(zoneTwo, a)
		b.awaitPayload(a, zoneTwo, `2`)
	})
}

func TestPayloadsOutliveRestartsAndKeyChanges(t *testing.T) {
	eachTransport(t, func(t *testing.T, via Transport, options ...func(*Config)) {
		w := newWorld(t)
		a, b := w.agent("a", options...), w.agent("b", options...)
		share(zoneOne, a, b)
		for i := range 100 {
			a.send(b, zoneOne, fmt.Sprint(i))
		}
		b.awaitPayload(a, zoneOne, `99`)

		b.restart()
		b.want(zoneOne, a)
		b.awaitPayload(a, zoneOne, `99`)

		old := a.Node
		a.config.Keys = newKeys(t)
		a.restart()
		a.want(zoneOne, b)
		a.send(b, zoneOne, `"new"`)
		b.awaitPayload(a, zoneOne, `"new"`)
		a.awaitPeer(b, over(via))
		b.awaitPeer(a, over(via))
		if got := call(t, old, b, via, forge(a, b, `"old key"`)); got == accepted {
			t.Error("the old key still speaks")
		}
	})
}

func TestFallbackToDNS(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(w *world, b *agent){
		"wrong TLSA": func(w *world, b *agent) {
			w.edit(b, b.names.tlsa, zone.NewRRset(zone.Of(dns.TypeTLSA), 60, wire.Rdata("\x03\x01\x01"+strings.Repeat("x", 32))))
		},
		"no TLSA":   func(w *world, b *agent) { w.edit(b, b.names.tlsa, zone.RRset{Kind: zone.Of(dns.TypeTLSA)}) },
		"no server": func(_ *world, b *agent) { b.api.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			a, b := w.agent("a"), w.agent("b")
			spoil(w, b)
			share(zoneOne, a, b)
			a.send(b, zoneOne, `1`)
			b.send(a, zoneOne, `2`)
			b.awaitPayload(a, zoneOne, `1`)
			a.awaitPayload(b, zoneOne, `2`)
			a.awaitPeer(b, func(p Peer) bool { return over(DNS)(p) && strings.Contains(p.Problem, "API") })
			if name != "no server" { // the server checks the client too
				b.awaitPeer(a, func(p Peer) bool { return over(DNS)(p) && strings.Contains(p.Problem, "refused") })
			}
		})
	}
}

func TestOnlyValidatedRecordsUnderTheIdentityCount(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, insecure, borrower := w.agent("a"), w.agent("insecure"), w.agent("borrower")
	w.insecure[insecure.id] = true
	w.edit(borrower, borrower.names.dnsURI, w.records[a.id].Get(a.names.dnsURI, zone.Of(dns.TypeURI)))
	a.want(zoneOne, insecure, borrower)
	a.awaitPeer(insecure, troubled(Needed, "must be secure"))
	a.awaitPeer(borrower, troubled(Needed, "is not under borrower.test."))
	if dials := w.dials.Load(); dials != 0 {
		t.Errorf("%d connections were made", dials)
	}
}

func TestAnAbsentPeerIsKnownAndKeepsItsOffers(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.agent("a"), w.agent("b")
	share(zoneOne, a, b)
	a.awaitPeer(b, operational)
	b.api.Close()
	b.port.Close()
	a.awaitPeer(b, func(p Peer) bool {
		return p.State == Known && time.Since(p.LastContact) >= missedBeats*a.config.Heartbeat
	})
	if got, settled := a.Agreed(zoneOne); !settled || got.Model != PeerToPeer {
		t.Errorf("the agreement is now %v, %v", got, settled)
	}
}

// forge returns a SYNC in one agent's name that has all it needs but the key.
func forge(from, to *agent, payload string) request {
	to.mu.Lock()
	defer to.mu.Unlock()
	p := to.peers[from.id]
	return request{operation: rr.OperationSync, zone: zoneOne, offers: from.offers, body: body{
		From: from.id, To: to.id, Session: p.session, Sequence: p.accepted + 1e9, Items: []item{{Zone: zoneOne, Payload: []byte(payload)}},
	}}
}

// call sends a request with a node's keys.
func call(t *testing.T, from *Node, to *agent, via Transport, r request) verdict {
	found, err := locate(t.Context(), to.world, to.id, true)
	must(t, err)
	var answer reply
	if via == DNS {
		answer, _, err = from.callDNS(t.Context(), found, r)
	} else {
		client := from.newAPIClient(found.api)
		defer client.close()
		answer, _, err = client.call(t.Context(), r)
	}
	if err != nil {
		return failed
	}
	return answer.verdict
}

func TestAPeerSpeaksOnlyForItself(t *testing.T) {
	eachTransport(t, func(t *testing.T, via Transport, options ...func(*Config)) {
		w := newWorld(t)
		a, b, c := w.agent("a", options...), w.agent("b", options...), w.agent("c", options...)
		share(zoneOne, a, b, c)
		b.awaitPeer(a, operational)
		b.awaitPeer(c, operational)
		a.stop()
		edited := func(edit func(*request)) request { r := forge(a, b, `"bad"`); edit(&r); return r }
		for name, attempt := range map[string]struct {
			by *agent
			r  request
		}{
			"in another's name":  {c, forge(a, b, `"bad"`)},
			"by a stranger":      {w.agent("d"), forge(a, b, `"bad"`)},
			"in no name":         {a, edited(func(r *request) { r.From = "" })},
			"meant for another":  {a, edited(func(r *request) { r.To = c.id })},
			"of another session": {a, edited(func(r *request) { r.Session = "x" })},
			"not numbered":       {a, edited(func(r *request) { r.Sequence = 0 })},
			"inside a HELLO":     {a, edited(func(r *request) { r.operation = rr.OperationHello })},
			"an unknown kind":    {a, edited(func(r *request) { r.operation = 77 })},
		} {
			if got := call(t, attempt.by.Node, b, via, attempt.r); got == accepted || b.holds(a, zoneOne)+b.holds(c, zoneOne) != "" {
				t.Errorf("%s: %s", name, got)
			}
		}
		good := forge(a, b, `"good"`)
		if first, again := call(t, a.Node, b, via, good), call(t, a.Node, b, via, good); first != accepted || again != stale {
			t.Errorf("the real one is %s, and then %s", first, again)
		}
		if got := call(t, a.Node, b, via, request{operation: rr.OperationHello, zone: zoneOne, offers: a.offers}); got != accepted {
			t.Errorf("a HELLO without a body is %s", got)
		}
	})
}

func TestReplaysChangeNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.agent("a", withoutAPI, leaderOnly), w.agent("b", withoutAPI)
	share(zoneOne, a, b)
	a.send(b, zoneOne, `"old"`)
	b.awaitPayload(a, zoneOne, `"old"`)
	b.seen.Lock()
	captured := slices.Clone(b.captured)
	b.seen.Unlock()
	replay := func(payload string) {
		t.Helper()
		for _, message := range captured {
			answerOf(b.Node, &listener.Request{Wire: message, Source: netip.IPv6Loopback(), Stream: true})
		}
		if agreement, _ := b.Agreed(zoneOne); b.holds(a, zoneOne) != payload || agreement.Model != PeerToPeer {
			t.Errorf("after %d replays: %q and %v", len(captured), b.holds(a, zoneOne), agreement)
		}
	}
	a.config.LeaderOnly = false
	a.restart()
	a.want(zoneOne, b)
	a.send(b, zoneOne, `"new"`)
	b.awaitPayload(a, zoneOne, `"new"`)
	for range 2 { // until no reply of the first run can be on its way
		since := time.Now()
		b.awaitPeer(a, func(p Peer) bool { return p.LastContact.After(since) })
	}
	replay(`"new"`)

	a.restart()
	a.want(zoneOne, b)
	b.restart()
	b.want(zoneOne, a)
	b.awaitPeer(a, operational)
	replay("")
}

func TestManyZonesShareMessages(t *testing.T) {
	eachTransport(t, func(t *testing.T, _ Transport, options ...func(*Config)) {
		w := newWorld(t)
		a, b := w.agent("a", options...), w.agent("b", options...)
		var zones []dnsname.Name
		for i := range 300 {
			zones = append(zones, dnsname.MustParse(fmt.Sprintf("z%d.example.", i)))
			a.want(zones[i], b)
			a.send(b, zones[i], `"`+strings.Repeat("k", 500)+`"`)
		}
		largest := `"` + strings.Repeat("k", MaxPayload-2) + `"`
		a.send(b, zones[0], largest)
		if a.Send(b.id, zones[0], []byte(`"k`+largest[1:])) == nil || a.Send(b.id, zones[0], []byte("{")) == nil || a.Send(b.id, zoneOne, []byte("1")) == nil {
			t.Error("a payload that is too long, no JSON or for no zone was taken")
		}
		for _, name := range zones {
			b.want(name, a)
		}
		a.awaitPeer(b, operational)
		b.awaitPayload(a, zones[0], largest)
		a.seen.Lock()
		defer a.seen.Unlock()
		if syncs := len(slices.DeleteFunc(slices.Clone(a.events), func(e Event) bool { return e.Operation != "sync" })); syncs > 100 {
			t.Errorf("%d zones took %d messages", len(zones), syncs)
		}
	})
}

func TestOwnKeysLast(t *testing.T) {
	t.Parallel()
	state, err := store.Open(t.TempDir())
	must(t, err)
	defer state.Close()
	first, err := OwnKeys(state, zoneOne)
	must(t, err)
	again, err := OwnKeys(state, zoneOne)
	must(t, err)
	if first.SIG0.Public() != again.SIG0.Public() || !first.TLS.Leaf.Equal(again.TLS.Leaf) {
		t.Error("the keys changed")
	}
}

func TestContributionsHideNothing(t *testing.T) {
	t.Parallel()
	identity := dnsname.MustParse("a.test.")
	sets := []zone.RRset{zone.NewRRset(zone.Of(dns.TypeDNSKEY), 60, "\x01\x00\x03\x0fk"), zone.NewRRset(zone.Of(dns.TypeNS), 60, "\x01n\x00")}
	long := dnsname.MustParse(strings.Repeat(strings.Repeat("x", 61)+".", 4))
	var got []string
	for node := range Contributions(identity, identity, map[dnsname.Name][]zone.RRset{zoneOne: sets, zoneOne.Parent(): sets, long: sets}).Nodes() {
		got = append(got, fmt.Sprintf("%s %v", node.Name(), node.Types()))
	}
	if want := []string{"example.a.test. [48]", "one.example.a.test. [48]", "one.example.ns.a.test. [2]"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
