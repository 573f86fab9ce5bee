package ddnsrecv

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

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

func init() { plugin.Register(pluginName, setup) }

// service is one use of the directive: the receiver of one zone.
type service struct {
	*receiver.Receiver
	where   string
	listen  []netip.AddrPort
	limits  listener.Limits
	keys    childkey.Dir
	keyFile string
	reload  time.Duration
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := newHandler()
	handler.besideDynupdate = block.ZonesOf("dynupdate", 0)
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
	block.On(host.Activate, pluginName, func() error { handler.started.Store(true); return nil })
	// From CoreDNS 1.15 on, an UPDATE to the ordinary port can be told where to go.
	if config, ok := any(block.Config).(interface{ AllowOpcode(int) }); ok {
		config.AllowOpcode(dns.OpcodeUpdate)
	}
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller, block *host.Block) (*service, error) {
	s := &service{
		Receiver: &receiver.Receiver{Config: receiver.DefaultConfig(), Now: block.Settings.Now},
		where:    host.Where(c), limits: listener.DefaultLimits(), reload: 2 * time.Second,
	}
	var err error
	if s.Origin, err = host.Zone(c, c.RemainingArgs()); err != nil {
		return nil, err
	}
	s.Name, s.Keys = s.Origin, &s.keys
	options := host.ListenerOptions(&s.listen, &s.limits)
	options["keys"] = block.PathOption("DIR", &s.keys.Path)
	options["reload"] = host.Duration(&s.reload, 0)
	options["reply_key"] = block.PathOption("FILE", &s.keyFile)
	options["allow_deleg"] = host.Flag(&s.AllowDELEG)
	options["window"] = host.Duration(&s.Window, time.Second)
	options["skew"] = host.Duration(&s.Skew, 0)
	options["source_rate"] = host.Rate(&s.Rates.Source)
	options["child_rate"] = host.Rate(&s.Rates.Child)
	options["total_rate"] = host.Rate(&s.Rates.Total)
	options["bootstrap"] = host.Option{Usage: "METHOD...", Parse: func(methods []string) error {
		if len(methods) != 1 || methods[0] != manual {
			return fmt.Errorf("the only method is %s", manual)
		}
		return nil
	}}
	switch err := options.Parse(c); {
	case err != nil:
		return nil, err
	case len(s.listen) == 0:
		return nil, c.Err("`listen ADDRESS:PORT` is needed: a signed UPDATE can be verified only on a port of ddnsrecv's own")
	case s.Skew > receiver.MaxSkew || s.Window > maxWindow:
		return nil, c.Errf("skew can be %s at most, and window %s", receiver.MaxSkew, maxWindow)
	}
	return s, nil
}

const (
	manual = "manual"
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
	if s.keys.Path != "" {
		if err := s.keys.Load(); err != nil {
			return fmt.Errorf("keys: %w", err)
		}
		block.Go(s.followKeys)
	}
	block.Go(s.prune)
	return nil
}

func (s *service) link(block *host.Block) (err error) {
	if s.Parent, err = block.Parent(s.Origin, pluginName); err != nil {
		return err
	}
	if s.AllowDELEG && block.Config.Handler("deleg") == nil {
		return fmt.Errorf("allow_deleg needs `deleg` in the server block, and on every other server of %s", s.Origin)
	}
	for _, addr := range s.listen {
		if err := block.Listen(addr, s.limits, s); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) followKeys(ctx context.Context) {
	trustedKeys.WithLabelValues(s.Origin.String()).Set(float64(s.keys.Len()))
	watch.Every(ctx, s.reload, func() {
		changed, err := s.keys.Poll()
		if err != nil {
			log.Errorf("Zone %s: %v", s.Origin, err)
		}
		if changed {
			log.Infof("Zone %s: %d keys in %s", s.Origin, s.keys.Len(), s.keys.Path)
			trustedKeys.WithLabelValues(s.Origin.String()).Set(float64(s.keys.Len()))
		}
	})
}

func (s *service) prune(ctx context.Context) {
	watch.Every(ctx, time.Minute, func() {
		if err := s.Memory.Prune(s.Now()); err != nil {
			log.Errorf("Zone %s: cannot forget expired messages: %v", s.Origin, err)
		}
	})
}
