package ddnsrecv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/bootstrap"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/receiver"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/watch"
)

// allMethods go from the strongest automatic one down, as they are announced.
var allMethods = []childkey.Method{childkey.AtApex, childkey.AtNS, childkey.Unsigned, childkey.Manual}

const maxVantages = 16

func (s *service) keyOptions(block *host.Block) host.Options {
	return host.Options{
		"keys":           block.PathOption("DIR", &s.Keys.Folder.Path),
		"bootstrap":      {Usage: "METHOD...", Parse: s.parseMethods},
		"unsigned_wait":  host.Duration(&s.Desk.UnsignedWait, time.Second),
		"unsigned_looks": host.Number(&s.Desk.UnsignedLooks, 2, 1000),
		"vantage": {Usage: "ADDRESS[:PORT]...", Repeats: true, Parse: func(args []string) error {
			more, err := resolver.ParseForwarders(args)
			if s.Desk.Vantages = append(s.Desk.Vantages, more...); len(s.Desk.Vantages) > maxVantages {
				return fmt.Errorf("there can be %d at most", maxVantages)
			}
			return err
		}},
		"rollover": {Usage: "on|off", Parse: func(args []string) error {
			var choice string
			s.Rollover = args[0] == "on"
			return host.Choice(&choice, "on", "off").Parse(args)
		}},
		"registrar": {Usage: "KEYFILE CHILD...", Repeats: true, Parse: func(args []string) error {
			registrar := &childkey.Registrar{KeyFile: block.Path(args[0])}
			for _, arg := range args[1:] {
				child, err := childkey.ParseChild(arg, s.Origin)
				if err != nil {
					return err
				}
				registrar.Inline = append(registrar.Inline, child)
			}
			s.Keys.Registrars = append(s.Keys.Registrars, registrar)
			return nil
		}},
		"registrar_file": {Usage: "KEYFILE FILE", Repeats: true, Parse: func(args []string) error {
			s.Keys.Registrars = append(s.Keys.Registrars, &childkey.Registrar{Origin: s.Origin, KeyFile: block.Path(args[0]), ListFile: block.Path(args[1])})
			return nil
		}},
	}
}

func (s *service) parseMethods(args []string) error {
	for _, arg := range args {
		if !slices.Contains(allMethods, childkey.Method(arg)) {
			return fmt.Errorf("%q is not one of at-apex, at-ns, unsigned, manual", arg)
		}
	}
	s.Desk.Methods = slices.DeleteFunc(slices.Clone(allMethods), func(method childkey.Method) bool { return !slices.Contains(args, string(method)) })
	return nil
}

func (s *service) methods() []string {
	names := make([]string, len(s.Desk.Methods))
	for i, method := range s.Desk.Methods {
		names[i] = string(method)
	}
	return names
}

func (s *service) openKeys(block *host.Block) error {
	live := block.Settings.Checks == host.ChecksLive
	switch {
	case s.Desk.Methods == nil && live:
		s.Desk.Methods = []childkey.Method{childkey.AtApex, childkey.AtNS, childkey.Manual}
	case s.Desk.Methods == nil:
		s.Desk.Methods = []childkey.Method{childkey.Manual}
	case s.Desk.Automatic() && !live:
		return fmt.Errorf("bootstrap %s has to ask the child's servers, which `checks local` forbids; use `bootstrap manual` or `checks live`", s.Desk.Methods[0])
	}
	if len(s.Desk.Vantages) > 0 && !slices.Contains(s.Desk.Methods, childkey.Unsigned) {
		return errors.New("vantage is for `bootstrap unsigned`, which is not enabled")
	}
	if s.Keys.Folder.Path != "" {
		if err := s.Keys.Folder.Load(); err != nil {
			return fmt.Errorf("keys: %w", err)
		}
	}
	for _, registrar := range s.Keys.Registrars {
		if err := registrar.Load(); err != nil {
			return fmt.Errorf("registrar: %w", err)
		}
	}
	return nil
}

func (s *service) linkKeys(block *host.Block) {
	s.Keys.Tenure = func(ctx context.Context, child dnsname.Name) (uint64, error) {
		tenure, err := s.Parent.Tenure(ctx, child)
		return uint64(tenure), err
	}
	zone, prober, quiet := s.Origin.String(), block.Prober(), host.NewQuietLog(log, time.Now)
	s.Desk.Present = s.Parent.Present
	s.Desk.Look = func(ctx context.Context, d delegation.Delegation) bootstrap.Evidence {
		lookCount.WithLabelValues(zone).Inc()
		return s.Desk.Gather(ctx, prober, d)
	}
	s.Desk.Failed = func(err error) { quiet.Warningf("Zone %s: cannot go on with a key bootstrap: %v", zone, err) }
	s.Desk.Decided = func(key childkey.Info) {
		bootstrapCount.WithLabelValues(zone, string(key.State), string(key.Method)).Inc()
		say := quiet.Warningf
		if key.State == childkey.Trusted {
			say = log.Infof
		}
		say("Key %d of %s is %s: %s", key.Tag, key.Child, key.State, key.Reason)
	}
	block.Admin(s.Origin).Keys = s.Keys
	block.Lead(s.Desk.Run)
	block.Go(s.followKeys)
	block.Lead(s.rebindFolder)
	block.Lead(s.countAwaiting)
	block.Go(func(context.Context) { updateCount.WithLabelValues(zone, string(receiver.Failed)).Add(0) }) // or no alert sees the first
}

// countAwaiting keeps the gauge that tells of keys which wait for a person.
func (s *service) countAwaiting(ctx context.Context) {
	defer awaitingChildren.DeleteLabelValues(s.Origin.String())
	watch.Every(ctx, time.Second, func() {
		if _, total, err := s.Keys.Awaiting(0); err == nil { // the store counts its failures
			awaitingChildren.WithLabelValues(s.Origin.String()).Set(float64(total))
		}
	})
}

// bindRetry is how soon the folder's keys are bound again while the zone cannot be read.
const bindRetry = time.Second

func (s *service) followKeys(ctx context.Context) {
	s.bindFolder(ctx)
	watch.Every(ctx, s.reload, func() {
		for _, registrar := range s.Keys.Registrars {
			if changed, err := registrar.Poll(); err != nil {
				log.Errorf("Zone %s: registrar: %v", s.Origin, err)
			} else if changed {
				log.Infof("Zone %s: read the files of the registrar with the key %s", s.Origin, registrar.KeyFile)
			}
		}
		if s.Keys.Folder.Path == "" {
			return
		}
		changed, err := s.Keys.Folder.Poll()
		if err != nil {
			log.Errorf("Zone %s: %v", s.Origin, err)
		}
		if changed {
			s.bindFolder(ctx)
			log.Infof("Zone %s: %d keys in %s", s.Origin, s.Keys.Folder.Len(), s.Keys.Folder.Path)
		}
	})
}

func (s *service) bindFolder(ctx context.Context) {
	trustedKeys.WithLabelValues(s.Origin.String()).Set(float64(s.Keys.Folder.Len()))
	if s.Keys.Bind(ctx) != nil {
		s.unbound.Store(true)
	}
}

// rebindFolder makes up for a bindFolder that failed.
func (s *service) rebindFolder(ctx context.Context) {
	watch.Every(ctx, bindRetry, func() {
		if s.unbound.Swap(false) && s.Keys.Bind(ctx) != nil {
			s.unbound.Store(true)
		}
	})
}
