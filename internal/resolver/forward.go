package resolver

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// ParseForwarders reads addresses, each with an optional port, which is 53 without.
func ParseForwarders(texts []string) ([]netip.AddrPort, error) {
	var forwarders []netip.AddrPort
	for _, text := range texts {
		forwarder, err := netip.ParseAddrPort(text)
		if addr, bareErr := netip.ParseAddr(text); bareErr == nil {
			forwarder, err = netip.AddrPortFrom(addr, 53), nil
		}
		if err != nil || forwarder.Port() == 0 {
			return nil, fmt.Errorf("%q is not an address such as 192.0.2.53, 192.0.2.53:5353 or [2001:db8::53]:5353", text)
		}
		forwarders = append(forwarders, forwarder)
	}
	return forwarders, nil
}

// How long a forwarder's word on DELEG is kept, and the lack of any.
const (
	resinfoTTL      = time.Hour
	resinfoRetryTTL = time.Minute
)

type forwarder struct {
	target reach.Target
	info   atomic.Pointer[resinfo]
}

type resinfo struct {
	deleg bool
	// silence is why the forwarder gave no reply, if it gave none.
	silence error
	expires time.Time
}

var resolverArpa = dnsname.MustParse("resolver.arpa.")

// resinfoOf asks as RFC 9606 section 3 says: without RD, and heeding only an
// authoritative reply.
func (r *Resolver) resinfoOf(ctx context.Context, f *forwarder) *resinfo {
	now := r.config.Now()
	if info := f.info.Load(); info != nil && now.Before(info.expires) {
		return info
	}
	query := newQuery(question{resolverArpa, dns.TypeRESINFO})
	msg, err := r.config.Dialer.Exchange(ctx, f.target, query, reach.Options{Timeout: r.config.Limits.QueryTime})
	info := &resinfo{silence: err, expires: now.Add(resinfoRetryTTL)}
	if err == nil && msg.Rcode == dns.RcodeSuccess && msg.Authoritative {
		for _, record := range validate.Group(msg.Answer).Find(resolverArpa, dns.TypeRESINFO).Records {
			if keys, ok := record.(*dns.RESINFO); ok {
				info.deleg = info.deleg || slices.ContainsFunc(keys.Txt, func(key string) bool { return strings.EqualFold(key, "deleg") })
				info.expires = now.Add(resinfoTTL)
			}
		}
	}
	if ctx.Err() == nil {
		f.info.Store(info)
	}
	return info
}

// addForwarders takes those that know DELEG (draft-ietf-deleg-09 section 5.4.5).
// If none does, it takes them all or none, as the operator has said.
func (t task) addForwarders(ctx context.Context, list *slist) {
	infos := make([]*resinfo, len(t.forwarders))
	var probes sync.WaitGroup
	for i, f := range t.forwarders {
		probes.Go(func() { infos[i] = t.resinfoOf(ctx, f) })
	}
	probes.Wait()
	list.knowsDELEG = slices.ContainsFunc(infos, func(info *resinfo) bool { return info.deleg })
	take := func(f *forwarder, source string) {
		list.targets = append(list.targets, f.target)
		list.Servers = append(list.Servers, Server{Addr: f.target.AddrPort().Addr(), Source: source})
	}
	for i, f := range t.forwarders {
		switch info := infos[i]; {
		case info.deleg:
			take(f, "RESINFO lists deleg")
		case list.knowsDELEG:
		case t.config.AllowLegacyForwarders:
			take(f, "no RESINFO that lists deleg, so it may follow NS only")
		case info.silence != nil:
			f.info.CompareAndSwap(info, nil) // one lost packet must not stop all lookups for a minute
			list.problem(dnsname.Root, info.silence)
		default:
			list.problem(dnsname.Root, fmt.Errorf("%s gives no RESINFO that lists deleg; to use it without DELEG, "+
				"set allow_legacy_resolver or --allow-legacy-resolver", f.target))
		}
	}
}

// checkForHiddenCut makes sure that an unsigned denial from a forwarder without
// DELEG is no mere blindness to a DELEG-only cut, whose record such a forwarder
// fetches like any unknown type (section 5.2.2.2). A signed denial shows such a
// cut in its type bitmap.
func (t task) checkForHiddenCut(ctx context.Context, q question, denial *fact) error {
	if denial.state == validate.Secure || denial.kind != kindNoData && denial.kind != kindNoName ||
		validate.ParentSide(q.qtype) || len(denial.records) == 0 {
		return nil
	}
	for name := denial.zone; q.name.Below(name); {
		name = name.Toward(q.name)
		f, err := t.learn(ctx, request{question: question{name, rr.TypeDELEG}})
		switch {
		case err != nil: // some servers choke on unknown types, and those have no DELEG
			return t.over(ctx)
		case f.kind == kindData:
			return fmt.Errorf("%w, and %s is delegated by DELEG only", ErrForwarderLacksDELEG, name)
		case f.kind == kindNoName:
			return nil
		}
	}
	return nil
}
