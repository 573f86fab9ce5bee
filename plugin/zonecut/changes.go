package zonecut

import (
	"errors"
	"maps"
	"time"

	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/webhook"
)

// withChanges adds the options that say what becomes of an accepted change.
func withChanges(block *host.Block, options host.Options) host.Options {
	changes := &block.Settings.Changes
	review := func(into *bool) host.Option {
		return host.Option{Parse: func([]string) error {
			if *into = true; changes.Hold && changes.DryRun {
				return errors.New("give either hold or dry_run")
			}
			return nil
		}}
	}
	maps.Copy(options, host.Options{
		"hold":     review(&changes.Hold),
		"dry_run":  review(&changes.DryRun),
		"max_held": bound(&changes.MaxHeld),
		"primary":  primaryOption(block, changes),
		"webhook":  webhookOption(block, changes),
	})
	return options
}

// checkChanges says what is missing once all options are read.
func checkChanges(changes host.Changes) error {
	switch {
	case changes.Primary != nil && changes.Webhook != nil:
		return errors.New("changes go either to a primary or to a webhook")
	case changes.Primary != nil && changes.Primary.Peer.Key == nil:
		return errors.New("primary: `tsig FILE` is needed in its block")
	case changes.Webhook != nil && changes.Webhook.Secret == nil:
		return errors.New("webhook: `secret FILE` is needed in its block")
	}
	return nil
}

func primaryOption(block *host.Block, changes *host.Changes) host.Option {
	primary := &parent.Primary{Poll: 5 * time.Second}
	return host.Option{
		Usage: "ADDRESS",
		Parse: func(args []string) (err error) {
			changes.Primary = primary
			primary.Peer.Addr, err = host.ParseServer(args[0])
			return err
		},
		Block: host.Options{
			"tsig":        block.TSIGOption(&primary.Peer.Key),
			"knows_deleg": host.Flag(&primary.KnowsDELEG),
			"poll":        host.Duration(&primary.Poll, 100*time.Millisecond),
		},
	}
}

func webhookOption(block *host.Block, changes *host.Changes) host.Option {
	hook := &host.Webhook{Endpoint: webhook.Endpoint{Timeout: 10 * time.Second}, Delivery: parent.DefaultDelivery()}
	return host.Option{
		Usage: "URL",
		Parse: func(args []string) (err error) {
			changes.Webhook = hook
			hook.URL, err = webhook.ParseURL(args[0])
			return err
		},
		Block: host.Options{
			"secret": {Usage: "FILE", Parse: func(args []string) (err error) {
				hook.Secret, err = webhook.ReadSecret(block.Path(args[0]))
				return err
			}},
			"ca": {Usage: "FILE", Parse: func(args []string) (err error) {
				hook.Roots, err = textfile.ReadRoots(block.Path(args[0]))
				return err
			}},
			"retry": between(&hook.MinRetry, &hook.MaxRetry, func(text string) (wait time.Duration, err error) {
				err = host.Duration(&wait, 10*time.Millisecond).Parse([]string{text})
				return wait, err
			}),
			"timeout":        host.Duration(&hook.Timeout, 100*time.Millisecond),
			"publish_within": host.Duration(&hook.PublishWithin, time.Second),
			"max_queued":     bound(&hook.MaxQueued),
			"knows_deleg":    host.Flag(&hook.KnowsDELEG),
		},
	}
}

func bound(into *parent.Bound) host.Option {
	const most, mostPerChild = 100_000, 100
	return host.Option{Usage: "TOTAL [PER_CHILD]", Parse: func(args []string) (err error) {
		if into.Total, err = host.ParseNumber(args[0], 1, most); err == nil && len(args) > 1 {
			into.PerChild, err = host.ParseNumber(args[1], 1, mostPerChild)
		}
		return err
	}}
}
