package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/etcdstore"
	"github.com/zonecut/zonecut/internal/store"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore FILE", Short: "Fill an empty store from a backup", Args: cobra.ExactArgs(1),
		Long: "Fill an empty store from a backup, wholly or not at all. With - for FILE it comes from standard input.\n" +
			"Stop the server that the backup is from first.",
	}
	flags := cmd.Flags()
	state := flags.String("state", defaultState(), "the state folder to fill; also $ZONECUT_STATE")
	move := flags.Bool("move", false, "no server has changed the state since the backup: keep the serials, and take UPDATEs at once")
	check := flags.Bool("check", false, "only read the backup, and say whether it is whole")
	asJSON := flags.Bool("json", false, "print JSON")
	etcd := withEtcdFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("state", "etcd")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fleet, err := etcd.config()
		if err != nil {
			return err
		}
		progress := startProgress(cmd, "Reading "+args[0])
		defer progress.stop()
		ctx, stop := untilSignal(cmd)
		defer stop()
		from := cmd.InOrStdin()
		if args[0] != standardStream {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer func() { _ = file.Close() }()
			if info, err := file.Stat(); err == nil {
				progress.expect(info.Size())
			}
			from = file
		}
		from = io.TeeReader(from, cancellable{ctx, progress})
		if *check {
			summary, err := backup.Verify(from)
			if progress.stop(); err != nil {
				return errors.New(printable(fmt.Sprintf("%s: %v", args[0], cmp.Or(context.Cause(ctx), err))))
			}
			return report(cmd, *asJSON, summary, describeBackup("It is whole:", summary)...)
		}
		var restored backup.Restored
		fill := func(put store.Put) (err error) {
			if *move {
				restored, err = backup.Move(from, put)
			} else {
				restored, err = backup.Restore(from, put, time.Now())
			}
			return err
		}
		if len(fleet.Endpoints) > 0 {
			err = etcdstore.Import(ctx, fleet, fill)
		} else {
			err = store.Import(*state, fill)
		}
		if errors.Is(err, backup.ErrNotWhole) && ctx.Err() != nil { // which is no fault of the file
			err = context.Cause(ctx)
		}
		if progress.stop(); err != nil {
			return errors.New(printable(fmt.Sprintf("cannot restore %s: %v", args[0], err)))
		}
		return report(cmd, *asJSON, restored, describeRestore(restored)...)
	}
	return cmd
}

func describeRestore(restored backup.Restored) []string {
	lines := describeBackup("Restored", restored.Summary)
	if restored.Skipped == 0 {
		return lines
	}
	return append(lines,
		fmt.Sprintf("Each zone will skip %d serials, so that secondaries follow, and UPDATEs signed before now are refused.", restored.Skipped),
		"What happened after the backup is undone: revoke again any child key that was revoked since, and compare",
		"`zonecut signer status` with the parent's DS before the zones are served.")
}
