package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/audit"
)

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "audit [CHILD]", Short: "Show who changed what, and what was refused; the newest first", Args: cobra.MaximumNArgs(1)}
	flags := withAdminFlags(cmd)
	zone := cmd.Flags().String("zone", "", "only this parent zone")
	since := cmd.Flags().String("since", "", "from this time on: 2030-01-02T15:04:05Z, 2030-01-02, or 2h for two hours ago")
	before := cmd.Flags().String("before", "", "only before this time")
	limit := cmd.Flags().Int("limit", 50, "the most entries")
	changesOnly := cmd.Flags().Bool("changes", false, "leave out what changed nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return ask(cmd, flags, call{route: admin.ReadAudit, query: []string{
			"zone", *zone, "child", optional(args, 0), "since", absoluteTime(*since), "before", absoluteTime(*before),
			"limit", fmt.Sprint(*limit), "changes", fmt.Sprint(*changesOnly),
		}}, showAudit)
	}
	return cmd
}

// absoluteTime rewrites a date or an age as the server reads times.
func absoluteTime(text string) string {
	if age, err := time.ParseDuration(text); err == nil {
		return stamp(time.Now().Add(-age))
	}
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return stamp(day)
	}
	return text
}

func showAudit(out *page, entries []audit.Entry) {
	if len(entries) == 0 {
		out.row("Nothing is on record.")
	}
	for _, entry := range entries {
		out.linef("%s  %s  %s  (%s: %s)", stamp(entry.Time), entry.Child, entry.Verdict, entry.Actor.Channel, entry.Actor.Who)
		for _, detail := range [][2]string{{"proof:", entry.Actor.Proof}, {"reason:", entry.Reason}} {
			if detail[1] != "" {
				out.linef("    %s %s", detail[0], detail[1])
			}
		}
		showMissing(out, "-", entry.Before, entry.After)
		showMissing(out, "+", entry.After, entry.Before)
	}
}

func showMissing(out *page, sign string, lines, from []string) {
	for _, line := range lines {
		if !slices.Contains(from, line) {
			out.linef("    %s %s", sign, line)
		}
	}
}
