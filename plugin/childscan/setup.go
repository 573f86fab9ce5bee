package childscan

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/scanner"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
)

const pluginName = "childscan"

var log = clog.NewWithPlugin(pluginName)

func init() { host.Register(pluginName, setup) }

// service is one use of the directive: the scanner of one zone.
type service struct {
	where string
	// name is the one that dsync announces, or else the origin. Zone is the origin as text.
	origin, name dnsname.Name
	zone         string
	config       scanner.Config
	listen       []netip.AddrPort
	limits       listener.Limits

	scanner *scanner.Scanner
	// neighbours are the services of the Corefile that share a port with this one.
	neighbours map[dnsname.Name]*service
	// strangers logs what anyone can cause, and children what a child can.
	strangers, children *host.QuietLog
}

func setup(c *caddy.Controller) error {
	block := host.BlockOf(c)
	handler := &ChildScan{Readiness: block.Readiness(), services: map[dnsname.Name]*service{}}
	for c.Next() {
		s, err := parse(c)
		if err == nil && handler.services[s.origin] != nil {
			err = c.Errf("the zone %s is given twice", s.origin)
		}
		if err != nil {
			return plugin.Error(pluginName, err)
		}
		handler.services[s.origin] = s
		block.At(s.where, host.Link, pluginName, func() error { return s.link(block) })
	}
	block.Add(handler, func(next plugin.Handler) { handler.Next = next })
	return nil
}

func parse(c *caddy.Controller) (*service, error) {
	s := &service{
		where: host.Where(c), config: scanner.DefaultConfig(), limits: listener.DefaultLimits(),
		strangers: host.NewQuietLog(log, time.Now), children: host.NewQuietLog(log, time.Now),
	}
	var err error
	if s.origin, err = host.Zone(c, c.RemainingArgs()); err != nil {
		return nil, err
	}
	s.name, s.zone = s.origin, s.origin.String()
	if err := s.options().Parse(c); err != nil {
		return nil, err
	}
	if s.config.Interval == 0 && len(s.listen) == 0 {
		return nil, c.Err("with `interval never` and no `listen`, no child would ever be looked at")
	}
	if !slices.Contains(s.config.Kinds, scanner.CDS) {
		s.config.Bootstrap = nil
	}
	return s, nil
}

func (s *service) options() host.Options {
	config := &s.config
	options := host.ListenerOptions(&s.listen, &s.limits)
	options["types"] = host.Option{Usage: "CDS|CSYNC...", Parse: func(args []string) (err error) {
		config.Kinds, err = words(strings.Fields(strings.ToUpper(strings.Join(args, " "))), scanner.CDS, scanner.CSYNC)
		return err
	}}
	options["interval"] = host.Option{Usage: "DURATION|never", Parse: func(args []string) error {
		if config.Interval = 0; args[0] == "never" {
			return nil
		}
		return host.Duration(&config.Interval, time.Second).Parse(args)
	}}
	options["notified_interval"] = host.Duration(&config.NotifiedInterval, time.Second)
	options["retry"] = host.Option{Usage: "DURATION...", Parse: func(args []string) (err error) {
		config.Retries = make([]time.Duration, len(args))
		for i := 0; err == nil && i < len(args); i++ {
			err = host.Duration(&config.Retries[i], 100*time.Millisecond).Parse(args[i:])
		}
		return err
	}}
	options["bootstrap"] = host.Option{Usage: "METHOD...|none", Parse: func(args []string) (err error) {
		if config.Bootstrap = nil; len(args) > 1 || args[0] != "none" {
			named := strings.NewReplacer(",", " ", "rfc8078", string(scanner.AtApex), "rfc9615", string(scanner.AtNS)).Replace(strings.Join(args, " "))
			config.Bootstrap, err = words(strings.Fields(named), scanner.AtApex, scanner.AtNS, scanner.Manual)
		}
		return err
	}}
	options["bootstrap_wait"] = host.Duration(&config.Watch, time.Second)
	options["bootstrap_pause"] = host.Duration(&config.Pause, 0)
	options["digest"] = host.Option{Usage: "sha256|sha384", Parse: func(args []string) error {
		if config.DS.Digest = map[string]uint8{"sha256": dns.SHA256, "sha384": dns.SHA384}[args[0]]; config.DS.Digest == 0 {
			return fmt.Errorf("%q is not one of sha256, sha384", args[0])
		}
		return nil
	}}
	options["ds_ttl"] = host.Option{Usage: "DURATION", Parse: func(args []string) (err error) {
		if config.DS.TTL, err = host.ParseTTL(args[0]); err == nil && config.DS.TTL == 0 {
			err = errors.New("it must be a second or more")
		}
		return err
	}}
	options["no_delete"] = host.Option{Parse: func([]string) error { config.DS.Delete = false; return nil }}
	options["hold_csync"] = host.Flag(&config.HoldCSYNC)
	options["concurrency"] = host.Number(&config.Concurrency, 1, 4096)
	options["queue"] = host.Number(&config.Queue, 1, 1<<20)
	options["timeout"] = host.Duration(&config.Timeout, 10*time.Millisecond)
	options["server_rate"] = host.Rate(&config.ServerRate)
	options["source_rate"] = host.Rate(&config.SourceRate)
	options["child_rate"] = host.Rate(&config.ChildRate)
	return options
}

// words returns those of known that are given, in known's order.
func words[T ~string](given []string, known ...T) ([]T, error) {
	if len(given) == 0 {
		return nil, errors.New("the list is empty")
	}
	for _, word := range given {
		if err := host.Choice(new(T), known...).Parse([]string{word}); err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(known, func(word T) bool { return !slices.Contains(given, string(word)) }), nil
}

type (
	ledgerKey struct {
		store  store.Store
		origin dnsname.Name
	}
	// servicesKey names the list of the Corefile's services.
	servicesKey struct{}
)

func (s *service) link(block *host.Block) error {
	if block.Settings.Checks != host.ChecksLive {
		return errors.New("a scanner has to contact the children, and `checks local` forbids that; remove it, or childscan")
	}
	policy, ds := block.Settings.Policy, &s.config.DS
	if ds.TTL != 0 && (ds.TTL < policy.MinTTL || ds.TTL > policy.MaxTTL) {
		return fmt.Errorf("ds_ttl is %d, and the zonecut directive allows %d to %d", ds.TTL, policy.MinTTL, policy.MaxTTL)
	}
	ds.FirstTTL = min(max(ds.FirstTTL, policy.MinTTL), policy.MaxTTL)
	parent, err := block.Parent(s.origin, pluginName)
	if err != nil {
		return err
	}
	key := ledgerKey{parent.Store(), s.origin}
	if first := host.Once(block, key, func() *service { return s }); first != s {
		return fmt.Errorf("%s is scanned already, by the childscan at %s", s.origin, first.where)
	}
	ledger, err := host.Share(block, key, func() (*scanner.Ledger, error) { return scanner.NewLedger(key.store, s.origin), nil })
	if err == nil {
		err = block.Hold(ledger)
	}
	if err != nil {
		return err
	}
	s.scanner = scanner.New(s.config, parent, block.Prober(), ledger, s, block.Settings.Now)
	s.scanner.Relay = host.Relay(block, pluginName+" "+s.zone, s.scanner.Take)
	block.Admin(s.origin).Scanner = s.scanner
	s.meet(host.Once(block, servicesKey{}, func() *[]*service { return new([]*service) }))
	for _, addr := range s.listen {
		if err := block.Listen(addr, s.limits, s); err != nil {
			return err
		}
	}
	block.Lead(s.scanner.Run)
	block.Go(func(ctx context.Context) {
		watch.Every(ctx, time.Second, func() { waitingCount.WithLabelValues(s.zone).Set(float64(s.scanner.Waiting())) })
	})
	return nil
}

func (s *service) meet(all *[]*service) {
	s.neighbours = map[dnsname.Name]*service{s.origin: s}
	for _, other := range *all {
		if other.origin != s.origin && slices.ContainsFunc(other.listen, func(addr netip.AddrPort) bool { return slices.Contains(s.listen, addr) }) {
			s.neighbours[other.origin], other.neighbours[s.origin] = other, s
		}
	}
	*all = append(*all, s)
}
