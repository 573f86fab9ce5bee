package deleg

import (
	"fmt"
	"slices"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host/base"
)

const pluginName = "deleg"

var log = clog.NewWithPlugin(pluginName)

func init() { base.Register(pluginName, setup) }

func setup(c *caddy.Controller) error {
	d, err := parse(c)
	if err != nil {
		return plugin.Error(pluginName, err)
	}
	block := base.BlockOf(c)
	d.block = block
	block.Add(d, func(next plugin.Handler) { d.Next = next })
	block.On(base.Link, pluginName, func() error { return d.link(block) })
	block.On(base.Load, pluginName, func() error {
		inspector := newInspector(d)
		block.Go(inspector.follow)
		if err := inspector.inspect(); err != nil {
			return fmt.Errorf("%s: %w", d.where, err)
		}
		d.started.Store(true)
		return nil
	})
	return nil
}

func parse(c *caddy.Controller) (*Deleg, error) {
	c.Next()
	d := &Deleg{where: base.Where(c), zones: map[dnsname.Name]struct{}{}}
	zones, err := base.Zones(c, c.RemainingArgs())
	if err != nil {
		return nil, err
	}
	for _, name := range zones {
		d.zones[name] = struct{}{}
	}
	if err := (base.Options{"draft09": base.Flag(&d.draft09)}).Parse(c); err != nil {
		return nil, err
	}
	if c.Next() {
		return nil, c.Err(plugin.ErrOnce.Error())
	}
	return d, nil
}

// answeringPlugins stand between deleg and the backends, and answer by themselves.
var answeringPlugins = []string{"template", "dynupdate", "hosts", "route53", "azure", "clouddns", "k8s_external", "kubernetes"}

func (d *Deleg) link(block *base.Block) error {
	if d.backends = block.Backends(); len(d.backends) == 0 {
		return fmt.Errorf("%s: the server block needs a backend: file, auto, secondary or livezone", d.where)
	}
	if err := d.refuseUnawareSigners(block); err != nil {
		return fmt.Errorf("%s: %w", d.where, err)
	}
	for _, backend := range base.Find[base.DELEGHolder](block) {
		for _, origin := range backend.Origins() {
			if d.covers(origin) {
				backend.ExpectDELEG(origin)
			}
		}
	}
	for _, handler := range block.Config.Handlers() {
		if slices.Contains(answeringPlugins, handler.Name()) {
			log.Warningf("%s: names at and below a zone cut get a referral, and do not reach %s; "+
				"serve those from a server block of their own", d.where, handler.Name())
		}
	}
	for _, other := range block.Blocks() {
		d.neighbours = append(d.neighbours, other.Backends())
	}
	d.routeParentSide(block)
	return nil
}

// refuseUnawareSigners keeps deleg from serving what validators would reject.
func (d *Deleg) refuseUnawareSigners(block *base.Block) error {
	for _, signer := range []struct {
		directive, why string
		skip           int
	}{
		{"dnssec", "its made-up NSEC records cannot show a DELEG cut", 0},
		{"sign", "it knows only NS cuts, and signs what a DELEG cut occludes", 1},
	} {
		for _, text := range block.ZonesOf(signer.directive, signer.skip) {
			signed, err := dnsname.Parse(text)
			for covered := range d.zones {
				if err == nil && (covered.Within(signed) || signed.Within(covered)) {
					return fmt.Errorf("deleg cannot run beside `%s` for %s: %s, so referrals would not validate. "+
						"Serve the zone with `livezone FILE { sign }`, or name only other zones here", signer.directive, signed, signer.why)
				}
			}
		}
	}
	return nil
}
