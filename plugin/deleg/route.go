package deleg

import (
	"context"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/rr"
)

// routeParentSide brings queries for a cut's DELEG and DS to the block of the
// zone that has the cut. By itself CoreDNS sends DELEG to the child's block, and
// DS to the highest of all. A block whose filter declines a query is passed over.
func (d *Deleg) routeParentSide(block *host.Block) {
	sites := block.Sites()
	for _, parent := range sites {
		if !parent.Own {
			continue
		}
		views := slices.Clone(parent.FilterFuncs)
		for _, other := range sites {
			if other.Own || other.Zone == parent.Zone {
				continue
			}
			var rrtype uint16
			switch {
			case dns.IsSubDomain(parent.Zone, other.Zone):
				rrtype = rr.TypeDELEG
			case dns.IsSubDomain(other.Zone, parent.Zone):
				rrtype = dns.TypeDS
			default:
				continue
			}
			other.FilterFuncs = append(other.FilterFuncs, func(ctx context.Context, state *request.Request) bool {
				return state.QType() != rrtype || !parent.OnServer(ctx) || !d.holdsCut(state, parent.Zone) ||
					slices.ContainsFunc(views, func(pass dnsserver.FilterFunc) bool { return !pass(ctx, state) })
			})
		}
	}
}

// holdsCut reports whether a query asks the parent's side of one of this block's cuts.
func (d *Deleg) holdsCut(state *request.Request, site string) bool {
	if state.Req.Opcode != dns.OpcodeQuery || state.QType() == rr.TypeDELEG && !rr.DE(state.Req) {
		return false
	}
	name, err := dnsname.Parse(state.QName())
	if err != nil || !dns.IsSubDomain(site, state.QName()) {
		return false
	}
	parent, delegated := d.backends.Delegator(name)
	return delegated && d.covers(parent.Origin)
}
