package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
)

var combinedTypes = []uint16{dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC, dns.TypeNS}

// csync asks for A, NS and AAAA at once. It names no serial, since each provider has its own.
const csync = wire.Rdata("\x00\x00\x00\x00" + "\x00\x01" + "\x00\x04\x60\x00\x00\x08")

func keySet(rrtype uint16, ttl uint32, keys []dnskey.Public) zone.RRset {
	var records []wire.Rdata
	for _, key := range keys {
		records = append(records, key.Rdata())
	}
	return zone.NewRRset(zone.Of(rrtype), ttl, records...)
}

func cdsSet(origin dnsname.Name, ttl uint32, keys []dnskey.Public) zone.RRset {
	return zone.NewRRset(zone.Of(dns.TypeCDS), ttl, multisigner.Digests(origin, keys)...)
}

func nsSet(ttl uint32, hosts []dnsname.Name) zone.RRset {
	var records []wire.Rdata
	for _, host := range hosts {
		records = append(records, wire.Rdata(host.AppendWire(nil)))
	}
	return zone.NewRRset(zone.Of(dns.TypeNS), ttl, records...)
}

// retry spaces the attempts at something that may fail for long.
type retry struct {
	tries int
	next  time.Time
}

func (r *retry) tried(first, longest time.Duration) {
	r.next, r.tries = time.Now().Add(min(first<<min(r.tries, 16), longest)), r.tries+1
}

// teller is how far the combiner has been told.
type teller struct {
	retry
	records zone.Node
	taken   bool
	fault   error
}

// combined returns the agent's records for the apex.
func (w *worker) combined(records multisigner.Records) zone.Node {
	nsTTL := cmp.Or(w.agent.NSTTL, w.reading.apex.Set(dns.TypeNS).TTL)
	ttl := cmp.Or(w.reading.apex.Set(dns.TypeDNSKEY).TTL, nsTTL)
	node := zone.NewNode(w.origin, keySet(dns.TypeDNSKEY, ttl, records.DNSKEY), cdsSet(w.origin, ttl, records.CDS),
		nsSet(nsTTL, records.NS))
	if !records.NoCDNSKEY {
		node = node.With(keySet(dns.TypeCDNSKEY, ttl, records.CDS))
	}
	if records.CSYNC {
		node = node.With(zone.NewRRset(zone.Of(dns.TypeCSYNC), ttl, csync))
	}
	return node
}

// tellCombiner sends the records when they change, and again for as long as the
// signer's zone lacks them. It returns when to come again, if at all.
func (w *worker) tellCombiner(ctx context.Context) time.Time {
	t := &w.combiner
	if w.outcome.Records == nil || !w.Told {
		*t = teller{}
		return time.Time{}
	}
	if records := w.combined(*w.outcome.Records); records != t.records {
		*t = teller{records: records}
	}
	if t.taken && shows(w.reading.apex, t.records) {
		t.retry, t.fault = retry{}, nil
		return time.Time{}
	}
	if time.Now().Before(t.next) {
		return t.next
	}
	w.inTurn(ctx, func(ctx context.Context) { t.fault = w.update(ctx, t.records, w.ToldNS) })
	if t.taken = t.fault == nil && ctx.Err() == nil; !t.taken {
		t.tried(w.agent.Poll, time.Minute)
		return t.next
	}
	t.tried(20*w.agent.Poll, slowestPoll)
	// If this is not stored, an UPDATE is repeated that changes nothing.
	_ = w.save(row{State: w.State, Told: !t.records.Empty(), ToldNS: t.records.Has(dns.TypeNS)})
	return t.next
}

// shows reports whether the signer's apex has the agent's records.
func shows(apex, records zone.Node) bool {
	return !slices.ContainsFunc(combinedTypes, func(rrtype uint16) bool {
		told, served := records.Set(rrtype), apex.Set(rrtype)
		switch {
		case rrtype == dns.TypeDNSKEY:
			return !served.With(slices.Collect(told.All())...).SameRecords(served)
		case rrtype == dns.TypeNS && told.Empty():
			return false
		}
		return !served.SameRecords(told)
	})
}

// update replaces each of the agent's RRsets whole. NS is left alone unless it is
// or was the agent's (section 7.2). A prerequisite finds one that the agent has
// forgotten with its store, and that would hide the owner's for ever.
func (w *worker) update(ctx context.Context, records zone.Node, withNS bool) error {
	if w.agent.Combiner == nil {
		return errors.New("the agent has no `combiner`")
	}
	owner := w.origin.String()
	message := new(dns.Msg).SetUpdate(owner)
	for _, rrtype := range combinedTypes {
		if rrtype == dns.TypeNS && !withNS {
			message.Answer = append(message.Answer, &dns.ANY{Hdr: dns.RR_Header{Name: owner, Rrtype: rrtype, Class: dns.ClassNONE}})
			continue
		}
		message.Ns = append(message.Ns, &dns.ANY{Hdr: dns.RR_Header{Name: owner, Rrtype: rrtype, Class: dns.ClassANY}})
		set := records.Set(rrtype)
		for rdata := range set.All() {
			message.Ns = append(message.Ns, wire.Opaque(owner, rrtype, set.TTL, rdata))
		}
	}
	rcode, err := xfr.Client{Origin: w.origin, Dialer: w.agent.Resolver.Dialer()}.Update(ctx, *w.agent.Combiner, message)
	if err == nil && rcode == dns.RcodeYXRrset && !withNS {
		return w.update(ctx, records, true)
	}
	if err == nil && rcode != dns.RcodeSuccess {
		err = fmt.Errorf("%s answers %s", w.agent.Combiner, dns.RcodeToString[rcode])
	}
	return err
}
