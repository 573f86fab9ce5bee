package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/version"
)

// addVersion gives root a --version flag and a version command, which print the same.
func addVersion(root *cobra.Command) {
	root.Version = version.String()
	root.SetVersionTemplate("zonecut {{.Version}}\n")
	root.AddCommand(&cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "zonecut", root.Version)
			return err
		},
	})
}
