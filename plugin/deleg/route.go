package deleg

import (
	"context"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host/base"
	"github.com/zonecut/zonecut/internal/zoneview"
	"github.com/zonecut/zonecut/rr"
)

// routeParentSide brings queries for a cut's DELEG and DS to the block of the
// zone that has the cut. By itself CoreDNS sends DELEG to the child's block, and
// DS to the highest of all but the root's. A block whose filter declines a query
// is passed over.
func (d *Deleg) routeParentSide(block *base.Block) {
	sites := block.Sites()
	for _, own := range sites {
		for _, other := range sites {
			switch {
			case !own.Own || other.Own || other.Zone == own.Zone:
			case dns.IsSubDomain(own.Zone, other.Zone):
				yield(other, own, d.holdsCut)
				yield(own, other, func(state *request.Request) bool { return asksDSBelow(state, other) && d.belowCut(state) })
			case dns.IsSubDomain(other.Zone, own.Zone):
				yield(other, own, func(state *request.Request) bool { return asksDSBelow(state, own) })
			}
		}
	}
}

// yield has a site decline the DS and DELEG queries that are another's, if that
// one would take them.
func yield(site, to base.Site, theirs func(*request.Request) bool) {
	views := slices.Clone(to.FilterFuncs)
	site.FilterFuncs = append(site.FilterFuncs, func(ctx context.Context, state *request.Request) bool {
		parentSide := state.QType() == dns.TypeDS || state.QType() == rr.TypeDELEG && rr.DE(state.Req)
		return !parentSide || state.Req.Opcode != dns.OpcodeQuery || !to.OnServer(ctx) || !theirs(state) ||
			slices.ContainsFunc(views, func(pass dnsserver.FilterFunc) bool { return !pass(ctx, state) })
	})
}

func asksDSBelow(state *request.Request, site base.Site) bool {
	return state.QType() == dns.TypeDS && state.Name() != site.Zone && dns.IsSubDomain(site.Zone, state.Name())
}

// holdsCut reports whether the query's name is one of this block's cuts.
func (d *Deleg) holdsCut(state *request.Request) bool {
	name, err := dnsname.Parse(state.QName())
	parent, delegated := d.backends.Delegator(name)
	return err == nil && delegated && d.covers(parent.Origin)
}

// belowCut reports whether this block could only refer the query.
func (d *Deleg) belowCut(state *request.Request) bool {
	name, err := dnsname.Parse(state.QName())
	match, found := d.backends.ZoneOf(name.Parent())
	if err != nil || !found || match.View == nil || !d.covers(match.Origin) {
		return false
	}
	_, delegated := zoneview.CutAt(match.View, name.Parent())
	return delegated
}
