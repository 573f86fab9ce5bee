package zonecut

import (
	"errors"
	"maps"

	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/parent"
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
	})
	return options
}

func bound(into *parent.Bound) host.Option {
	const most, mostPerChild = 1_000_000, 100
	return host.Option{Usage: "TOTAL [PER_CHILD]", Parse: func(args []string) (err error) {
		if into.Total, err = host.ParseNumber(args[0], 1, most); err == nil && len(args) > 1 {
			into.PerChild, err = host.ParseNumber(args[1], 1, mostPerChild)
		}
		return err
	}}
}
