package dsync

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
)

const pluginName = "dsync"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := &DSync{Readiness: block.Readiness(), zones: map[dnsname.Name]*announcer{}}
	for c.Next() {
		a, err := parse(c, block)
		if err == nil && handler.zones[a.origin] != nil {
			err = c.Errf("the zone %s is given twice", a.origin)
		}
		if err != nil {
			return plugin.Error(pluginName, err)
		}
		if block.CachedRegardless(a.written.Root()) {
			log.Warningf("%s: before CoreDNS 1.15, `cache` serves old DSYNC records until their TTL ends", a.where)
		}
		handler.zones[a.origin] = a
		block.At(a.where, host.Link, pluginName, func() error { return a.link(block) })
	}
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller, block *host.Block) (*announcer, error) {
	a := &announcer{where: host.Where(c), reload: 2 * time.Second, changed: host.NewSignal(), now: block.Settings.Now}
	named, err := host.Zone(c, c.RemainingArgs())
	if err != nil {
		return nil, err
	}
	if named.Label() == announce.Label {
		a.written = announce.New(named.Parent())
	} else {
		a.written = announce.New(named)
	}
	a.origin = named
	if served, _ := host.Zones(c, nil); slices.Contains(served, a.written.Root()) {
		a.origin = a.written.Root()
	}
	if err := a.options(block).Parse(c); err != nil {
		return nil, err
	}
	switch {
	case a.ownZone() && len(a.nameServers) == 0:
		return nil, c.Errf("as a zone of its own, %s needs `ns NAME...`", a.origin)
	case !a.ownZone() && len(a.nameServers) > 0:
		return nil, c.Errf("ns is only for a zone of its own, in a server block for %s", a.written.Root())
	}
	return a, nil
}

func (a *announcer) options(block *host.Block) host.Options {
	written := a.written
	// atTarget is an option that fills in the details of its first argument.
	atTarget := func(usage string, fill func(name dnsname.Name, args []string) error) host.Option {
		return host.Option{Usage: usage, Repeats: true, Parse: func(args []string) error {
			name, err := parseTarget(args[0])
			if err != nil {
				return err
			}
			return fill(name, args[1:])
		}}
	}
	target := func(into *dnsname.Name) host.Option {
		option := atTarget("NAME [ADDRESS...]", func(name dnsname.Name, args []string) error {
			*into = name
			return addAddresses(written.At(name), args)
		})
		option.Repeats = false
		return option
	}
	return host.Options{
		"target":      target(&a.target),
		"scan_target": target(&a.scanTarget),
		"endpoint": {Usage: "TYPE SCHEME PORT TARGET", Repeats: true, Parse: func(args []string) error {
			endpoint, err := announce.ParseEndpoint(args)
			if err == nil {
				written.Default, err = written.Default.With(endpoint)
			}
			return err
		}},
		"child": {Usage: "CHILD TYPE SCHEME PORT TARGET", Repeats: true, Parse: func(args []string) error {
			return written.AddChild(written.Children, args)
		}},
		"table":   block.PathOption("FILE", &a.table),
		"reload":  host.Duration(&a.reload, 0),
		"publish": host.Choice(&written.Place, announce.Wildcard, announce.Bare, announce.Both),
		"address": atTarget("NAME ADDRESS...", func(name dnsname.Name, args []string) error {
			return addAddresses(written.At(name), args)
		}),
		"bootstrap": atTarget("NAME METHOD...", func(name dnsname.Name, args []string) error {
			return addMethods(written.At(name), args)
		}),
		"interval": atTarget("NAME DURATION", func(name dnsname.Name, args []string) (err error) {
			if written.At(name).Interval, err = host.ParseTTL(args[0]); err == nil && written.At(name).Interval == 0 {
				err = errors.New("a scanner cannot run every 0 seconds")
			}
			return err
		}),
		"key": {Usage: "FILE", Repeats: true, Parse: func(args []string) error {
			owner, key, err := childkey.ReadKEY(block.Path(args[0]))
			if err == nil {
				written.At(owner).Keys = append(written.At(owner).Keys, key)
			}
			return err
		}},
		"ttl": {Usage: "DURATION", Parse: func(args []string) (err error) {
			written.TTL, err = host.ParseTTL(args[0])
			return err
		}},
		"svcb_priority": {Usage: "0|1", Parse: func(args []string) error {
			priority, err := host.ParseNumber(args[0], 0, 1)
			written.Priority = uint16(priority)
			return err
		}},
		"ns": {Usage: "NAME...", Repeats: true, Parse: func(args []string) error {
			for _, arg := range args {
				name, err := parseTarget(arg)
				if err != nil {
					return err
				}
				a.nameServers = append(a.nameServers, name)
			}
			return nil
		}},
	}
}

func parseTarget(text string) (dnsname.Name, error) {
	if _, err := netip.ParseAddr(text); err == nil {
		return dnsname.Root, fmt.Errorf("%s is an address, where a name is wanted", text)
	}
	name, err := dnsname.Parse(text)
	if err == nil && (name == dnsname.Root || name.IsWildcard() || name.Labels() == 1 && !strings.HasSuffix(text, ".")) {
		err = fmt.Errorf("%q is not the full name of a host", text)
	}
	return name, err
}

func addAddresses(details *announce.Details, args []string) error {
	for _, arg := range args {
		addr, err := netip.ParseAddr(arg)
		if err != nil || addr.IsUnspecified() || addr.Zone() != "" {
			return fmt.Errorf("%q is not an address that a child can reach", arg)
		}
		details.Addresses = append(details.Addresses, addr.Unmap())
	}
	return nil
}

var knownMethods = []string{"at-apex", "at-ns", "unsigned", "manual", "rfc8078", "rfc9615"}

func addMethods(details *announce.Details, args []string) error {
	for method := range strings.SplitSeq(strings.Join(args, ","), ",") {
		if !slices.Contains(knownMethods, method) {
			return fmt.Errorf("%q is not one of %s", method, strings.Join(knownMethods, ", "))
		}
		if !slices.Contains(details.Bootstrap, method) {
			details.Bootstrap = append(details.Bootstrap, method)
		}
	}
	return nil
}
