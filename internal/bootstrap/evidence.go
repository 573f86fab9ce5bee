package bootstrap

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/signalling"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
)

const (
	lookTimeout    = 15 * time.Second
	vantageTimeout = 5 * time.Second
	maxFault       = 200
)

var direct = probe.Options{TCP: true, Freshness: resolver.FreshAnswer}

// Gather looks at a child: at the servers that the parent delegates to now, and
// never through a cache, so that what a former provider still serves, or once
// signed, proves nothing.
func (c Config) Gather(ctx context.Context, prober *probe.Prober, d delegation.Delegation) Evidence {
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	e := Evidence{Signed: !d.DS().Empty()}
	if e.Signed && !c.has(childkey.AtApex) || !e.Signed && !c.has(childkey.AtNS) && !c.has(childkey.Unsigned) {
		return e
	}
	var asking sync.WaitGroup
	if !e.Signed && c.has(childkey.AtNS) {
		hosts := slices.DeleteFunc(slices.Collect(d.NS().Hosts()), func(host dnsname.Name) bool { return host.Within(d.Child()) })
		e.Signals = make([]Report, min(len(hosts), probe.MaxLeads)) // with more, askServers fails
		for i := range e.Signals {
			asking.Go(func() { e.Signals[i] = askSignal(ctx, prober, d, hosts[i]) })
		}
	}
	if !e.Signed && c.has(childkey.Unsigned) {
		e.Vantages = make([]Report, len(c.Vantages))
		for i, addr := range c.Vantages {
			asking.Go(func() { e.Vantages[i] = askVantage(ctx, prober.Resolver.Dialer(), d.Child(), addr) })
		}
	}
	e.Servers = askServers(ctx, prober, d)
	asking.Wait()
	e.Picture = picture(d, slices.Concat(e.Servers, e.Vantages))
	return e
}

func askServers(ctx context.Context, prober *probe.Prober, d delegation.Delegation) []Report {
	list, err := prober.Servers(ctx, d, direct)
	if err != nil {
		return []Report{failure("the child's servers", err)}
	}
	type result struct {
		Report
		unroutable bool
	}
	results := probe.Each(list.Servers, func(server probe.Server) result {
		view, err := prober.Open(ctx, server.Addr, d.Child(), probe.DS(d), direct)
		var verdict validate.Verdict
		if err == nil {
			verdict, err = view.Get(ctx, d.Child(), dns.TypeKEY)
		}
		if err != nil {
			return result{failure(server.String(), err), probe.StatusOf(err) == probe.Unroutable}
		}
		return result{Report: answer(server.String(), verdict.State, verdict.RRset.Rdata)}
	})
	routable := map[probe.Lead]bool{}
	for i, server := range list.Servers {
		for _, lead := range server.Leads {
			routable[lead] = routable[lead] || !results[i].unroutable
		}
	}
	var reports []Report
	for i, server := range list.Servers {
		// This host's lack of IPv6 is not held against a server that it can reach otherwise.
		if !results[i].unroutable || slices.ContainsFunc(server.Leads, func(lead probe.Lead) bool { return !routable[lead] }) {
			reports = append(reports, results[i].Report)
		}
	}
	for _, source := range list.Unresolved {
		if len(source.Given) == 0 {
			reports = append(reports, Report{Source: source.String(), Fault: display.Error(source.Err, maxFault)})
		}
	}
	return reports
}

func askSignal(ctx context.Context, prober *probe.Prober, d delegation.Delegation, host dnsname.Name) Report {
	name, err := signalling.Name(signalling.Key, d.Child(), host)
	if err != nil {
		return Report{Source: "the signal under " + host.String() + ", whose name would be too long,", Quality: Insecure}
	}
	found, err := prober.Resolver.Lookup(ctx, name, dns.TypeKEY, resolver.Options{Freshness: resolver.FreshAnswer, Known: prober.Known(d)})
	if err != nil {
		return failure(name.String(), err)
	}
	return answer(name.String(), found.State, found.Rdata)
}

// askVantage asks a recursive resolver elsewhere, which has paths of its own to the child.
func askVantage(ctx context.Context, dialer reach.Dialer, child dnsname.Name, addr netip.AddrPort) Report {
	source := "the vantage point " + addr.String()
	query := new(dns.Msg).SetQuestion(child.String(), dns.TypeKEY)
	reply, err := dialer.Exchange(ctx, reach.Configured(addr), query, reach.Options{TCP: true, Timeout: vantageTimeout})
	if err == nil && reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		err = errors.New(dns.RcodeToString[reply.Rcode])
	}
	if err != nil {
		return failure(source, err)
	}
	return answer(source, validate.Insecure, validate.Group(reply.Answer).Find(child, dns.TypeKEY).Rdata)
}

func answer(source string, state validate.State, records []wire.Rdata) Report {
	report := Report{Source: source, Quality: Insecure}
	if state == validate.Secure {
		report.Quality = Secure
	}
	for _, rdata := range slices.Sorted(slices.Values(records)) {
		if key, err := dnskey.ParsePublic(rdata); err == nil {
			report.Keys = append(report.Keys, key)
		}
	}
	return report
}

func failure(source string, err error) Report {
	report := Report{Source: source, Fault: display.Error(err, maxFault)}
	if errors.Is(err, validate.ErrBogus) || errors.Is(err, validate.ErrNoUsableDS) {
		report.Quality = Bogus
	}
	return report
}

// picture digests the delegation and every KEY set that was shown, without TTLs.
// It is empty if nobody answered.
func picture(d delegation.Delegation, reports []Report) string {
	var sets []string
	for _, report := range reports {
		if report.Quality >= Insecure {
			sets = append(sets, fmt.Sprint(report.Keys))
		}
	}
	if sets == nil {
		return ""
	}
	slices.Sort(sets)
	sum := sha256.New()
	_, _ = fmt.Fprintln(sum, slices.Compact(sets))
	for _, name := range d.Names() {
		for set := range d.Node(name).Sets() {
			_, _ = fmt.Fprintf(sum, "%s %d %x\n", name, set.Type, slices.Collect(set.All()))
		}
	}
	return fmt.Sprintf("%x", sum.Sum(nil)[:16])
}
