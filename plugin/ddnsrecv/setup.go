package ddnsrecv

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/bootstrap"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/receiver"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
)

const pluginName = "ddnsrecv"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

// service is one use of the directive: the receiver of one zone.
type service struct {
	*receiver.Receiver
	where   string
	listen  []netip.AddrPort
	limits  listener.Limits
	keyFile string
	reload  time.Duration
	tls     secureListen
	// unbound is set while keys of the folder may lack a tenure.
	unbound atomic.Bool
	// nested has the zones below this one that have receivers of their own.
	nested []dnsname.Name
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := newHandler()
	handler.Readiness, handler.besideDynupdate = block.Readiness(), block.ZonesOf("dynupdate", 0)
	for c.Next() {
		s, err := parse(c, block)
		if err == nil && handler.find(s.Origin) != nil {
			err = c.Errf("the zone %s is given twice", s.Origin)
		}
		if err != nil {
			return plugin.Error(pluginName, err)
		}
		handler.services = append(handler.services, s)
		block.At(s.where, host.Open, pluginName, func() error { return s.open(block) })
		block.At(s.where, host.Link, pluginName, func() error { return s.link(block) })
	}
	if !block.AllowUpdates() {
		log.Info("Before CoreDNS 1.15, an UPDATE to the ordinary port gets NOTIMP, and is not told of the port that `listen` names")
	}
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller, block *host.Block) (*service, error) {
	s := &service{
		Receiver: &receiver.Receiver{Config: receiver.DefaultConfig(), Now: block.Settings.Now, Turns: receiver.SharedTurns()},
		where:    host.Where(c), limits: listener.DefaultLimits(), reload: 2 * time.Second,
	}
	var err error
	if s.Origin, err = host.Zone(c, c.RemainingArgs()); err != nil {
		return nil, err
	}
	s.Name, s.Keys = s.Origin, &childkey.Registry{Origin: s.Origin, Now: s.Now}
	s.Desk = bootstrap.NewDesk(s.Keys)
	options := host.ListenerOptions(&s.listen, &s.limits)
	maps.Copy(options, s.keyOptions(block))
	maps.Copy(options, s.tls.options(block))
	options["reload"] = host.Duration(&s.reload, 0)
	options["reply_key"] = block.PathOption("FILE", &s.keyFile)
	options["allow_deleg"] = host.Flag(&s.AllowDELEG)
	options["window"] = host.Duration(&s.Window, time.Second)
	options["skew"] = host.Duration(&s.Skew, 0)
	options["source_rate"] = host.Rate(&s.Rates.Source)
	options["child_rate"] = host.Rate(&s.Rates.Child)
	options["total_rate"] = host.Rate(&s.Rates.Total)
	switch err := options.Parse(c); {
	case err != nil:
		return nil, err
	case len(s.listen) == 0:
		return nil, c.Err("`listen ADDRESS:PORT` is needed: a signed UPDATE can be verified only on a port of ddnsrecv's own")
	case s.Skew > receiver.MaxSkew || s.Window > maxWindow:
		return nil, c.Errf("skew can be %s at most, and window %s", receiver.MaxSkew, maxWindow)
	case (len(s.tls.addrs) == 0) != (s.tls.certFile == ""):
		return nil, c.Err("`tls_listen ADDRESS:PORT` and `tls CERT KEY` go together")
	}
	s.MaxWaiting = max(1, s.limits.MaxInFlight/waitingShare)
	return s, nil
}

const (
	// waitingShare keeps one child's waiting messages to a small part of those in flight.
	waitingShare = 16
	// maxWindow bounds how long messages are remembered.
	maxWindow = 24 * time.Hour
)

type memoryKey struct {
	store  store.Store
	origin dnsname.Name
}

func (s *service) open(block *host.Block) error {
	state, err := block.Store()
	if err != nil {
		return err
	}
	s.Memory, err = host.Share(block, memoryKey{state, s.Origin}, func() (*receiver.Memory, error) {
		return receiver.NewMemory(state, s.Origin), nil
	})
	if err != nil {
		return err
	}
	if s.keyFile == "" {
		s.Key, err = receiver.OwnKey(state, s.Origin)
	} else {
		_, _, s.Key, err = dnskey.ReadPair(s.keyFile)
	}
	if err != nil {
		return err
	}
	s.Keys.Store = state
	s.Relay = host.Relay(block, pluginName+" "+s.Origin.String(), s.Relayed)
	block.Lead(s.prune)
	block.Go(func(ctx context.Context) { watch.Every(ctx, time.Second, s.Memory.SaveFloors) })
	return s.openKeys(block)
}

func (s *service) link(block *host.Block) (err error) {
	if s.Parent, err = block.Parent(s.Origin, pluginName); err != nil {
		return err
	}
	if s.AllowDELEG && !s.Parent.Remote() && block.Config.Handler("deleg") == nil {
		return fmt.Errorf("allow_deleg needs `deleg` in the server block, and on every other server of %s", s.Origin)
	}
	block.Admin(s.Origin).Guarantor = s.Receiver
	s.linkKeys(block)
	for _, other := range block.Blocks() {
		for _, handler := range host.Find[*DDNSRecv](other) {
			for _, lower := range handler.services {
				if lower.Origin.Below(s.Origin) {
					s.nested = append(s.nested, lower.Origin)
				}
			}
		}
	}
	for _, addr := range s.listen {
		if err := block.Listen(addr, s.limits, s); err != nil {
			return err
		}
	}
	return s.tls.listen(block, s)
}

func (s *service) prune(ctx context.Context) {
	watch.Every(ctx, time.Minute, func() {
		if err := s.Memory.Prune(s.Now()); err != nil {
			log.Errorf("Zone %s: cannot forget expired messages: %v", s.Origin, err)
		}
	})
}
