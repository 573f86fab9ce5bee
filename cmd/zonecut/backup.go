package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/atomicfile"
	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/etcdstore"
	"github.com/zonecut/zonecut/internal/store"
)

// standardStream stands for standard input or output, in the place of a file.
const standardStream = "-"

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Save the state of a running or a stopped server", Args: cobra.ExactArgs(1),
		Long: "Save the state of a running or a stopped server, private keys included.\nWith - for FILE it goes to standard output.",
	}
	flags := withAdminFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		var summary backup.Summary
		save := func(to io.Writer, progress *progress) (err error) {
			defer progress.stop()
			summary, err = copyVerified(io.MultiWriter(to, progress), func(to io.Writer) error { return takeBackup(ctx, flags, cancellable{ctx, to}) })
			return err
		}
		if args[0] == standardStream {
			if terminalWidth(cmd.OutOrStdout()) > 0 {
				return errors.New("a backup is not written to a terminal")
			}
			err := save(cmd.OutOrStdout(), startStreamProgress(cmd, "Taking a backup"))
			if err == nil && summary.Doubt != "" {
				cmd.PrintErrln(printable(doubted(summary)))
			}
			return err
		}
		if err := checkReplaceable(args[0]); err != nil {
			return err
		}
		fill := func(file *os.File) error { return save(file, startProgress(cmd, "Taking a backup")) }
		if err := atomicfile.Replace(args[0], fill); err != nil {
			return err
		}
		return report(cmd, flags.json, summary, describeBackup("Saved", summary)...)
	}
	return cmd
}

func describeBackup(lead string, summary backup.Summary) []string {
	lines := []string{fmt.Sprintf("%s the state of %s, %d rows.", lead, stamp(summary.Taken), summary.Rows)}
	if summary.Doubt != "" {
		lines = append(lines, doubted(summary))
	}
	return lines
}

func doubted(summary backup.Summary) string {
	return "It may lack the fleet's latest changes: " + summary.Doubt + "."
}

// untilSignal lets a command remove what it has half made. A second signal ends it at once.
func untilSignal(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

type cancellable struct {
	ctx context.Context
	to  io.Writer
}

func (c cancellable) Write(data []byte) (int, error) {
	if c.ctx.Err() != nil {
		return 0, context.Cause(c.ctx)
	}
	return c.to.Write(data)
}

func report[T any](cmd *cobra.Command, asJSON bool, result T, lines ...string) error {
	if asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	}
	out := newPage(cmd.OutOrStdout())
	for _, line := range lines {
		out.row(line)
	}
	return out.Flush()
}

// checkReplaceable keeps a slip of the hand from replacing a zone file, or the store itself.
func checkReplaceable(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().IsRegular() {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		if info.Size() == 0 || backup.Begins(file) {
			return nil
		}
	}
	return fmt.Errorf("%s exists and is no backup, so it is not replaced", path)
}

// copyVerified reads a backup back as it passes.
func copyVerified(to io.Writer, produce func(io.Writer) error) (backup.Summary, error) {
	from, pipe := io.Pipe()
	produced := make(chan error, 1)
	go func() {
		err := produce(io.MultiWriter(to, pipe))
		_ = pipe.Close() // never fails
		produced <- err
	}()
	summary, err := backup.Verify(from)
	_ = from.Close()
	if cause := <-produced; cause != nil && !errors.Is(cause, io.ErrClosedPipe) {
		err = cause
	}
	return summary, err
}

// takeBackup asks the server, or reads its state folder if none runs.
func takeBackup(ctx context.Context, flags *adminFlags, to io.Writer) error {
	client, err := flags.client()
	if err != nil {
		return err
	}
	stream, err := client.Open(ctx, admin.TakeBackup, nil, nil)
	if errors.Is(err, admin.ErrUnreachable) && flags.url == "" {
		return readStopped(flags.state, to)
	} else if err != nil {
		return flags.explain(err)
	}
	defer func() { _ = stream.Close() }()
	if _, err := io.Copy(to, stream); err != nil {
		return fmt.Errorf("the backup is incomplete: %w", err)
	}
	return nil
}

func readStopped(dir string, to io.Writer) error {
	source := backup.Source{Taken: time.Now()}
	write := func(r store.Reader) error { return backup.Write(to, r, source) }
	err := store.Read(dir, write)
	if copied, absent := os.Stat(filepath.Join(dir, etcdstore.CopyName)); absent == nil && errors.Is(err, fs.ErrNotExist) {
		source = backup.Source{Taken: copied.ModTime(), Doubt: "it is from a stopped replica"}
		err = etcdstore.ReadCopy(dir, write)
	}
	switch {
	case errors.Is(err, store.ErrInUse):
		return fmt.Errorf("a server has the store in %s open, but no admin socket there: give --url, or stop the server", dir)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("no server runs in %s, and it has no store: is --state the state folder?", dir)
	}
	return err
}
