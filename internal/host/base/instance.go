// Package base is the part of package host that needs no module but CoreDNS's own:
// server blocks, start-up in stages, and the backends. It is all that deleg uses,
// so that a build with only deleg gains no dependency.
package base

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"
	clog "github.com/coredns/coredns/plugin/pkg/log"
)

var log = clog.NewWithPlugin("zonecut")

// Stage is a step of start-up. Each runs for all plugins of all server blocks
// before the next, and all of them after the stock plugins have started.
type Stage int

const (
	// Open acquires stores, zones and sockets.
	Open Stage = iota
	// Link is for plugins to find each other and say what they need.
	Link
	// Load reads files, and refuses what cannot work.
	Load
	// Activate puts the configuration into effect. On a reload it waits until
	// the reload can no longer fail, so its errors can only be logged.
	Activate
)

// instance is one loaded Corefile.
type instance struct {
	caddy  *caddy.Instance
	blocks []*Block
	steps  [Activate + 1][]func() error
	// once holds what Once made.
	once map[any]any

	scheduled, firstStart bool
	settle                sync.Once // by activation or by failure

	life     context.Context
	end      context.CancelFunc
	workers  sync.WaitGroup
	releases []func() error
	closing  sync.Once
}

type instanceKey struct{}

func instanceOf(c *caddy.Controller) *instance {
	if known, ok := c.Get(instanceKey{}).(*instance); ok {
		return known
	}
	i := &instance{once: map[any]any{}}
	i.life, i.end = context.WithCancel(context.Background())
	c.Set(instanceKey{}, i)
	for _, candidate := range caddy.Instances() {
		candidate.StorageMu.RLock()
		if candidate.Storage[instanceKey{}] == any(i) {
			i.caddy = candidate
		}
		candidate.StorageMu.RUnlock()
	}
	c.OnFirstStartup(func() error { i.firstStart = true; return nil })
	c.OnShutdown(func() error { i.close(); return nil })
	return i
}

// schedule is called while the plugin chains are built. All directives have
// been parsed by then, so what it adds to start-up comes last.
func (i *instance) schedule(c *caddy.Controller) {
	if !i.scheduled {
		i.scheduled = true
		c.OnStartup(i.start)
	}
}

func (i *instance) start() error {
	last := Load
	if i.firstStart {
		last = Activate
	}
	for stage := Open; stage <= last; stage++ {
		for n := 0; n < len(i.steps[stage]); n++ { //nolint:intrange // a step may add another
			if err := i.steps[stage][n](); err != nil {
				i.close()
				return err
			}
		}
		i.steps[stage] = nil
	}
	if !i.firstStart {
		i.awaitOutcome()
	}
	return nil
}

// awaitOutcome learns how a reload ends. Caddy tells only the instance that is
// being replaced, which may have none of these plugins, so it listens there.
func (i *instance) awaitOutcome() {
	succeeded := func() error { i.settle.Do(i.activate); return nil }
	failed := func() error { i.settle.Do(i.close); return nil }
	for _, old := range caddy.Instances() {
		if old != i.caddy {
			old.OnShutdown = slices.Insert(old.OnShutdown, 0, succeeded)
			old.OnRestartFailed = append(old.OnRestartFailed, failed)
		}
	}
}

func (i *instance) activate() {
	for _, step := range i.steps[Activate] {
		if err := step(); err != nil {
			log.Errorf("The reload did not take full effect: %v", err)
		}
	}
	i.steps[Activate] = nil
}

func (i *instance) close() {
	i.closing.Do(func() {
		i.end()
		i.workers.Wait()
		var err error
		for _, release := range slices.Backward(i.releases) {
			err = errors.Join(err, release())
		}
		if err != nil {
			log.Errorf("While shutting down: %v", err)
		}
		i.steps, i.releases, i.once = [Activate + 1][]func() error{}, nil, nil
	})
}

// On adds a step to start-up, whose error is given the plugin's name.
func (b *Block) On(stage Stage, pluginName string, step func() error) {
	b.instance.steps[stage] = append(b.instance.steps[stage], func() error {
		if err := step(); err != nil {
			return plugin.Error(pluginName, err)
		}
		return nil
	})
}

// At is On for a step whose error is about a place in the Corefile.
func (b *Block) At(where string, stage Stage, pluginName string, step func() error) {
	b.On(stage, pluginName, func() error {
		if err := step(); err != nil {
			return fmt.Errorf("%s: %w", where, err)
		}
		return nil
	})
}

// Go runs work from activation until this configuration is replaced or the
// server stops, which waits for it to return.
func (b *Block) Go(work func(context.Context)) {
	i := b.instance
	b.On(Activate, "zonecut", func() error {
		i.workers.Go(func() { work(i.life) })
		return nil
	})
}

// Once returns the value that this Corefile has for key, and makes it if this
// is the first call. Each use has a key type of its own.
func Once[K comparable, V any](b *Block, key K, create func() V) V {
	value, found := b.instance.once[key].(V)
	if !found {
		value = create()
		b.instance.once[key] = value
	}
	return value
}
