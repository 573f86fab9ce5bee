package peering

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Sections 8.3.1 and 8.3.2.
func TestPortOfSVCBIsIgnored(t *testing.T) {
	eachTransport(t, func(t *testing.T, via Transport, options ...func(*Config)) {
		w := newWorld(t)
		a, b, decoy := w.agent("a", options...), w.agent("b", options...), w.agent("decoy")
		for host, port := range map[string]uint16{"dns.b.test.": decoy.port.Addr().Port(), "api.b.test.": decoy.api.Addr().Port()} {
			// SVCB 1 . port=PORT ipv4hint=127.0.0.1
			rdata := wire.Rdata([]byte{0, 1, 0, 0, 3, 0, 2, byte(port >> 8), byte(port), 0, 4, 0, 4, 127, 0, 0, 1})
			w.edit(b, dnsname.MustParse(host), zone.NewRRset(zone.Of(dns.TypeSVCB), 60, rdata))
		}
		share(zoneOne, a, b)
		a.awaitPeer(b, over(via))
	})
}

// Sections 8.4.1, 8.5.1 and 8.5.2.
func TestHelloOverDNSIsAsDrafted(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.agent("a", withoutAPI, leaderOnly), w.agent("b")
	share(zoneOne, a, b)
	a.awaitPeer(b, operational)
	b.seen.Lock()
	defer b.seen.Unlock()
	hello := new(dns.Msg)
	must(t, hello.Unpack(b.captured[0]))
	signature, _ := hello.Extra[len(hello.Extra)-1].(*dns.SIG)
	if hello.Opcode != dns.OpcodeNotify || hello.Question[0] != (dns.Question{Name: "one.example.", Qtype: dns.TypeSOA, Qclass: dns.ClassINET}) ||
		signature == nil || signature.SignerName != "dns.a.test." {
		t.Errorf("the first message is\n%s", hello)
	}
	// HELLO, the DNS transport, leader/follower, and a zero.
	if !slices.ContainsFunc(hello.IsEdns0().Option, func(option dns.EDNS0) bool {
		local, ok := option.(*dns.EDNS0_LOCAL)
		return ok && local.Code == rr.OptionMultiSigner && strings.HasPrefix(string(local.Data), "\x01\x01\x01\x00")
	}) {
		t.Errorf("its options are %v", hello.IsEdns0().Option)
	}
}

// Section 8.4.2.
func TestHelloOverTheAPIIsAsDrafted(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.agent("a"), w.agent("b", leaderOnly)
	share(zoneOne, a, b)
	b.awaitPeer(a, over(API))
	found, err := locate(t.Context(), w, b.id, true)
	must(t, err)
	client := a.newAPIClient(found.api)
	defer client.close()
	post, err := http.NewRequestWithContext(t.Context(), http.MethodPost, found.api.url.String()+"hello", strings.NewReader(`{"transport": 3, "synchronization": 3}`))
	must(t, err)
	response, err := client.transport.RoundTrip(post)
	must(t, err)
	defer response.Body.Close()
	var got struct{ Transport, Synchronization int }
	must(t, json.NewDecoder(response.Body).Decode(&got))
	if response.StatusCode != http.StatusOK || got.Transport != 3 || got.Synchronization != 1 {
		t.Errorf("%s: %+v", response.Status, got)
	}
}

// Sections 8.4, 8.4.2, 8.5.1 and 8.5.2, for an agent that has more than the baseline.
func TestFirstMessageIsAHelloOverTheAPI(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.agent("a"), w.agent("b")
	first := make(chan string, 1)
	b.api.Serve(b.Node, func(reply http.ResponseWriter, post *http.Request) {
		var got struct{ Transport, Synchronization int }
		err := json.NewDecoder(post.Body).Decode(&got)
		b.seen.Lock()
		defer b.seen.Unlock()
		select {
		case first <- fmt.Sprintf("%s %s %v %v, after %d over DNS", post.Method, path.Base(post.URL.Path), got, err, len(b.captured)):
		default:
		}
		reply.WriteHeader(http.StatusServiceUnavailable)
	})
	a.want(zoneOne, b)
	select {
	case got := <-first:
		if want := "POST hello {3 3} <nil>, after 0 over DNS"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	case <-time.After(testbed.Patience):
		t.Error("nothing came over the API")
	}
}
