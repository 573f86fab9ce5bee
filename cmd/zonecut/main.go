// Command zonecut is the operator's tool for the zonecut plugins. Results go to
// standard output and errors to standard error. It exits with 0 on success and
// with 1 on failure, unless a subcommand documents another code.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
)

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdout, os.Stderr))
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "zonecut",
		Short:         "Inspect and operate DNS delegations",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(backupCommand(), restoreCommand())
	root.AddCommand(checkCommand())
	root.AddCommand(hsyncCommand(), fleetCommand())
	root.AddCommand(keygenCommand())
	root.AddCommand(queryCommand())
	root.AddCommand(resolveCommand())
	root.AddCommand(zoneCommand(), signerCommand(), keysCommand(), changesCommand(), auditCommand(), statusCommand(), scanCommand())
	root.AddCommand(discoverCommand(), diffCommand(), syncCommand(), notifyCommand(), doctorCommand(), parentCommand())
	addVersion(root)
	addCompletion(root)
	return root
}

// run executes one command line and returns the exit code.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := rootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	exit := &exitError{code: 1, err: err}
	if chosen, ok := errors.AsType[*exitError](err); ok {
		exit = chosen
	}
	if exit.err != nil {
		root.PrintErrln("zonecut:", err)
	}
	return exit.code
}

// exitError lets a command choose its exit code. With a nil err nothing is
// printed, for a command that has said it all.
type exitError struct {
	code int
	err  error
}

func (e *exitError) Error() string {
	if e.err == nil {
		return fmt.Sprint("exit status ", e.code)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }
