package childside

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

// Difference is how a parent's delegation differs from a zone. Its text is printable.
type Difference struct {
	Changes []string `json:"changes"`
	// Fault says why the zone's wish, or that for its DS set, cannot be acted on.
	Fault string `json:"fault,omitempty"`
	// Lag names two servers of the parent that differ.
	Lag   string   `json:"lag,omitempty"`
	Notes []string `json:"notes,omitempty"`
}

// Compare is the start of a pass, without any past. The zone must have a view.
func (c *Child) Compare(ctx context.Context) (Difference, error) {
	p := &pass{Child: c, ctx: ctx, view: c.Source.View()}
	p.readZone()
	if err := p.lookAtParent(); err != nil {
		return Difference{}, err
	}
	d := Difference{Changes: []string{}, Fault: p.wish.Fault, Lag: p.parent.Lag, Notes: p.status.Notes}
	if d.Fault == "" {
		d.Changes, d.Fault = drift.Lines(p.held, p.wish.Target(p.held)), tell.Printable(dsTrouble(c.Resolver.Validator(), p.wish, p.held, false))
	}
	return d, nil
}

// Severity is how much a finding matters.
type Severity string

// The severities.
const (
	// Remark needs nothing done, Warning works for now, and Fault fails for some resolvers.
	Remark  Severity = "note"
	Warning Severity = "warning"
	Fault   Severity = "error"
)

// Finding is something that is wrong, and how to mend it. Its text is printable.
type Finding struct {
	Severity Severity `json:"severity"`
	Problem  string   `json:"problem"`
	Remedy   string   `json:"remedy,omitempty"`
}

// expiresSoon is how little time a signature may have left.
const expiresSoon = 24 * time.Hour

// examination is a pass that only looks.
type examination struct {
	*pass
	findings []Finding
}

func (e *examination) find(severity Severity, remedy, format string, args ...any) {
	e.findings = append(e.findings, Finding{severity, tell.Printable(fmt.Sprintf(format, args...)), tell.Printable(remedy)})
}

// Examine compares the parent, the child's servers and its zone, if there is a
// view of that. It sends only queries, and fails only if the parent cannot be seen.
func (c *Child) Examine(ctx context.Context) ([]Finding, error) {
	e := &examination{pass: &pass{Child: c, ctx: ctx, view: c.Source.View()}, findings: []Finding{}}
	if e.wish.Servers = delegation.New(c.Name); e.view != nil {
		e.readZone()
	}
	if err := e.lookAtParent(); err != nil {
		return nil, err
	}
	for _, note := range e.status.Notes {
		e.find(Remark, "", "%s", note)
	}
	if e.parent.Lag != "" {
		e.find(Warning, "wait for them; if it lasts, tell the parent's operator", "the parent's servers %s hold different records", e.parent.Lag)
	}
	if !e.parent.Delegated() {
		e.find(Fault, "register the name, or have the parent's operator add NS records", "%s does not delegate %s", e.parent.Parent, c.Name)
		return e.findings, nil
	}
	e.servers()
	switch {
	case e.view == nil:
		e.find(Fault, "repair a server, or give the zone's file to compare with", "the zone cannot be read from any server")
	case e.wish.Fault != "":
		e.find(Fault, "add the missing records to the zone", "%s", e.wish.Fault)
	default:
		e.differences()
	}
	return e.findings, nil
}

// served is what one server of the child has.
type served struct {
	soa, ns, dnskeys validate.RRset
	err              error
}

func (e *examination) servers() {
	prober := &probe.Prober{Resolver: e.Resolver}
	list, err := prober.Servers(e.ctx, e.held, direct)
	if err != nil {
		e.find(Fault, "name fewer servers", "%v", err)
	}
	for _, source := range list.Unresolved {
		e.find(Fault, "give it an address, or remove it from the delegation", "%s cannot be found: %v", source.Lead, source.Err)
	}
	for _, source := range prober.Sources(e.held) {
		if source.Kind == probe.NSHost && !source.Name.Within(e.Name) && prober.Resolve(e.ctx, e.held, source, direct).Alias {
			e.find(Warning, "name the alias's target in the NS record", "%s is an alias, which RFC 2181 section 10.3 forbids", source.Name)
		}
	}
	all := probe.Each(list.Servers, func(server probe.Server) (s served) {
		view, err := prober.Open(e.ctx, server.Addr, e.Name, nil, direct)
		for i, into := range []*validate.RRset{&s.soa, &s.ns, &s.dnskeys} {
			if err == nil {
				var found validate.Verdict
				found, err = view.Get(e.ctx, e.Name, []uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDNSKEY}[i])
				*into = found.RRset
			}
		}
		s.err = err
		return s
	})
	first := slices.IndexFunc(all, func(s served) bool { return s.err == nil })
	for i, s := range all {
		server := list.Servers[i]
		if status := probe.StatusOf(s.err); status == probe.Unroutable || status == probe.Guarded {
			e.find(Remark, "", "%s was not asked: it is %s from here", server, status)
			continue
		} else if s.err != nil {
			e.find(Fault, "have it serve the zone, or remove it from the zone and the delegation", "%s is %s: %v", server, status, s.err)
			continue
		}
		if !expect(all[first].ns).metBy(s.ns.Rdata) {
			e.find(Warning, "see that its zone transfers work", "%s and %s have different NS sets", list.Servers[first], server)
		} else if own, other := serial(s.soa), serial(all[first].soa); own != other {
			e.find(Remark, "", "%s has serial %d, and %s has %d", list.Servers[first], other, server, own)
		}
		e.chain(server, s)
	}
	if e.held.NS().Len() == 1 {
		e.find(Remark, "", "the delegation has one name server; RFC 1034 asks for two")
	}
}

func serial(soa validate.RRset) uint32 {
	return zone.ReadSOA(zone.NewRRset(zone.Of(dns.TypeSOA), 0, soa.Rdata...)).Serial
}

func (e *examination) chain(server probe.Server, s served) {
	ds, v := drift.DS(e.held), e.Resolver.Validator()
	if len(ds) == 0 {
		return
	}
	var signature validate.Signature
	keys, err := v.Keys(s.dnskeys, ds)
	if err == nil {
		signature, err = v.RRset(keys, s.soa)
	}
	switch {
	case errors.Is(err, validate.ErrNoUsableDS):
		e.find(Warning, "use algorithm 13 with digest type 2", "%s cannot be validated: %v", server, err)
	case err != nil:
		e.find(Fault, "sign the zone there with a key that the DS set names, or replace or delete the DS set",
			"%s is bogus under the parent's DS set: %v", server, err)
	case signature.Expiration.Sub(e.Now()) < min(expiresSoon, signature.Expiration.Sub(signature.Inception)/4):
		e.find(Warning, "see that the zone is re-signed, and transferred", "the signatures at %s expire at %s", server, signature.Expiration.UTC().Format(time.RFC3339))
	}
}

func (e *examination) differences() {
	e.target = e.wish.Target(e.held)
	if err := e.discover(); err != nil {
		e.find(Warning, "tell the parent's operator", "%v", err)
	}
	if e.wish.MultiSigner {
		e.find(Remark, "", "the zone has HSYNC, so its multi-signer agents speak to the parent")
	}
	trouble := dsTrouble(e.Resolver.Validator(), e.wish, e.held, false)
	if problem, remedy, _ := strings.Cut(trouble, remedyMark); trouble != "" {
		e.find(Fault, remedy, "%s", problem)
	}
	for _, step := range drift.Steps(e.held, e.target) {
		if step.Part == drift.PartDS && trouble != "" {
			continue
		}
		what := map[drift.Part]string{drift.PartDS: "DS set differs from the zone's keys", drift.PartServers: "name servers differ from the zone's"}[step.Part]
		e.find(Warning, e.remedy(step), "the parent's %s: %s", what, strings.Join(drift.Lines(step.Before, step.After), ", "))
	}
}

func (e *examination) remedy(step drift.Step) string {
	e.state.DSWish.Since = time.Time{} // how long the keys have been there is not known here
	if reason := e.notReady(step, false); reason != "" {
		return "if the zone is right, first mend this: " + reason
	}
	usable, unusable := routes(e.offer, step.Part, e.ability(step), e.Ways)
	switch {
	case len(usable) == 0 && unusable != "":
		return "have the parent's operator or a registrar make the change, for " + unusable
	case len(usable) == 0:
		return "have the parent's operator or a registrar make the change; the parent announces no other way"
	case usable[0].Way == ByUpdate:
		return "the parent takes UPDATEs: run parentsync, or `zonecut sync`"
	case usable[0].Way == ByNotify:
		return "the parent takes NOTIFY: run parentsync, or `zonecut notify`"
	}
	return "wait for the parent's scanner"
}
