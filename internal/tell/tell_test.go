package tell

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/update"
	"github.com/zonecut/zonecut/rr"
)

var parent, child = dnsname.MustParse("example."), dnsname.MustParse("c.example.")

func TestReact(t *testing.T) {
	for reply, want := range map[Reply]string{
		{}:                              "accepted trusted",
		{Rcode: dns.RcodeBadKey}:        "key unknown",
		{Rcode: dns.RcodeBadSig}:        "key barred",
		{Rcode: dns.RcodeBadTime}:       "unfit ",
		{Rcode: dns.RcodeNotAuth}:       "unfit ",
		{Rcode: dns.RcodeNXRrset}:       "stale ",
		{Rcode: dns.RcodeYXRrset}:       "stale ",
		{Rcode: dns.RcodeRefused}:       "refused ",
		{Rcode: dns.RcodeServerFailure}: "retry ",
		{Rcode: dns.RcodeRefused, EDE: dns.ExtendedErrorCodeBlocked}: "retry ",
		{Rcode: dns.RcodeRefused, EDE: rr.EDEKeyNotTrusted}:          "key pending",
		{Rcode: dns.RcodeBadKey, EDE: rr.EDEKeyNotTrusted}:           "key pending",
		{Rcode: dns.RcodeRefused, EDE: rr.EDEKeyValidationFailed}:    "key failed",
		{Rcode: dns.RcodeRefused, EDE: rr.EDEManualBootstrap}:        "key manual",
	} {
		if reaction, standing := React(reply); fmt.Sprint(reaction, " ", standing) != want {
			t.Errorf("%s: got %s %s, want %s", reply, reaction, standing, want)
		}
	}
}

func TestBackoffDoublesFiveTimesAndRests(t *testing.T) {
	var pauses []time.Duration
	for tries := 1; tries <= 7; tries++ {
		pauses = append(pauses, Backoff(tries, 5*time.Second, time.Hour))
	}
	if got := fmt.Sprint(pauses); got != "[5s 10s 20s 40s 1m20s 1h0m0s 1h0m0s]" {
		t.Error(got)
	}
}

func TestOpenTakesOnlyTheReceiversReplyToThisRequest(t *testing.T) {
	receiver, _ := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
	stranger, _ := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
	message := new(dns.Msg).SetUpdate("example.")
	request, _ := message.Pack()
	response := new(dns.Msg).SetRcode(message, dns.RcodeBadKey).SetEdns0(512, false)
	response.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{ExtraText: "a\x1b\n"}}
	plain, _ := response.Pack()
	sign := func(key *dnskey.Private, request []byte) []byte {
		signed, _ := sig0.SignReply(plain, request, parent, key, time.Unix(0, 0), time.Unix(1, 0))
		return signed
	}
	known := []dnskey.Public{receiver.Public()}
	for name, reply := range map[string][]byte{"unsigned": plain, "forged": sign(stranger, request), "replayed": sign(receiver, plain)} {
		if _, err := Open(reply, request, known); !errors.Is(err, ErrUnauthentic) {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := Open(reply, request, nil); err != nil {
			t.Errorf("%s, with no key known: %v", name, err)
		}
	}
	if reply, err := Open(sign(receiver, request), request, known); err != nil || reply.String() != `BADKEY: a\027\010` {
		t.Errorf("got %s, %v", reply, err)
	}
}

func TestUpdateGoesOverTCPAndWaitsFiveSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network memdns.Network
		network.Serve("127.0.0.9", func(request *dns.Msg) *dns.Msg {
			time.Sleep(5 * time.Second)
			return new(dns.Msg).SetReply(request)
		})
		to := Receiver{Parent: parent, Child: child, Now: time.Now}
		to.Addresses, to.Dialer.Guard = []netip.Addr{netip.MustParseAddr("127.0.0.9")}, reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")})
		to.Port, to.Dialer.Dial = 53, func(ctx context.Context, transport string, addr netip.AddrPort) (net.Conn, error) {
			if transport != "tcp" {
				t.Errorf("sent over %s", transport)
			}
			return network.Dial(ctx, transport, addr)
		}
		key, _ := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
		if reply, err := to.Send(t.Context(), to.OfferKey(key.Public()), key); err != nil || reply.Rcode != dns.RcodeSuccess {
			t.Errorf("got %s, %v", reply, err)
		}
	})
}

type parentZone struct{ delegation.Names }

func (parentZone) References(dnsname.Name) int { return 0 }

func TestChangeIsSmallAndCannotOverwrite(t *testing.T) {
	const base, added = "c NS a.c\na.c A 192.0.2.1\n", "c NS b.c\nb.c A 192.0.2.2\n"
	holding := func(text string) parentZone {
		return parentZone{delegation.NamesOf(memdns.Plain(t, "example.", text).Snapshot)}
	}
	change := delegation.Change{Before: holding(base).Delegation(child), After: holding(base + added).Delegation(child)}
	packed, err := Change(parent, change, false).Pack()
	message := new(dns.Msg)
	if err = errors.Join(err, message.Unpack(packed)); err != nil {
		t.Fatal(err)
	}
	request, err := update.Parse(message, parent)
	if err != nil || len(request.Updates) != 3 {
		t.Fatalf("%v in %s", err, message)
	}
	for text, holds := range map[string]bool{
		base:                     true,
		base + "b.c A 192.0.2.9": true,
		"c NS other.test.":       false,
		base + "c DS 1 13 2 " + strings.Repeat("00", 32): false,
	} {
		z := holding(text)
		if err := request.CheckPrerequisites(z); (err == nil) != holds {
			t.Errorf("against %q: %v", text, err)
		}
		if got := request.Apply(z.Delegation(child)); holds && !got.Equal(change.After) {
			t.Errorf("against %q it makes %v", text, got.Records())
		}
	}
}
