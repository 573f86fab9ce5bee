package livezone

import (
	"fmt"
	"reflect"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/store"
)

const pluginName = "livezone"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

// directive is one use of livezone.
type directive struct {
	where  string
	origin dnsname.Name
	config live.Config

	transfers *transferSetup
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := &LiveZone{block: block, zones: map[dnsname.Name]*host.Live{}}
	front := gate{live: handler, secrets: block.Config.TsigSecret, required: map[dnsname.Name][]dnsname.Name{}}
	for c.Next() {
		d, err := parse(c, block, &keyring{block: block, secrets: front.secrets})
		if _, twice := handler.zones[d.origin]; err == nil && twice {
			err = c.Errf("the zone %s is given twice", d.origin)
		}
		if err == nil && block.CachedRegardless(d.origin) {
			err = c.Errf("before CoreDNS 1.15, `cache` would serve what has since changed in %s, and swallow NOTIFY: "+
				"name only other zones after `cache`", d.origin)
		}
		if err != nil {
			return plugin.Error(pluginName, err)
		}
		handler.zones[d.origin], front.required[d.origin] = nil, d.transfers.required
		block.On(host.Open, pluginName, func() (err error) {
			handler.zones[d.origin], err = d.open(block)
			return err
		})
	}
	block.On(host.Link, pluginName, func() error {
		handler.backends, handler.notices = block.Backends(), map[*live.Zone]*noticeTopic{}
		for _, each := range handler.zones {
			if each.Config.Secondary != nil {
				handler.notices[each.Zone] = relayNotices(block, each.Zone)
			}
		}
		return block.CheckTSIG()
	})
	block.On(host.Activate, pluginName, func() error { handler.started.Store(true); return nil })
	block.WatchTSIG()
	front.install(block)
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller, block *host.Block, keys *keyring) (d directive, err error) {
	d.where = host.Where(c)
	args := c.RemainingArgs()
	if len(args) < 1 || len(args) > 2 {
		return d, c.Err("usage: livezone FILE [ZONE]")
	}
	if d.origin, err = host.Zone(c, args[1:]); err != nil {
		return d, err
	}
	d.config = live.Config{File: block.Path(args[0]), Reload: 2 * time.Second, JournalBytes: 16 << 20}
	d.transfers = &transferSetup{}
	err = d.transfers.options(block, &d.config, host.Options{
		"reload": host.Duration(&d.config.Reload, 0),

		"sign":          signOption(block, &d.config.Derivation),
		"deleg_from_ns": host.Flag(&d.config.DELEGFromNS),
	}).Parse(c)
	if err != nil {
		return d, err
	}
	if err := d.transfers.finish(args[0], keys, &d.config); err != nil {
		return d, fmt.Errorf("%s: %w", d.where, err)
	}
	return d, nil
}

// zoneKey names a zone in the process: a store holds one zone of a name.
type zoneKey struct {
	store  store.Store
	origin dnsname.Name
}

// running is a zone that reloads hand on.
type running struct {
	*live.Zone
	observer  *observer
	inService bool
}

func (r *running) Close() error {
	defer r.observer.forget()
	return r.Zone.Close()
}

// claim is a zone as one Corefile has it, in one server block or several.
type claim struct {
	host.Live
	first directive
}

// open finds or opens the zone, and schedules the rest of its start-up.
func (d directive) open(block *host.Block) (*host.Live, error) {
	state, err := block.Store()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.where, err)
	}
	key := zoneKey{state, d.origin}
	shared, err := host.Share(block, key, func() (*running, error) {
		observer := newObserver(d.origin)
		opened, err := live.Open(d.origin, state, log, observer)
		if err != nil {
			observer.forget()
		}
		return &running{Zone: opened, observer: observer}, err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.where, err)
	}
	claimed := host.Once(block, key, func() *claim {
		made := &claim{Live: host.Live{Zone: shared.Zone, Config: d.config}, first: d}
		block.On(host.Load, pluginName, func() error { return made.load(block, shared) })
		return made
	})
	if !reflect.DeepEqual(claimed.first.config, d.config) {
		return nil, fmt.Errorf("%s: the zone %s is set up differently at %s; "+
			"two versions of a zone need a `zonecut { state DIR }` each", d.where, d.origin, claimed.first.where)
	}
	d.transfers.notify(block, key, shared)
	block.Admin(d.origin).Live = shared.Zone
	return &claimed.Live, nil
}

func (c *claim) load(block *host.Block, shared *running) error {
	apply, err := c.Zone.Prepare(c.Config)
	switch {
	case err != nil:
	case shared.inService:
		block.On(host.Activate, pluginName, apply)
	default: // no other configuration serves it, and this one is about to
		shared.inService, err = true, apply()
	}
	if err == nil {
		err = block.Hold(shared.Zone)
	}
	if block.Replica() != nil && c.Config.Secondary == nil {
		block.On(host.Activate, pluginName, func() error { c.awaitFirstVersion(block); return nil })
	}
	if err != nil {
		return fmt.Errorf("%s: %w", c.first.where, err)
	}
	return nil
}

// firstVersionWait is how long a replica's start waits for zones that are new to its fleet.
const firstVersionWait = 10 * time.Second

type startKey struct{}

// awaitFirstVersion spares a new fleet's first clients a SERVFAIL.
func (c *claim) awaitFirstVersion(block *host.Block) {
	began := host.Once(block, startKey{}, time.Now)
	for !c.Zone.Ready() && !block.Reloaded() && time.Since(began) < firstVersionWait {
		time.Sleep(20 * time.Millisecond)
	}
	if !c.Zone.Ready() {
		log.Warningf("Zone %s gets SERVFAIL until a leader that has it in its Corefile has loaded it", c.Zone.Origin())
	}
}
