package livezone

import (
	"context"
	"slices"
	"time"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/reach"
)

// gate stands before the stock transfer plugin, and does for live zones what
// that leaves out: it looks at the TSIG key's name, answers IXFR over UDP, and
// tells how long a copy is good for.
type gate struct {
	next plugin.Handler
	live *LiveZone
	// secrets are those of the block's own tsig plugin, by key name.
	secrets  map[string]string
	required map[dnsname.Name][]dnsname.Name
}

// install puts the gate before the block's transfer plugin, if there is one. A
// block's plugins are nameless until the chain is built, so it tries each place.
func (g gate) install(block *host.Block) {
	var placed *gate // the chain is built from its end
	probe := func(next plugin.Handler) plugin.Handler {
		switch {
		case next != nil && next.Name() == "transfer":
			placed = &gate{next: next, live: g.live, secrets: g.secrets, required: g.required}
			return placed
		case next != nil && next.Name() == "minimal" && placed != nil:
			return shortcut{next: next, gate: placed}
		}
		return next
	}
	var plugins []plugin.Plugin
	for _, earlier := range block.Config.Plugin {
		plugins = append(plugins, probe, earlier)
	}
	block.Config.Plugin = plugins
}

// shortcut leads transfers past the minimal plugin, which passes on only the
// last message of a reply.
type shortcut struct {
	next plugin.Handler
	gate *gate
}

// Name implements plugin.Handler.
func (shortcut) Name() string { return pluginName + "_shortcut" }

// ServeDNS implements plugin.Handler.
func (s shortcut) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if qtype := r.Question[0].Qtype; (qtype == dns.TypeAXFR || qtype == dns.TypeIXFR) && s.gate.live.zoneAt(r) != nil {
		return s.gate.ServeDNS(ctx, w, r)
	}
	return s.next.ServeDNS(ctx, w, r)
}

// Name implements plugin.Handler.
func (*gate) Name() string { return pluginName + "_transfer" }

// ServeDNS implements plugin.Handler.
func (g *gate) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	qtype := r.Question[0].Qtype
	var found *host.Live
	if r.Opcode == dns.OpcodeQuery && (qtype == dns.TypeSOA || qtype == dns.TypeAXFR || qtype == dns.TypeIXFR) {
		found = g.live.zoneAt(r)
	}
	if found == nil {
		return g.next.ServeDNS(ctx, w, r)
	}
	if qtype != dns.TypeSOA && !g.admits(ctx, found.Zone.Origin()) {
		return dns.RcodeRefused, nil
	}
	if opt := r.IsEdns0(); opt != nil && slices.ContainsFunc(opt.Option, isExpire) {
		w = expireWriter{w, found.Zone, opt.Do()}
	}
	if state := (request.Request{W: w, Req: r}); qtype != dns.TypeIXFR || state.Proto() == "tcp" {
		return g.next.ServeDNS(ctx, w, r)
	}
	if !found.Zone.Ready() {
		return dns.RcodeServerFailure, nil
	}
	// A client that is behind takes the lone SOA as the sign to use TCP (RFC 1995 section 2).
	reply := new(dns.Msg).SetReply(r)
	reply.Authoritative, reply.Answer = true, found.Zone.Snapshot().Apex().AppendRecords(nil, dns.TypeSOA)
	return dns.RcodeSuccess, w.WriteMsg(reply)
}

// admits reports whether a transfer has a key that is meant for the zone. The
// tsig plugin takes the key of any server block on the listener.
func (g *gate) admits(ctx context.Context, origin dnsname.Name) bool {
	signature, signed := host.VerifiedTSIG(ctx)
	text := dns.CanonicalName(signature.Hdr.Name)
	if required := g.required[origin]; len(required) > 0 {
		name, err := dnsname.Parse(text)
		return signed && err == nil && slices.Contains(required, name)
	}
	_, own := g.secrets[text]
	return own || !signed
}

func isExpire(option dns.EDNS0) bool { return option.Option() == dns.EDNS0EXPIRE }

// expireWriter adds the EXPIRE option (RFC 7314), without which each secondary
// in a chain would give a copy its whole lifetime anew.
type expireWriter struct {
	dns.ResponseWriter
	zone *live.Zone
	do   bool
}

func (w expireWriter) WriteMsg(reply *dns.Msg) error {
	if reply.Rcode == dns.RcodeSuccess && reply.IsTsig() == nil {
		left := w.zone.Snapshot().SOA().Expire
		if expires, copied := w.zone.Expires(); copied {
			left = uint32(max(time.Until(expires), 0) / time.Second)
		}
		if reply.IsEdns0() == nil {
			reply.SetEdns0(reach.UDPSize, w.do)
		}
		opt := reply.IsEdns0()
		opt.Option = append(slices.DeleteFunc(opt.Option, isExpire), &dns.EDNS0_EXPIRE{Code: dns.EDNS0EXPIRE, Expire: left})
	}
	return w.ResponseWriter.WriteMsg(reply)
}
