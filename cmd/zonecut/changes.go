package main

import (
	"fmt"
	"strings"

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
