package xfr

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
)

func TestDecide(t *testing.T) {
	now := time.Now()
	held := func(serial uint32, left time.Duration) Held { return Held{soaRecord(serial), now.Add(left)} }
	for i, c := range []struct {
		held     Held
		serial   uint32
		rollback bool
		want     step
	}{
		{Held{}, 0, false, stepWhole},
		{held(0, time.Hour), 0, false, stepConfirm},
		{held(0, -time.Hour), 0, false, stepConfirm},
		{held(0, time.Hour), 1, false, stepIncremental},
		{held(1<<32-1, time.Hour), 0, false, stepIncremental},
		{held(0, time.Hour), 1<<32 - 1, false, stepIgnore},
		{held(0, time.Hour), 1 << 31, false, stepIgnore},
		{held(5, time.Hour), 4, true, stepWhole},
		{held(5, 0), 4, false, stepWhole},
	} {
		if got := decide(c.held, c.serial, c.rollback, now); got != c.want {
			t.Errorf("case %d: step %d, want %d", i, got, c.want)
		}
	}
}

func TestTimers(t *testing.T) {
	now := time.Now()
	held := func(left uint32) Held { return Held{soaRecord(1), now.Add(seconds(left))} } // REFRESH 100, RETRY 10
	for i, c := range []struct {
		held     Held
		failures int
		want     uint32
	}{
		{Held{}, 1, 1}, {Held{}, 4, 8}, {Held{}, 1000, 60},
		{held(1000), 0, 100}, {held(60), 0, 30}, {held(1), 0, 1},
		{held(1000), 1, 1}, {held(1000), 3, 4}, {held(1000), 4, 10}, {held(6), 4, 6}, {held(0), 50, 10},
	} {
		if got := nextLook(c.held, c.failures, now); got != seconds(c.want) {
			t.Errorf("case %d: %s, want %d s", i, got, c.want)
		}
	}
	less, more := uint32(70), uint32(7000)
	for option, want := range map[*uint32]uint32{nil: 1000, &less: 70, &more: 1000} {
		if got := Lifetime(zone.SOA{Expire: 1000}, option); got != seconds(want) {
			t.Errorf("a lifetime of %s, want %d s", got, want)
		}
	}
}

// recorder is a Replica, a Logger and an Observer.
type recorder struct {
	sync.Mutex
	held   Held
	events []string
}

func (r *recorder) note(event string) {
	r.Lock()
	defer r.Unlock()
	r.events = append(r.events, event)
}

// expect lets time pass, and compares what happened meanwhile.
func (r *recorder) expect(t *testing.T, wait time.Duration, want ...string) {
	t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	r.Lock()
	defer r.Unlock()
	if !slices.Equal(r.events, want) {
		t.Errorf("got %q, want %q", r.events, want)
	}
	r.events = nil
}

func (r *recorder) Held() Held {
	r.Lock()
	defer r.Unlock()
	return r.held
}

func (r *recorder) Take(transfer *Transfer, expires time.Time) error {
	r.note(fmt.Sprint("take ", transfer.SOA.serial()))
	r.Lock()
	defer r.Unlock()
	r.held = Held{&transfer.SOA, expires}
	return nil
}

func (r *recorder) Confirm(expires time.Time) {
	r.Lock()
	defer r.Unlock()
	r.held.Expires = expires
}

func (*recorder) Infof(string, ...any)    {}
func (*recorder) Warningf(string, ...any) {}
func (*recorder) Refreshed(Peer, error)   {}
func (*recorder) Transferred(bool, error) {}

func TestFollower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, dead, primary := &recorder{}, newPeer(testKey), newPeer(testKey)
		var serial atomic.Uint32
		dialer := serving(func(conn net.Conn, to netip.AddrPort, request *dns.Msg, send func([]byte)) {
			if to == dead.Addr {
				awaitHangUp(conn)
				return
			}
			qtype := request.Question[0].Qtype
			r.note(dns.Type(qtype).String())
			script := map[uint16]string{dns.TypeSOA: "N", dns.TypeIXFR: "refused:", dns.TypeAXFR: "N,N"}[qtype]
			play(conn, request, send, strings.ReplaceAll(script, "N", fmt.Sprint(serial.Load())))
		})
		follower := NewFollower(Client{Origin: origin, Dialer: dialer}, Upstream{Primaries: []Peer{dead, primary}}, r, r, r)
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { follower.Run(ctx) })

		r.expect(t, 0, "SOA", "AXFR", "take 0")
		r.expect(t, 89*time.Second)
		r.expect(t, 12*time.Second, "SOA")

		serial.Store(7)
		for range 100 {
			follower.Notified(primary.Addr.Addr(), &testKey.name)
			synctest.Wait()
		}
		r.expect(t, time.Second, "SOA", "IXFR", "AXFR", "take 7", "SOA")

		// An earlier serial neither counts as a refresh, nor is taken before the expiry.
		serial.Store(3)
		time.Sleep(990 * time.Second)
		if held := r.Held(); held.SOA.serial() != 7 || time.Until(held.Expires) > 10*time.Second {
			t.Errorf("serial %d until %s", held.SOA.serial(), held.Expires)
		}
		if time.Sleep(12 * time.Second); r.Held().SOA.serial() != 3 {
			t.Error("the expired copy was not replaced")
		}

		start := time.Now()
		stop()
		if running.Wait(); time.Since(start) > 0 {
			t.Errorf("stopping took %s", time.Since(start))
		}
	})
}

func TestNotifier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, dead, secondary := &recorder{}, newPeer(nil), newPeer(testKey)
		var serial, unanswered atomic.Uint32
		notifier := Notifier{Origin: origin, Secondaries: []Peer{dead, secondary}, Log: r, Sent: func(error) {}}
		notifier.SOA = func() []dns.RR { return parseRecords(fmt.Sprint(serial.Load())) }
		notifier.Dialer = serving(func(conn net.Conn, to netip.AddrPort, request *dns.Msg, send func([]byte)) {
			if to == dead.Addr {
				unanswered.Add(1)
				awaitHangUp(conn)
				return
			}
			r.note(fmt.Sprint(dns.OpcodeToString[request.Opcode], request.Answer[0].(*dns.SOA).Serial))
			play(conn, request, send, "")
		})
		changed := make(chan struct{})
		go notifier.Run(t.Context(), changed)
		r.expect(t, time.Hour)
		for range 100 {
			serial.Add(1)
			changed <- struct{}{}
			synctest.Wait()
		}
		r.expect(t, time.Second, "NOTIFY1", "NOTIFY100")
		r.expect(t, 100*24*time.Hour)
		if count := unanswered.Load(); count != 1+notifyTries {
			t.Errorf("the silent secondary got %d messages", count)
		}
	})
}

func TestReadKeys(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	for text, want := range map[string]string{
		"key \"A\" {\n\talgorithm hmac-sha512;\n\tsecret \"//8=\"; # a\n};\n/* b\n*/ key b. { secret \"AQ==\"; algorithm HMAC-SHA1; }; // c": "a. hmac-sha512 //8= b. hmac-sha1 AQ== ",
		``:                          "statement 1 is not",
		`key a { secret "AQ=="; };`: "statement 1 is not",
		`key a { algorithm hmac-md5; secret "AQ=="; };`:    "is not one of",
		`key a { algorithm hmac-sha256; secret "hid!"; };`: "not base64",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		keys, err := ReadKeys(path)
		got := ""
		for _, key := range keys {
			got += fmt.Sprint(key, " ", key.algorithm, " ", key.Secret(), " ")
		}
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) || strings.Contains(got, "hid!") {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
