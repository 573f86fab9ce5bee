package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/childside"
)

func parentCommand() *cobra.Command {
	parent := group("parent", "Show and steer how a running server's zones stand with their parents")
	flags := withAdminFlags(parent)
	parent.AddCommand(&cobra.Command{
		Use: "status [ZONE]", Short: "List the zones, or say all about one, with the error reports received", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.ShowSync, query: []string{"zone", optional(args, 0)}}, showSyncs)
		},
	})
	for order, short := range map[childside.Order]string{
		childside.Check:   "Compare with the parent now, and send what is due without a pause",
		childside.Accept:  "End an alarm, and leave the parent as someone else has set it",
		childside.Push:    "Overrule an alarm, and have the parent changed to what the zone has",
		childside.RollKey: "Replace the zone's SIG(0) key",
	} {
		parent.AddCommand(&cobra.Command{
			Use: string(order) + " ZONE", Short: short, Args: cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				return ask(cmd, flags, call{route: admin.OrderSync, query: []string{"zone", args[0], "order", string(order)}}, showSync)
			},
		})
	}
	return parent
}

func showSyncs(out *page, statuses []childside.Status) {
	if len(statuses) == 1 {
		showSync(out, statuses[0])
		return
	}
	out.row("ZONE", "PHASE", "OUT OF SYNC SINCE", "KEY", "REPORTS", "REASON")
	for _, status := range statuses {
		key := cmp.Or(status.Key, &childside.KeyStatus{Standing: "-"})
		out.row(status.Zone.String(), string(status.Phase), stamp(status.OutOfSyncSince), string(key.Standing), fmt.Sprint(len(status.Reports)), status.Reason)
	}
}

func showSync(out *page, status childside.Status) {
	for _, done := range status.Done {
		out.row(done)
	}
	out.linef("%s %s: %s", status.Zone, status.Phase, status.Reason)
	for _, change := range status.Changes {
		out.row("    " + change)
	}
	if !status.OutOfSyncSince.IsZero() {
		out.linef("out of sync since %s", stamp(status.OutOfSyncSince))
	}
	for i, key := range []*childside.KeyStatus{status.Key, status.NextKey} {
		if key == nil {
			continue
		}
		out.linef("%s %d, fingerprint %s: %s", []string{"key", "next key"}[i], key.Tag, key.Fingerprint, key.Standing)
		if key.Advice != "" {
			out.row("    " + key.Advice)
		}
	}
	for _, note := range status.Notes {
		out.row("note: " + note)
	}
	for _, report := range status.Reports {
		out.linef("error report about %s: EDE %d %s; %d received, the last from %s at %s",
			report.Type, report.EDE, report.Meaning, report.Count, report.From, stamp(report.Last))
	}
}
