package stock

import (
	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/auto"
	"github.com/coredns/coredns/plugin/file"
	"github.com/coredns/coredns/plugin/secondary"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
)

// Backend is a stock plugin that holds zones.
type Backend struct {
	name  string
	names func() []string
	find  func(dnsname.Name) (dnsname.Name, *file.Zone, bool)
}

// Adapt returns the Backend for a handler, if it is one of the three. Call it
// before the server starts, while their lists of zones are still.
func Adapt(handler plugin.Handler) (*Backend, bool) {
	backend := &Backend{name: handler.Name()}
	switch handler := handler.(type) {
	case file.File:
		zones := map[dnsname.Name]*file.Zone{}
		for text, z := range handler.Z {
			if origin, err := dnsname.Parse(text); err == nil {
				zones[origin] = z
			}
		}
		backend.names = func() []string { return handler.Names }
		backend.find = func(name dnsname.Name) (dnsname.Name, *file.Zone, bool) { return dnsname.Closest(zones, name) }
	case auto.Auto:
		backend.names = handler.Names
		backend.find = func(name dnsname.Name) (dnsname.Name, *file.Zone, bool) { return findAuto(handler.Zones, name) }
	case *secondary.Secondary:
		configured := append([]string(nil), handler.Names...)
		backend.names = func() []string { return configured }
		backend.find = func(name dnsname.Name) (dnsname.Name, *file.Zone, bool) {
			text, z, found := handler.ZoneLookupFunc(name.String())
			origin, err := dnsname.Parse(text)
			return origin, z, found && err == nil
		}
	default:
		return nil, false
	}
	return backend, true
}

func findAuto(zones *auto.Zones, name dnsname.Name) (dnsname.Name, *file.Zone, bool) {
	if plugin.Zones(zones.Origins()).Matches(name.String()) == "" {
		return dnsname.Root, nil, false
	}
	for ; ; name = name.Parent() {
		if z := zones.Zones(name.String()); z != nil || name == dnsname.Root {
			return name, z, z != nil
		}
	}
}

// Name returns the plugin's name.
func (b *Backend) Name() string { return b.name }

// Origins lists the zones, less those that a catalog zone brought.
func (b *Backend) Origins() []dnsname.Name {
	var origins []dnsname.Name
	for _, text := range b.names() {
		if origin, err := dnsname.Parse(text); err == nil {
			origins = append(origins, origin)
		}
	}
	return origins
}

// ZoneOf returns the closest zone that encloses name. Its view is nil while it
// has nothing to serve.
func (b *Backend) ZoneOf(name dnsname.Name) (origin dnsname.Name, view zoneview.View, found bool) {
	origin, z, found := b.find(name)
	return origin, viewOf(origin, z), found
}
