package resolver

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/reach"
)

var name = dnsname.MustParse

// The servers of every world. No packet leaves the process.
const (
	rootAddr  = "127.0.0.1"
	tldAddr   = "127.0.0.2"
	childAddr = "127.0.0.3"
	otherAddr = "127.0.0.4"
)

const www = "www A 192.0.2.80\n"

// world is a signed root, and below it the zones that a test adds.
type world struct {
	memdns.Network
	t      *testing.T
	config Config
}

// inWorld runs a test on a fake clock.
func inWorld(t *testing.T, test func(t *testing.T, w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t}
		w.config.Dialer = reach.Dialer{Dial: w.Dial, Guard: reach.NewGuard([]netip.Prefix{
			netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"),
		})}
		w.config.RootHints = nsAt(".", "ns.root.", rootAddr)
		test(t, w)
	})
}

func nsAt(zone, host, addr string) Delegation {
	return Delegation{Zone: name(zone), NS: []dnsname.Name{name(host)}, Glue: map[dnsname.Name][]netip.Addr{name(host): {netip.MustParseAddr(addr)}}}
}

func (w *world) signed(origin, text string) *memdns.Zone {
	return memdns.Signed(w.t, origin, text, memdns.Signing{ADT: true})
}

func (w *world) plain(origin, text string) *memdns.Zone { return memdns.Plain(w.t, origin, text) }

func (w *world) serve(addr string, zones ...*memdns.Zone) { w.Serve(addr, memdns.Authority(zones...)) }

func (w *world) root(text string) *memdns.Zone {
	root := w.signed(".", "@ NS ns.root.\nns.root. A "+rootAddr+"\n"+text)
	w.serve(rootAddr, root)
	w.config.TrustAnchors = Anchors{dnsname.Root: root.DS()}
	return root
}

// tld serves the zone test. below a new root.
func (w *world) tld(zone *memdns.Zone) (root *memdns.Zone) {
	w.serve(tldAddr, zone)
	text := byNS("test.", tldAddr)
	if zone.Key != nil {
		text += zone.DSLine()
	}
	return w.root(text)
}

func byNS(zone, addr string) string {
	return fmt.Sprintf("%[1]s NS ns.%[1]s\nns.%[1]s A %[2]s\n", zone, addr)
}

func byDELEG(zone, addr string) string { return zone + " DELEG server-ipv4=" + addr + "\n" }

// outcome puts a lookup in words: "secure 192.0.2.80", "insecure NXDOMAIN", "bogus: why".
func outcome(answer Answer, err error) string {
	if err != nil {
		return fmt.Sprintf("%s: %v", answer.State, err)
	}
	words := []string{answer.State.String()}
	for _, record := range slices.Concat(answer.Aliases, answer.Records) {
		words = append(words, strings.SplitN(record.String(), "\t", 5)[4])
	}
	if len(answer.Records) == 0 {
		words = append(words, map[int]string{dns.RcodeSuccess: "NODATA", dns.RcodeNameError: "NXDOMAIN"}[answer.Rcode])
	}
	return strings.Join(words, " ")
}

// expect looks up "NAME TYPE". In want, "state: text" stands for an error that holds text.
func (w *world) expect(r *Resolver, opts Options, asked, want string) Answer {
	w.t.Helper()
	owner, qtype, _ := strings.Cut(asked, " ")
	answer, err := r.Lookup(w.t.Context(), name(owner), dns.StringToType[qtype], opts)
	got := outcome(answer, err)
	state, text, failure := strings.Cut(want, ": ")
	if failure && (!strings.HasPrefix(got, state+": ") || !strings.Contains(got, text) || len(answer.Records) > 0) || !failure && got != want {
		w.t.Errorf("%s\n got %s\nwant %s", asked, got, want)
	}
	return answer
}

// cold is expect on a new Resolver.
func (w *world) cold(asked, want string) {
	w.t.Helper()
	w.expect(New(w.config), Options{Trace: true}, asked, want)
}

func (w *world) contacted(addr string) bool {
	return slices.ContainsFunc(w.Drain(), func(p memdns.Packet) bool { return p.To == netip.MustParseAddr(addr) })
}

func addrsOf(list ServerList) string {
	var addrs []string
	for _, server := range list.Servers {
		addrs = append(addrs, server.Addr.String())
	}
	slices.Sort(addrs)
	return strings.Join(addrs, " ")
}

func mustRR(text string) dns.RR {
	record, err := dns.NewRR(text)
	if err != nil {
		panic(err)
	}
	return record
}

func drop(types ...uint16) func(*dns.Msg) {
	return func(reply *dns.Msg) {
		unwanted := func(record dns.RR) bool { return slices.Contains(types, record.Header().Rrtype) }
		reply.Answer, reply.Ns = slices.DeleteFunc(reply.Answer, unwanted), slices.DeleteFunc(reply.Ns, unwanted)
	}
}

// when limits an edit to the replies for one "NAME TYPE".
func when(asked string, edit func(*dns.Msg)) func(*dns.Msg) {
	return func(reply *dns.Msg) {
		if q := reply.Question[0]; q.Name+" "+dns.Type(q.Qtype).String() == asked {
			edit(reply)
		}
	}
}
