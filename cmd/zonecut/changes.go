package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/parent"
)

func changesCommand() *cobra.Command {
	changes := group("changes", "List, approve and reject the changes that wait")
	flags := withAdminFlags(changes)
	decide := func(route admin.Route) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: route, query: []string{"id", args[0]}}, func(out *page, d admin.Decision) {
				out.row(strings.TrimSuffix(fmt.Sprintf("%s %s: %s", d.ID, d.Verdict, d.Change), ": "))
			})
		}
	}
	changes.AddCommand(&cobra.Command{
		Use: "list [CHILD]", Short: "List the changes that are held, or on their way out", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.ListChanges, query: []string{"child", optional(args, 0)}}, showChanges)
		},
	}, &cobra.Command{
		Use: "approve ID", Short: "Check a held change again, and make it", Args: cobra.ExactArgs(1), RunE: decide(admin.ApproveChange),
	}, &cobra.Command{
		Use: "reject ID", Short: "Discard a change", Args: cobra.ExactArgs(1), RunE: decide(admin.RejectChange),
	})
	return changes
}

func showChanges(out *page, changes admin.Changes) {
	if len(changes.Held)+len(changes.Queued) == 0 {
		out.row("No change is waiting.")
		return
	}
	out.row("ID", "CHILD", "STATE", "SINCE", "BY", "CHANGE")
	show := func(change parent.Summary, state, why string) {
		out.row(change.ID, change.Child.String(), state, stamp(change.Since), string(change.Actor.Channel), change.Change)
		if why != "" {
			out.row("", "", "", "", "", "("+why+")")
		}
	}
	for _, held := range changes.Held {
		show(held.Summary, string(audit.Held), held.Reason)
	}
	for _, queued := range changes.Queued {
		show(queued.Summary, string(queued.State), queued.LastError)
	}
}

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
