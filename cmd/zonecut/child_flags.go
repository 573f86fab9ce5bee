package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
)

// The exit codes of the commands that act for a child. Failure is 1, as ever.
const (
	exitDiffers     = 2
	exitNeedsPerson = 3
)

// childFlags are parentsync's settings, for the commands that do without a server.
type childFlags struct {
	resolverFlags
	signedOnly, json bool

	file, server, ds string
	deleg            []string

	progress *progress
}

// begin shows progress until the command concludes, or calls what it returns.
func (f *childFlags) begin(cmd *cobra.Command) (stop func()) {
	f.progress = startProgress(cmd, askingServers)
	return f.progress.stop
}

const askingServers = "Asking name servers"

func childCommand(use, short, long string, f *childFlags) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Long: short + ".\n\n" + long, Args: cobra.ExactArgs(1)}
	f.ds = string(drift.DSAuto)
	f.addTo(cmd)
	cmd.Flags().BoolVar(&f.signedOnly, "signed-only", false, "ignore what the parent announces unless it validates")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	return cmd
}

// addZoneFlags is for a command that compares a zone with its parent.
func (f *childFlags) addZoneFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "file", "", "read the zone, with its signatures, from this `file`")
	flags.StringVar(&f.server, "server", "", "read the zone from the server at `ADDRESS[:PORT]`, such as its primary")
	flags.StringVar(&f.ds, "ds", f.ds, fmt.Sprintf("where the DS set comes from: one of %v", drift.DSSources))
	flags.StringArrayVar(&f.deleg, "deleg", nil, "manage DELEG: from_ns, none, or a record's `RDATA`; repeat it for more records")
	cmd.MarkFlagsMutuallyExclusive("file", "server")
}

// child returns a child that only looks, and has no zone yet.
func (f *childFlags) child(text string) (c *childside.Child, err error) {
	c = &childside.Child{Config: childside.DefaultConfig(), Now: time.Now, Turn: new(sync.Mutex)}
	c.Source.View = func() zone.View { return nil }
	c.DryRun, c.SignedOnly, c.DS = true, f.signedOnly, drift.DSSource(f.ds)
	if !slices.Contains(drift.DSSources, c.DS) {
		return nil, fmt.Errorf("--ds: %q is not one of %v", f.ds, drift.DSSources)
	}
	for _, setting := range f.deleg {
		c.DELEG = cmp.Or(c.DELEG, new(drift.DELEG))
		if err := c.DELEG.Add(setting); err != nil {
			return nil, fmt.Errorf("--deleg: %w", err)
		}
	}
	if c.Name, err = dnsname.Parse(text); err == nil {
		c.Resolver, err = f.resolver()
	}
	return c, err
}

// readZone gives a child its zone: from the file, the server, or else the delegation's own servers.
func (f *childFlags) readZone(cmd *cobra.Command, c *childside.Child) (err error) {
	var read *zone.Snapshot
	switch {
	case f.file != "":
		read, err = loadWhole(f.progress, f.file, c.Name)
		f.progress.step(askingServers)
	case f.server != "":
		servers, fault := resolver.ParseForwarders([]string{f.server})
		if fault != nil {
			return fmt.Errorf("--server: %w", fault)
		}
		read, err = childside.FetchFrom(cmd.Context(), c.Resolver.Dialer(), servers[0], c.Name)
	default:
		read, err = childside.Fetch(cmd.Context(), c.Resolver, c.Name)
	}
	if err != nil {
		return errors.New(printable(err.Error()))
	}
	c.Source.View = func() zone.View { return read }
	return nil
}

func loadWhole(p *progress, path string, origin dnsname.Name) (*zone.Snapshot, error) {
	loaded, err := loadZone(p, path, origin, 1)
	if err != nil {
		return nil, err
	}
	return loaded.Zone, loaded.Report.Err(zonecheck.Error)
}

// conclude prints a result as JSON or for people, and ends with an exit code.
func conclude[T any](cmd *cobra.Command, f *childFlags, result T, forPeople func(*page, T), code int) (err error) {
	if f.progress.stop(); f.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		err = encoder.Encode(result)
	} else {
		out := newPage(cmd.OutOrStdout())
		forPeople(out, result)
		err = out.Flush()
	}
	if err == nil && code != 0 {
		err = &exitError{code: code}
	}
	return err
}
