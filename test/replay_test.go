package test

import (
	"bytes"
	"crypto/elliptic"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// negated returns a message with the other valid form of its P-256 signature.
func negated(message []byte) []byte {
	message = slices.Clone(message)
	s := message[len(message)-32:]
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
	return message
}

func setDS(tag int) []string {
	return []string{"clear child.example. DS", fmt.Sprintf("add child.example. 300 DS %d 13 2 %s", tag, someDigest)}
}

func (p *parentServer) wantDSTag(tag uint16) {
	p.t.Helper()
	if got := testbed.Ask(p.t, p.dns, "child.example.", dns.TypeDS).Answer; len(got) != 1 || got[0].(*dns.DS).KeyTag != tag {
		p.t.Errorf("the DS set is %v, want tag %d", got, tag)
	}
}

func TestCapturedMessagesUndoNothing(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	child := p.trust("child.example.", dnskey.ECDSAP256)
	p.start()

	// Copies that race each other are applied once.
	first := child.sign(t, setDS(2)...)
	replies := make([]rawReply, 8)
	var sending sync.WaitGroup
	for i := range replies {
		sending.Go(func() { replies[i], _ = exchangeRaw("tcp", p.updates, first) })
	}
	sending.Wait()
	for _, reply := range replies {
		if reply.Rcode != dns.RcodeSuccess || reply.wire == nil || !bytes.Equal(reply.wire, replies[0].wire) {
			t.Errorf("a retransmission got another reply: %v", reply)
		}
	}
	if applied := testbed.Metric(t, p.metrics, "coredns_ddnsrecv_updates_total", `result="replayed"`); applied != 7 {
		t.Errorf("%v of 8 copies counted as replays", applied)
	}

	// Refused now, but it would pass after the next change.
	early := child.sign(t, append(setDS(9), "needs child.example. DS 3 13 2 "+someDigest)...)
	sendRaw(t, "tcp", p.updates, early).want(t, dns.RcodeNXRrset, "prerequisite")
	// Senders jitter the inception, so a later message may bear an earlier one.
	sendRaw(t, "tcp", p.updates, child.signFor(t, updateOf(t, setDS(3)...), -400*time.Second, 100*time.Second)).want(t, dns.RcodeSuccess, "")

	for _, interrupt := range []func(){func() {}, func() { _ = p.Reload(p.corefile()) }, func() { p.Kill(); p.Restart() }} {
		interrupt()
		sendRaw(t, "udp", p.updates, first).want(t, dns.RcodeSuccess, "")
		sendRaw(t, "tcp", p.updates, negated(first)).want(t, dns.RcodeSuccess, "")
		sendRaw(t, "tcp", p.updates, negated(early)).want(t, dns.RcodeNXRrset, "prerequisite")
		p.wantDSTag(3)
	}
}

func TestRateLimits(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	p.ddnsrecv = "child_rate 2 24h\nsource_rate 30 24h\nmax_message 1024"
	child, sibling := p.trust("child.example.", dnskey.Ed25519), p.trust("sibling.example.", dnskey.Ed25519)
	p.start()

	// Neither forgeries nor replays take from the child's allowance.
	first := child.sign(t, setDS(2)...)
	for range 10 {
		forged := child.sign(t, setDS(6)...)
		forged[len(forged)-1] ^= 1
		sendRaw(t, "udp", p.updates, forged).want(t, dns.RcodeBadSig, "")
		sendRaw(t, "udp", p.updates, first).want(t, dns.RcodeSuccess, "")
	}
	sendRaw(t, "udp", p.updates, child.sign(t, setDS(3)...)).want(t, dns.RcodeSuccess, "")
	limited := child.signFor(t, updateOf(t, setDS(4)...), -300*time.Second, 300*time.Second)
	sendRaw(t, "udp", p.updates, limited).want(t, dns.RcodeRefused, "child.example. is over its rate limit (the parent's option child_rate)")
	for range 8 {
		sendRaw(t, "udp", p.updates, sibling.sign(t))
	}
	sendRaw(t, "udp", p.updates, sibling.sign(t)).want(t, dns.RcodeRefused, "option source_rate")
	// Datagrams, whose source can be forged, take nothing from connections.
	sendRaw(t, "tcp", p.updates, first).want(t, dns.RcodeSuccess, "")
	sendRaw(t, "tcp", p.updates, child.sign(t, slices.Repeat(setDS(7), 20)...)).want(t, dns.RcodeRefused, "")
	if dropped := testbed.Metric(t, p.metrics, "coredns_zonecut_listener_dropped_total", `reason="oversized"`); dropped != 1 {
		t.Errorf("%v oversized messages were counted", dropped)
	}

	// What was turned away cannot be played in later, over the child's next change.
	p.Restart()
	sendRaw(t, "tcp", p.updates, child.signFor(t, updateOf(t, setDS(5)...), -time.Minute, time.Minute)).want(t, dns.RcodeSuccess, "")
	sendRaw(t, "tcp", p.updates, limited).want(t, dns.RcodeRefused, "turned away")
	p.wantDSTag(5)
}
