package main

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
)

func fleetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "fleet", Short: "Show who leads a fleet, and whether this replica is in touch", Args: cobra.NoArgs}
	flags := withAdminFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return ask(cmd, flags, call{route: admin.ShowFleet}, func(out *page, fleet admin.Fleet) {
			out.row("Replica", fleet.Replica+map[bool]string{true: ", which leads", false: ", which follows"}[fleet.Leads])
			out.row("Leader", cmp.Or(fleet.Leader, "none"))
			out.row("Replicas", strings.Join(fleet.Replicas, " "))
			out.row("Position", strconv.FormatUint(fleet.Position, 10))
			if !fleet.Contact.IsZero() {
				out.row("Up to date", stamp(fleet.Contact))
			}
			if fleet.Trouble != "" {
				out.row("TROUBLE", fleet.Trouble)
			}
		})
	}
	return cmd
}
