package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/store"
)

func diffCommand() *cobra.Command {
	f := new(childFlags)
	cmd := childCommand("diff CHILD", "Show how a parent's delegation differs from the child's zone",
		`The zone is read from --file, or --server, or else a server of the delegation.
Records that the parent should drop start with -, and those to add with +.

Exit codes: 0 no difference; 1 failure; 2 a difference; 3 a fault in the zone.`, f)
	f.addZoneFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		defer f.begin(cmd)()
		child, err := f.child(args[0])
		if err == nil {
			err = f.readZone(cmd, child)
		}
		if err != nil {
			return err
		}
		difference, err := child.Compare(cmd.Context())
		if err != nil {
			return errors.New(printable(err.Error()))
		}
		code := 0
		if difference.Fault != "" {
			code = exitNeedsPerson
		} else if len(difference.Changes) > 0 || difference.Lag != "" {
			code = exitDiffers
		}
		return conclude(cmd, f, difference, showDifference, code)
	}
	return cmd
}

func showDifference(out *page, d childside.Difference) {
	for _, change := range d.Changes {
		out.row(change)
	}
	if d.Lag != "" {
		out.linef("; the parent's servers %s do not agree", d.Lag)
	}
	for _, line := range append(d.Notes, d.Fault) {
		if line != "" {
			out.row("; " + line)
		}
	}
}

// syncFlags are what `sync` has beyond `diff`.
type syncFlags struct {
	childFlags
	state, key            string
	ttl                   uint32
	via, receiverKeys     []string
	dryRun                bool
	push, accept, rollKey bool
	wait                  time.Duration
}

func syncCommand() *cobra.Command {
	f := new(syncFlags)
	cmd := childCommand("sync CHILD", "Bring a parent's delegation into line with the child's zone",
		`It does what the parentsync plugin does, but cannot write the zone: it prints
any record that has to be added. What was confirmed, and the key, are kept in
--state, so give each run the same folder.

Exit codes: 0 in sync; 1 failure; 2 not yet, so run it again; 3 a person is needed.`, &f.childFlags)
	f.addZoneFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.state, "state", "zonecut-sync", "the `folder` for the state, which no server may be using")
	flags.StringVar(&f.key, "key", "", "BIND's `file`s of the SIG(0) key (default: make one, and keep it in the state)")
	flags.StringSliceVar(&f.receiverKeys, "receiver-key", nil, "a .key `file` that must sign the parent's replies (default: its published KEY)")
	flags.StringSliceVar(&f.via, "via", []string{"update", "notify", "scanner"}, "the `ways` that may be used, the best first")
	flags.Uint32Var(&f.ttl, "ttl", 0, "the TTL, in `seconds`, of RRsets that are new to the parent (default: that of its NS)")
	flags.BoolVarP(&f.dryRun, "dry-run", "n", false, "say what would be sent; send only queries, and write nothing")
	flags.BoolVar(&f.push, "push", false, "overrule an alarm, and have the parent changed to what the zone has")
	flags.BoolVar(&f.accept, "accept", false, "end an alarm, and leave the parent as it is")
	flags.BoolVar(&f.rollKey, "roll-key", false, "replace the SIG(0) key")
	flags.DurationVar(&f.wait, "wait", 30*time.Second, "how long to wait for the parent's servers to serve the change")
	cmd.MarkFlagsMutuallyExclusive("push", "accept", "roll-key")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "roll-key")
	// What the delegation's servers say of themselves is nothing to put a signature under.
	cmd.MarkFlagsOneRequired("file", "server")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		defer f.begin(cmd)()
		child, err := f.configure(args[0])
		if err == nil {
			err = f.readZone(cmd, child)
		}
		if err != nil {
			return err
		}
		if _, missing := os.Stat(filepath.Join(f.state, store.FileName)); !f.dryRun || missing == nil {
			if child.Store, err = store.Open(f.state); err != nil {
				return err
			}
			defer func() { err = cmp.Or(child.Store.Close(), err) }()
		}
		status, err := f.sync(cmd, child)
		if err != nil {
			return err
		}
		return conclude(cmd, &f.childFlags, status, showSync, exitCodes[status.Phase])
	}
	return cmd
}

var exitCodes = map[childside.Phase]int{
	childside.Unknown: 1, childside.Failing: 1,
	childside.Told: exitDiffers, childside.Waiting: exitDiffers, childside.Differs: exitDiffers,
	childside.Blocked: exitNeedsPerson, childside.Moved: exitNeedsPerson,
}

func (f *syncFlags) configure(name string) (*childside.Child, error) {
	child, err := f.child(name)
	if err != nil {
		return nil, err
	}
	child.DryRun, child.TTL = f.dryRun, f.ttl
	if child.Ways, err = childside.ParseWays(f.via); err != nil {
		return nil, fmt.Errorf("--via: %w", err)
	}
	for _, path := range f.receiverKeys {
		_, key, err := childkey.ReadKEY(path)
		if err != nil {
			return nil, fmt.Errorf("--receiver-key: %w", err)
		}
		child.ReceiverKeys = append(child.ReceiverKeys, key)
	}
	if f.key == "" {
		return child, nil
	}
	owner, key, err := childside.ReadKey(f.key)
	if child.Key = key; err == nil && owner != child.Name {
		err = fmt.Errorf("it is a key of %s, and must have the zone's name", owner)
	}
	if err != nil {
		return nil, fmt.Errorf("--key: %w", err)
	}
	return child, nil
}

// sync runs passes for as long as waiting may help.
func (f *syncFlags) sync(cmd *cobra.Command, child *childside.Child) (childside.Status, error) {
	order := childside.Check
	for flag, given := range map[childside.Order]bool{childside.Push: f.push, childside.Accept: f.accept, childside.RollKey: f.rollKey} {
		if given {
			order = flag
		}
	}
	var done []string
	for deadline := time.Now().Add(f.wait); ; order = childside.NoOrder {
		status, err := child.Pass(cmd.Context(), order)
		done = append(done, status.Done...)
		status.Done = done
		underWay := slices.Contains([]childside.Phase{childside.Told, childside.Waiting, childside.Failing}, status.Phase) && status.Way != childside.ByScanner
		if err != nil || f.dryRun || !underWay || status.Next.After(deadline) {
			return status, err
		}
		f.progress.step(fmt.Sprintf("Waiting up to %s (%s: %s)", f.wait, status.Phase, status.Reason))
		select {
		case <-time.After(time.Until(status.Next)):
		case <-cmd.Context().Done():
		}
	}
}

func doctorCommand() *cobra.Command {
	f := new(childFlags)
	cmd := childCommand("doctor CHILD", "Say what is wrong between a child and its parent, and how to mend it",
		`It asks every server of both, and sends only queries.

Exit codes: 0 nothing is wrong; 1 failure; 2 a warning; 3 an error.`, f)
	f.addZoneFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		defer f.begin(cmd)()
		child, err := f.child(args[0])
		if err != nil {
			return err
		}
		// That no server has the zone is a finding.
		if err := f.readZone(cmd, child); err != nil && f.file+f.server != "" {
			return err
		}
		findings, err := child.Examine(cmd.Context())
		if err != nil {
			return errors.New(printable(err.Error()))
		}
		code := 0
		for _, finding := range findings {
			code = max(code, map[childside.Severity]int{childside.Warning: exitDiffers, childside.Fault: exitNeedsPerson}[finding.Severity])
		}
		return conclude(cmd, f, findings, func(out *page, findings []childside.Finding) {
			for _, finding := range findings {
				if out.linef("%s: %s", finding.Severity, finding.Problem); finding.Remedy != "" {
					out.row("    " + finding.Remedy)
				}
			}
			if code == 0 {
				out.linef("%s and its parent agree, and its servers answer.", child.Name)
			}
		}, code)
	}
	return cmd
}
