// Package memdns is a DNS hierarchy in memory, for tests: zones that the suite's
// own signer signs and its own algorithm answers from, behind a reach.DialFunc.
// It opens no socket, so any address may appear in it, and it works under
// testing/synctest.
package memdns

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonefile"
	"github.com/zonecut/zonecut/rr"
)

// Zone is one version of a zone.
type Zone struct {
	*zone.Snapshot
	// Key signs all of a signed zone.
	Key *dnskey.Private
}

// Signing says how to sign a zone. The zero value is NSEC and a new key without ADT.
type Signing struct {
	Chain signer.Chain
	ADT   bool
	Key   *dnskey.Private
}

// Plain makes an unsigned zone from zone file text. It adds the SOA, and TTLs are 300.
func Plain(t testing.TB, origin, text string) *Zone {
	t.Helper()
	builder := zone.NewBuilder(dnsname.MustParse(origin))
	text = "$TTL 300\n@ SOA ns.invalid. hostmaster.invalid. 1 3600 600 864000 300\n" + text + "\n"
	check(t, zonefile.Parse(strings.NewReader(text), origin, builder.Origin(), func(record zonefile.Record) error {
		_, err := builder.Add(record.Name, record.Type, record.TTL, record.Rdata)
		return err
	}))
	return &Zone{Snapshot: builder.Snapshot()}
}

// Signed is Plain, with signatures that last up to 14 days from now.
func Signed(t testing.TB, origin, text string, how Signing) *Zone {
	t.Helper()
	z := Plain(t, origin, text)
	if z.Key = how.Key; z.Key == nil {
		flags := dnskey.FlagsKSK
		if how.ADT {
			flags |= rr.FlagADT
		}
		var err error
		z.Key, err = dnskey.Generate(dnskey.ECDSAP256, flags)
		check(t, err)
	}
	sign := signer.Signer{
		Settings: signer.Settings{Chain: how.Chain, CDS: signer.CDSOff, Validity: 14 * 24 * time.Hour, Refresh: 7 * 24 * time.Hour},
		Keys:     []signer.Key{{Private: z.Key, Use: signer.Use{Published: true, SignsKeys: true, SignsData: true}}},
	}
	txn := z.Edit()
	_, err := sign.Sign(t.Context(), txn, signer.Job{Written: z.Apex(), Now: time.Now(), Whole: true})
	check(t, err)
	z.Snapshot = txn.Snapshot()
	return z
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// DS returns the zone's DS set.
func (z *Zone) DS() []wire.Rdata {
	ds, _ := z.Key.Public().DS(z.Origin(), dns.SHA256) // fails only for other digests
	return []wire.Rdata{ds}
}

// DSLine returns the DS as a line for the parent's text.
func (z *Zone) DSLine() string {
	ds := z.DS()[0]
	return fmt.Sprintf("\n%s DS %d %d %d %x\n", z.Origin(), z.Key.Public().Tag(), ds[2], ds[3], string(ds[4:]))
}

// Text returns the whole zone as a zone file.
func (z *Zone) Text() string {
	var text strings.Builder
	for node := range z.Nodes() {
		for _, record := range node.AppendAll(nil) {
			text.WriteString(record.String() + "\n")
		}
	}
	return text.String()
}

// Handler answers a query, or returns nil to stay silent.
type Handler func(query *dns.Msg) *dns.Msg

// Authority answers from the zones as one DELEG-aware server would.
func Authority(zones ...*Zone) Handler {
	return func(request *dns.Msg) *dns.Msg {
		query, ok := answer.QueryOf(request, true)
		var best *Zone
		rank := func(z *Zone) int {
			if query.ParentSide() && query.Name == z.Origin() {
				return -1
			}
			return z.Origin().Labels()
		}
		for _, z := range zones {
			if ok && query.Name.Within(z.Origin()) && (best == nil || rank(z) > rank(best)) {
				best = z
			}
		}
		if best == nil {
			return new(dns.Msg).SetRcode(request, dns.RcodeRefused)
		}
		return answer.Lookup(best.Snapshot, query).Reply(request, query, dns.MaxMsgSize)
	}
}

// WithoutDE is the server as it looks when the DE flag is cleared on the way.
func (h Handler) WithoutDE() Handler {
	return func(query *dns.Msg) *dns.Msg {
		if query = query.Copy(); query.IsEdns0() != nil {
			rr.SetDE(query.IsEdns0(), false)
		}
		return h(query)
	}
}

// Edited is the server as it looks when its replies are changed on the way.
func (h Handler) Edited(edit func(reply *dns.Msg)) Handler {
	return func(query *dns.Msg) *dns.Msg {
		reply := h(query)
		if reply != nil {
			reply = reply.Copy()
			edit(reply)
		}
		return reply
	}
}
