package childside

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

var direct = probe.Options{TrustGlue: true}

// expectation is an RRset that a server must have: just these records, or with among at least these.
type expectation struct {
	name   dnsname.Name
	rrtype uint16
	rdata  []wire.Rdata
	among  bool
}

func expect(set validate.RRset) expectation {
	return expectation{name: set.Name, rrtype: set.Type, rdata: set.Rdata}
}

func (e expectation) metBy(served []wire.Rdata) bool {
	missing := slices.ContainsFunc(e.rdata, func(rdata wire.Rdata) bool { return !slices.Contains(served, rdata) })
	return !missing && (e.among || len(served) == len(e.rdata))
}

// check is what the servers of a delegation are asked to show.
type check struct {
	servers delegation.Delegation
	expect  []expectation
	// under lists DS sets under which the zone must validate; under newDS, by each algorithm.
	under [][]wire.Rdata
	newDS []wire.Rdata
	// lenient passes over servers that do not answer, as long as one does.
	lenient bool
}

// survey asks every server. Contrary names one that shows something else, and
// silent one that must be waited for.
func (p *pass) survey(c check) (contrary, silent string) {
	prober := &probe.Prober{Resolver: p.Resolver}
	list, err := prober.Servers(p.ctx, p.wish.Managed(c.servers), direct)
	if err != nil {
		return "", err.Error()
	}
	giveUp := p.state.Wish.Since.Add(p.Patience)
	var cause string
	mute := func(server probe.Server, reason string) {
		if cause = reason; !c.lenient && (p.isNew(server) || p.Now().Before(giveUp)) {
			silent = cmp.Or(silent, reason)
		}
	}
	for _, source := range list.Unresolved {
		if len(source.Given)+len(source.Resolved) == 0 {
			mute(probe.Server{Leads: []probe.Lead{source.Lead}}, fmt.Sprintf("%s cannot be found: %v", source.Lead, source.Err))
		}
	}
	answered := false
	for i, err := range probe.Each(list.Servers, func(server probe.Server) error { return c.ask(p.ctx, prober, server) }) {
		server := list.Servers[i]
		failure, failed := errors.AsType[*probe.Failure](err)
		switch {
		case err == nil:
			answered = true
		case !failed:
			contrary = cmp.Or(contrary, fmt.Sprintf("%s %v", server, err))
		// This host can never know. But a new address outside reach is more likely a slip than a server.
		case failure.Status == probe.Unroutable, failure.Status == probe.Guarded && !p.isNew(server):
			cause = cmp.Or(cause, fmt.Sprintf("%s is %s", server, failure.Status))
		default:
			mute(server, fmt.Sprintf("%s is %s (%s)", server, failure.Status, failure.Detail))
		}
	}
	if !answered {
		silent = cmp.Or(silent, cause, "the delegation has no server to ask")
	}
	return contrary, silent
}

// isNew reports whether the parent does not lead to a server yet. Such a one is never passed over.
func (p *pass) isNew(server probe.Server) bool {
	return !slices.ContainsFunc(server.Leads, func(lead probe.Lead) bool {
		if lead.Kind != probe.NSHost {
			return p.held.DELEG().SameRecords(p.target.DELEG())
		}
		return p.held.NS().HasHost(lead.Name) && (!lead.Name.Within(p.Name) || slices.Contains(p.held.Glue(lead.Name), server.Addr))
	})
}

func (c check) ask(ctx context.Context, prober *probe.Prober, server probe.Server) error {
	child := c.servers.Child()
	view, err := prober.Open(ctx, server.Addr, child, nil, direct)
	if err != nil {
		return err
	}
	soa, err := view.Get(ctx, child, dns.TypeSOA)
	if err != nil {
		return err
	}
	for _, e := range c.expect {
		found, err := view.Get(ctx, e.name, e.rrtype)
		if err != nil {
			return err
		}
		if !e.metBy(found.RRset.Rdata) {
			return fmt.Errorf("does not show the zone's present %s %s", e.name, dns.Type(e.rrtype))
		}
	}
	sets := slices.DeleteFunc(append(slices.Clone(c.under), c.newDS), func(ds []wire.Rdata) bool { return len(ds) == 0 })
	if len(sets) == 0 {
		return nil
	}
	dnskeys, err := view.Get(ctx, child, dns.TypeDNSKEY)
	if err != nil {
		return err
	}
	v := prober.Resolver.Validator()
	for _, ds := range sets {
		keys, err := v.Keys(dnskeys.RRset, ds)
		if err == nil {
			_, err = v.RRset(keys, soa.RRset)
		}
		if err != nil && !errors.Is(err, validate.ErrNoUsableDS) {
			return fmt.Errorf("would not validate under a DS set that resolvers may hold: %w", err)
		}
	}
	if err := drift.Covers(v, dnskeys.RRset, c.newDS); err != nil {
		return fmt.Errorf("would not validate under the new DS set: %w", err)
	}
	return nil
}

// expectServers returns the zone's NS set, and the addresses that differ from the parent's glue.
func (p *pass) expectServers() []expectation {
	all := []expectation{expect(drift.Get(p.view, p.Name, dns.TypeNS))}
	for host := range p.target.NS().Hosts() {
		changes := !slices.Equal(p.held.Glue(host), p.target.Glue(host))
		if changes && !slices.Contains(p.wish.Occluded, host) {
			all = append(all, expect(drift.Get(p.view, host, dns.TypeA)), expect(drift.Get(p.view, host, dns.TypeAAAA)))
		}
	}
	return all
}

// claim is the proof, at a first start, that this zone is the one that the parent delegates to.
func (p *pass) claim() check {
	return check{servers: p.held, expect: p.expectServers(), lenient: true}
}

// notReady says what a step waits for (RFC 9859 section 4.2). Resolvers mix what
// they have cached with what they fetch, so new servers must validate under each
// DS set that is about, and a new DS set must validate at each server that is.
func (p *pass) notReady(step drift.Step, dsTold bool) string {
	now, s := p.Now(), p.state
	inCaches := func(old *cached) bool { return old != nil && now.Before(old.Until) && !p.overruled() }
	if step.Part == drift.PartServers {
		c := check{servers: step.After, expect: p.expectServers(), under: [][]wire.Rdata{drift.DS(p.held)}}
		if inCaches(s.OldDS) {
			c.under = append(c.under, drift.DS(s.OldDS.Held.Delegation))
		}
		if dsTold {
			c.newDS = drift.DS(p.target)
		}
		contrary, silent := p.survey(c)
		return cmp.Or(contrary, silent)
	}

	wish, wanted := p.wish, drift.DS(step.After)
	// No signer has said that caches are ready for these keys.
	if wish.DS.Basis == drift.ByKSK && drift.NewAlgorithm(drift.DS(p.held), wanted) && !p.overruled() {
		if until := s.DSWish.Since.Add(seconds(wish.LongestTTL)); now.Before(until) {
			p.wakeAt(until)
			return "the zone has no CDS, so its KSK's first DS waits for caches until " + until.UTC().Format(time.RFC3339)
		}
	}
	c := check{servers: step.After, newDS: wanted}
	switch wish.DS.Basis {
	case drift.ByOperator: // which harms no server, and is the way out when none works
		return ""
	case drift.ByCDS:
		c.expect = []expectation{expect(wish.CDS), expect(wish.CDNSKEY)}
	default:
		c.expect = []expectation{{name: p.Name, rrtype: dns.TypeDNSKEY, among: true}}
		for _, key := range wish.DS.Keys {
			c.expect[0].rdata = append(c.expect[0].rdata, key.Public.Rdata())
		}
	}
	if contrary, silent := p.survey(c); contrary+silent != "" || !inCaches(s.OldServers) {
		return cmp.Or(contrary, silent)
	}
	if contrary, _ := p.survey(check{servers: s.OldServers.Held.Delegation, newDS: wanted, lenient: true}); contrary != "" {
		return fmt.Sprintf("resolvers may go to former servers until %s, and %s", s.OldServers.Until.UTC().Format(time.RFC3339), contrary)
	}
	return ""
}
