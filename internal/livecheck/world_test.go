package livecheck

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const child = "child.example."

// home is the parent zone, which the root does not know.
const home = `@ NS ns
ns A 127.0.0.1
hosted A 127.0.0.2
alias CNAME hosted
param DELEGPARAM server-ipv4=127.0.0.2
sibling NS ns.sibling
ns.sibling A 127.0.0.200`

// world is a network in memory. It has no route to IPv6, and its guard allows loopback only.
type world struct {
	t *testing.T
	memdns.Network
	keys    map[rune]*dnskey.Private
	leftOut probe.LeftOut
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, keys: map[rune]*dnskey.Private{}}
	for name, algorithm := range map[rune]dnskey.Algorithm{'A': dnskey.ECDSAP256, 'B': dnskey.ECDSAP256, 'E': dnskey.Ed25519} {
		var err error
		if w.keys[name], err = dnskey.Generate(algorithm, dnskey.FlagsKSK); err != nil {
			t.Fatal(err)
		}
	}
	w.Serve("127.0.0.200", memdns.Authority(memdns.Plain(t, "sibling.example.", "@ NS ns\nns A 127.0.0.200\ndns A 127.0.0.2")))
	w.Serve("127.0.0.100", memdns.Authority(memdns.Plain(t, ".", "@ NS root\nroot A 127.0.0.100\nns.provider.test. A 127.0.0.2")))
	return w
}

// records expands a short notation, in which parts are joined by commas. "1" is
// the name server ns1 with the address 127.0.0.1, "A" is the DS of key A, and
// anything longer is a line of a zone file.
func (w *world) records(short string) string {
	var lines []string
	for part := range strings.SplitSeq(short, ",") {
		switch part = strings.TrimSpace(part); {
		case len(part) != 1:
			lines = append(lines, part)
		case w.keys[rune(part[0])] != nil:
			lines = append(lines, (&memdns.Zone{Snapshot: zone.Empty(dnsname.MustParse(child)), Key: w.keys[rune(part[0])]}).DSLine())
		default:
			lines = append(lines, "@ NS ns"+part, "ns"+part+" A 127.0.0."+part)
		}
	}
	return strings.Join(lines, "\n")
}

func (w *world) delegation(short string) delegation.Delegation {
	d := delegation.New(dnsname.MustParse(child))
	for node := range memdns.Plain(w.t, child, w.records(short)).Nodes() {
		for set := range node.Sets() {
			if set.Type != dns.TypeSOA {
				d = d.With(node.Name(), set)
			}
		}
	}
	return d
}

// zone is the child. In keys, a capital signs and a small letter is only published.
func (w *world) zone(short, keys string) memdns.Handler {
	z := memdns.Plain(w.t, child, w.records(short))
	if keys == "" {
		return memdns.Authority(z)
	}
	sign := signer.Signer{Settings: signer.Settings{CDS: signer.CDSOff, Validity: 48 * time.Hour, Refresh: time.Hour}}
	for _, name := range keys {
		signs := name < 'a'
		sign.Keys = append(sign.Keys, signer.Key{Private: w.keys[name&^0x20], Use: signer.Use{Published: true, SignsKeys: signs, SignsData: signs}})
	}
	txn := z.Edit()
	if _, err := sign.Sign(w.t.Context(), txn, signer.Job{Written: z.Apex(), Now: time.Now(), Whole: true}); err != nil {
		w.t.Fatal(err)
	}
	return memdns.Authority(&memdns.Zone{Snapshot: txn.Snapshot()})
}

// serve reads "ADDRESSES: BEHAVIOUR", where each digit of ADDRESSES is one, and
// the behaviour is a word below or "RECORDS" or "RECORDS / KEYS".
func (w *world) serve(line string) {
	digits, behaviour, _ := strings.Cut(line, ": ")
	var handler memdns.Handler
	switch records, keys, _ := strings.Cut(behaviour, " / "); behaviour {
	case "silent":
		handler = func(*dns.Msg) *dns.Msg { return nil }
	case "refused":
		handler = memdns.Authority()
	case "referral":
		handler = memdns.Authority(memdns.Plain(w.t, "example.", "child NS ns.invalid."))
	case "wildcard":
		handler = memdns.Authority(memdns.Plain(w.t, "example.", "* A 192.0.2.1"))
	case "cache":
		handler = w.zone("1, 2", "").Edited(func(reply *dns.Msg) { reply.Authoritative = false })
	case "forged SOA":
		handler = w.zone("1, 2", "A").Edited(func(reply *dns.Msg) {
			for _, record := range reply.Answer {
				if soa, ok := record.(*dns.SOA); ok {
					soa.Serial++
				}
			}
		})
	default:
		handler = w.zone(records, keys)
	}
	for _, digit := range digits {
		w.Serve("127.0.0."+string(digit), handler)
	}
}

func (w *world) checker() *Checker {
	root, parent := dnsname.MustParse("root."), memdns.Plain(w.t, "example.", home)
	return &Checker{Prober: &probe.Prober{
		Home: func(dnsname.Name) zone.View { return parent.Snapshot },
		Resolver: resolver.New(resolver.Config{
			RootHints:    resolver.Delegation{NS: []dnsname.Name{root}, Glue: map[dnsname.Name][]netip.Addr{root: {netip.MustParseAddr("127.0.0.100")}}},
			TrustAnchors: resolver.Anchors{dnsname.MustParse("invalid."): []wire.Rdata{""}},
			Dialer: reach.Dialer{
				Guard: reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}),
				Dial: func(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
					if addr.Addr().Is6() {
						return nil, syscall.ENETUNREACH
					}
					return w.Dial(ctx, network, addr)
				},
			},
		}),
	}}
}

func (w *world) check(ctx context.Context, before, after string) error {
	return w.checker().Check(ctx, delegation.Change{Before: w.delegation(before), After: w.delegation(after)}, w.leftOut)
}
