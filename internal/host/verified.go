package host

import (
	"context"
	"slices"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/tsig"
	"github.com/miekg/dns"
)

// WatchTSIG makes VerifiedTSIG work in the block. It is for a plugin's setup.
// The tsig plugin takes the record off, and before CoreDNS 1.15 it does not
// even pass on the key's name.
func (b *Block) WatchTSIG() {
	for at, build := range b.Config.Plugin {
		b.Config.Plugin[at] = func(next plugin.Handler) plugin.Handler {
			handler := build(next)
			if stock, found := handler.(*tsig.TSIGServer); found {
				stock.Next = afterTSIG{next}
				return beforeTSIG{stock}
			}
			return handler
		}
	}
}

// VerifiedTSIG returns the record of a request that the tsig plugin has verified.
// Its key may be that of any server block on the listener.
func VerifiedTSIG(ctx context.Context) (dns.TSIG, bool) {
	if seen, _ := ctx.Value(tsigKey{}).(*seenTSIG); seen != nil && seen.verified {
		return seen.record, true
	}
	return dns.TSIG{}, false
}

// MisplacedTSIG reports whether a TSIG record is not the last of a message (RFC
// 8945 section 5.2). Of two, miekg/dns verifies the first and shows the last.
func MisplacedTSIG(r *dns.Msg) bool {
	at := slices.IndexFunc(r.Extra, func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeTSIG })
	return at >= 0 && at != len(r.Extra)-1
}

type tsigKey struct{}

type seenTSIG struct {
	record   dns.TSIG
	verified bool
}

// beforeTSIG stands in the tsig plugin's place, under its name.
type beforeTSIG struct{ plugin.Handler }

// ServeDNS implements plugin.Handler.
func (h beforeTSIG) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if MisplacedTSIG(r) {
		return dns.RcodeFormatError, nil
	}
	if record := r.IsTsig(); record != nil {
		ctx = context.WithValue(ctx, tsigKey{}, &seenTSIG{record: *record})
	} else if ctx.Value(tsigKey{}) != nil { // a lookup on behalf of a signed request
		ctx = context.WithValue(ctx, tsigKey{}, (*seenTSIG)(nil))
	}
	return h.Handler.ServeDNS(ctx, w, r)
}

// afterTSIG gets what the tsig plugin passes on: without its record if that was
// good, and with it if the name is outside the plugin's zones.
type afterTSIG struct{ next plugin.Handler }

// Name implements plugin.Handler.
func (afterTSIG) Name() string { return "tsig" }

// ServeDNS implements plugin.Handler.
func (h afterTSIG) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	if seen, _ := ctx.Value(tsigKey{}).(*seenTSIG); seen != nil {
		seen.verified = r.IsTsig() == nil && w.TsigStatus() == nil
	}
	return plugin.NextOrFailure(h.Name(), h.next, ctx, w, r)
}
