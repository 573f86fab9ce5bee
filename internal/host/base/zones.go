package base

import (
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/answer"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
)

// Backend is a plugin that holds zones.
type Backend interface {
	Name() string
	Origins() []dnsname.Name
	// ZoneOf returns the closest zone that encloses name. Its view is nil while
	// it has nothing to serve.
	ZoneOf(name dnsname.Name) (origin dnsname.Name, view zoneview.View, found bool)
}

// DELEGHolder is a Backend that must know whether its DELEG records are served.
type DELEGHolder interface {
	Backend
	// ExpectDELEG says, in the Link stage, that deleg gives a zone's referrals.
	ExpectDELEG(origin dnsname.Name)
}

// Backends are those of one block, in the order of its chain.
type Backends []Backend

// Backends returns the block's. It is for the Link stage and later.
func (b *Block) Backends() Backends {
	var backends Backends
	for _, handler := range Find[plugin.Handler](b) {
		if own, ok := handler.(Backend); ok {
			backends = append(backends, own)
		} else if adapted, ok := b.backends[handler.Name()]; ok {
			backends = append(backends, adapted)
		}
	}
	return backends
}

// Match is the zone that speaks for a name.
type Match struct {
	Backend Backend
	Origin  dnsname.Name
	// View is nil while the zone has nothing to serve.
	View zoneview.View
	// Shadowed is set when an earlier backend has a zone further up.
	Shadowed bool
}

// ZoneOf returns the closest zone that encloses name, in any backend.
func (backends Backends) ZoneOf(name dnsname.Name) (best Match, found bool) {
	for _, backend := range backends {
		if origin, view, ok := backend.ZoneOf(name); ok && (!found || origin.Below(best.Origin)) {
			best, found = Match{Backend: backend, Origin: origin, View: view, Shadowed: found}, true
		}
	}
	return best, found
}

// Delegator returns the zone that has a cut at exactly this name.
func (backends Backends) Delegator(name dnsname.Name) (Match, bool) {
	parent, found := backends.ZoneOf(name.Parent())
	if !found || parent.View == nil || name == dnsname.Root {
		return Match{}, false
	}
	cut, delegated := zoneview.CutAt(parent.View, name)
	return parent, delegated && cut.Name() == name
}

// For returns the zone that answers a query: the closest, or its parent for the
// types that a parent holds (RFC 4035 section 3.1.4.1).
func (backends Backends) For(query answer.Query) (Match, bool) {
	match, found := backends.ZoneOf(query.Name)
	if found && match.Origin == query.Name && query.ParentSide() {
		if parent, delegated := backends.Delegator(query.Name); delegated {
			return parent, true
		}
	}
	return match, found
}
