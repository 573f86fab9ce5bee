package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
)

func zoneCommand() *cobra.Command {
	zone := group("zone", "List and export a server's live zones")
	flags := withAdminFlags(zone)
	export := &cobra.Command{Use: "export [ZONE]", Short: "Print a zone as it is served, as a zone file", Args: cobra.MaximumNArgs(1)}
	written := export.Flags().Bool("written", false, "leave out what the server derived: signatures, its own keys, DELEG from NS")
	generic := export.Flags().Bool("generic", false, "write DELEG, DELEGPARAM, DSYNC, HSYNC and HSYNCPARAM by number, for other servers")
	export.RunE = func(cmd *cobra.Command, args []string) error {
		if flags.json {
			return errors.New("a zone is exported as a zone file, not as JSON")
		}
		client, err := flags.client()
		if err != nil {
			return err
		}
		query := call{query: []string{"zone", optional(args, 0), "written", fmt.Sprint(*written), "generic", fmt.Sprint(*generic)}}
		progress := startStreamProgress(cmd, "Exporting the zone")
		defer progress.stop()
		stream, err := client.Open(cmd.Context(), admin.ExportZone, query.values(), nil)
		if err != nil {
			return flags.explain(err)
		}
		defer func() { _ = stream.Close() }()
		if _, err := io.Copy(io.MultiWriter(cmd.OutOrStdout(), progress), stream); err != nil {
			return fmt.Errorf("the export is incomplete: %w", err)
		}
		return nil
	}
	zone.AddCommand(export, &cobra.Command{
		Use: "list", Short: "List the live zones", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return ask(cmd, flags, call{route: admin.ListZones}, func(out *page, zones []admin.ZoneInfo) {
				out.row("ZONE", "READY", "SERIAL", "NAMES", "SIGNED")
				for _, z := range zones {
					out.row(z.Zone.String(), fmt.Sprint(z.Ready), fmt.Sprint(z.Serial), fmt.Sprint(z.Names), fmt.Sprint(z.Signed))
				}
			})
		},
	})
	return zone
}
