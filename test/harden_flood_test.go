package test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

// flood sends a fixed number of forgeries to a test's own server, from all over 127.64.0.0/10.
type flood struct {
	t        *testing.T
	target   string
	victim   signingKey
	stranger signingKey
	sent     atomic.Int64
}

func (f *flood) dial(random *rand.Rand, network string) (net.Conn, error) {
	from := net.IPv4(127, byte(64+random.IntN(64)), byte(random.Uint32()), byte(1+random.IntN(254)))
	dialer := net.Dialer{Timeout: testbed.Patience, LocalAddr: &net.TCPAddr{IP: from}}
	if network == "udp" {
		dialer.LocalAddr = &net.UDPAddr{IP: from}
	}
	return dialer.Dial(network, f.target)
}

// forgeries returns one of each kind. Those with a name of their own find no entry to share.
func (f *flood) forgeries(random *rand.Rand) (messages [][]byte) {
	badSignature := f.victim.sign(f.t, setDS(random.IntN(1<<16))...)
	badSignature[len(badSignature)-1] ^= 1
	nobody := f.stranger
	nobody.name = dnsname.MustParse(fmt.Sprintf("n%x.example.", random.Uint64()))
	noise := append([]byte{}, badSignature[:12]...)
	for range random.IntN(1200) {
		noise = append(noise, byte(random.Uint32()))
	}
	messages = [][]byte{badSignature, noise, f.stranger.sign(f.t, setDS(random.IntN(1<<16))...), nobody.sign(f.t), nobody.selfSigned(f.t)}
	for _, message := range []*dns.Msg{updateOf(f.t, setDS(6)...), notifyOf(nobody.name.String(), dns.TypeCDS), notifyOf("victim.example.", dns.TypeCSYNC)} {
		packed, _ := message.Pack()
		messages = append(messages, packed)
	}
	return messages
}

// send sends bursts, and gives the replies to each a moment.
func (f *flood) send(random *rand.Rand, network string, count int) {
	for count > 0 && f.t.Context().Err() == nil {
		raw, err := f.dial(random, network)
		if err != nil {
			f.t.Error(err)
			return
		}
		conn, messages := &dns.Conn{Conn: raw, UDPSize: 4096}, f.forgeries(random)
		_ = conn.SetWriteDeadline(time.Now().Add(testbed.Patience))
		for i := 0; err == nil && i < 2*len(messages); i++ {
			if _, err = conn.Write(messages[i%len(messages)]); err == nil {
				f.sent.Add(1)
			}
		}
		_ = conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond))
		for i := 0; err == nil && i < 2*len(messages); i++ {
			_, err = conn.ReadMsgHeader(nil)
		}
		_ = conn.Close()
		count -= 2 * len(messages)
	}
}

// idle opens connections that say nothing, or stop within a long message. It
// keeps more of them than the server will.
func (f *flood) idle(random *rand.Rand, count int) {
	held, unfinished := make([]net.Conn, 1500), append([]byte{0x3f, 0xff}, make([]byte, 16000)...)
	f.t.Cleanup(func() {
		for _, conn := range held {
			if conn != nil {
				_ = conn.Close()
			}
		}
	})
	for i := 0; i < count && f.t.Context().Err() == nil; i++ {
		conn, err := f.dial(random, "tcp")
		if err != nil {
			f.t.Error(err)
			return
		}
		if i%2 == 0 {
			_, _ = conn.Write(unfinished) // it may be evicted at once
		}
		if old := held[i%len(held)]; old != nil {
			_ = old.Close()
		}
		held[i%len(held)] = conn
		if i >= len(held) {
			time.Sleep(time.Millisecond) // spreads the rest over the flood
		}
	}
}

// memory returns the bytes of heap and stacks in use, garbage included. It is 0
// if the metrics are late: on a busy machine CoreDNS gives up on them.
func (p *parentServer) memory() (bytes int) {
	client := http.Client{Timeout: testbed.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + p.metrics + "/metrics")
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	for _, figure := range regexp.MustCompile(`(?m)^go_memstats_(?:heap|stack)_inuse_bytes (\S+)`).FindAllSubmatch(text, -1) {
		value, _ := strconv.ParseFloat(string(figure[1]), 64)
		bytes += int(value)
	}
	return bytes
}

// All limits are at their defaults.
func TestHardenFlood(t *testing.T) {
	t.Parallel()
	lab := newChildLab(t)
	child := serveRollingChild(lab)
	p := newScanningParent(t, lab, onBIND+child.old.line("DS")+"victim NS knot\n")
	honest := p.trust(checkedChild, dnskey.Ed25519)
	p.more = "ddnsrecv {\nlisten " + p.updates + "\nkeys keys\n}"
	p.start()
	atRest, filesAtRest := p.memory(), p.openFiles()

	f := &flood{t: t, target: p.updates, victim: honest, stranger: looseKey(t, checkedChild)}
	datagrams, connections := hardened(6000, 320_000), hardened(1600, 20_000)
	began := time.Now()
	var senders sync.WaitGroup
	t.Cleanup(senders.Wait)
	for seed := range uint64(4) {
		senders.Go(func() { f.send(rand.New(rand.NewPCG(seed, 1)), "udp", datagrams/4) })
	}
	senders.Go(func() { f.send(rand.New(rand.NewPCG(0, 2)), "tcp", datagrams/8) })
	senders.Go(func() { f.idle(rand.New(rand.NewPCG(0, 3)), connections) })
	over := make(chan struct{})
	go func() { senders.Wait(); close(over) }()
	testbed.Eventually(t, func() error {
		if f.sent.Load() < 500 {
			return errors.New("the flood has not begun")
		}
		return nil
	})

	// Datagrams are dropped in a flood, and a connection may be evicted before it has spoken.
	send := func(message []byte) {
		t.Helper()
		reply, err := exchangeRaw("tcp", p.updates, message)
		if err != nil {
			reply = sendRaw(t, "tcp", p.updates, message)
		}
		reply.want(t, dns.RcodeSuccess, "")
	}
	notify, _ := notifyOf(checkedChild, dns.TypeCDS).Pack()
	send(notify)
	testbed.Eventually(t, func() error {
		if got := p.published(checkedChild, "DS"); !strings.EqualFold(got, dsOfKeys(child.next)) {
			return fmt.Errorf("the DS is still %s", got)
		}
		return nil
	})
	var memory, files, rounds int
	for flooding := true; flooding; rounds++ {
		ttl := 1000 + rounds
		send(honest.sign(t, fmt.Sprintf("add child.example. %d NS ns1.child.example.", ttl)))
		for _, options := range [][]testbed.Option{nil, {testbed.TCP}} {
			if referral := testbed.Ask(t, p.dns, checkedChild, dns.TypeNS, options...).Ns; len(referral) != 1 || int(referral[0].Header().Ttl) != ttl {
				t.Fatalf("after the change to TTL %d the referral has %v", ttl, referral)
			}
		}
		memory, files = max(memory, p.memory()), max(files, p.openFiles())
		select {
		case <-over:
			flooding = false
		case <-time.After(1100 * time.Millisecond): // within the child's own rate
		}
	}

	p.wantPublished(checkedChild, dsOfKeys(child.next), "DS")
	stored, err := os.Stat(filepath.Join(operatorOf(t, p.dir).state, store.FileName))
	if err != nil {
		t.Fatal(err)
	}
	rows, seconds := jsonOf[backup.Summary](operatorOf(t, p.dir), "backup", filepath.Join(p.dir, "backup")).Rows, int(time.Since(began).Seconds())
	judged := testbed.Metric(t, p.metrics, "coredns_ddnsrecv_updates_total") + testbed.Metric(t, p.metrics, "coredns_childscan_notifications_total")
	evicted := testbed.Metric(t, p.metrics, "coredns_zonecut_listener_dropped_total", `reason="evicted"`)
	t.Logf("%d messages, %.0f judged; %d idle connections, %.0f evicted; %d honest changes; memory %d MB at rest, %d at most; %d files; store %d rows, %d kB; log %d kB",
		f.sent.Load(), judged, connections, evicted, rounds, atRest>>20, memory>>20, files, rows, stored.Size()>>10, len(p.Log())>>10)
	if judged < float64(datagrams)/20 || memory == 0 {
		t.Error("the flood hardly reached the server, or its memory was never seen")
	}
	if memory > atRest+160<<20 || files > filesAtRest+1024+64 {
		t.Error("the flood made the server hold too much")
	}
	// What is written goes by the honest changes and by rates, never by the number of forgeries.
	// An honest change also stores the latest refusals of untrusted keys in its child's name, lest a replay undo it.
	const rowsOfChange, refusalsKept = 5, 32
	if int(rows) > 100+(rowsOfChange+refusalsKept)*rounds+seconds || len(p.Log()) > 64<<10+seconds<<13 {
		t.Error("the flood made the server write too much")
	}
}
