package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/scanner"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "status CHILD", Short: "Say what the parent holds for a child, what it last saw, and why it did not act", Args: cobra.ExactArgs(1),
	}
	flags := withAdminFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return ask(cmd, flags, call{route: admin.ShowChild, query: []string{"child", args[0]}}, showStatus)
	}
	return cmd
}

func showStatus(out *page, status admin.ChildStatus) {
	switch {
	case status.Unreadable != "":
		out.linef("What %s holds for %s cannot be read: %s", status.Zone, status.Child, status.Unreadable)
	case status.Delegated:
		out.linef("%s delegates %s like this:", status.Zone, status.Child)
	default:
		out.linef("%s does not delegate %s, so it takes no change for it.", status.Zone, status.Child)
	}
	for _, record := range status.Records {
		out.row("    " + record)
	}
	if history := status.History; !history.Since.IsZero() {
		out.linef("Someone other than the child last moved it at %s: %s.", stamp(history.Since), history.Cause)
	}
	if removed := status.History.DSRemoved; !removed.IsZero() {
		out.linef("Someone other than the child removed its DS records at %s.", stamp(removed))
	}
	if status.Keys != nil {
		out.row()
		if slices.ContainsFunc(status.Keys, func(key childkey.Info) bool { return key.State == childkey.Trusted }) {
			out.row("The child can send UPDATEs with a trusted key:")
		} else {
			out.row("The child has no trusted key, so its UPDATEs are refused.")
		}
		if len(status.Keys) > 0 {
			showKeys(out, status.Keys)
		}
	}
	if status.Scan != nil {
		out.row()
		showScan(out, *status.Scan)
	}
	if len(status.Held)+len(status.Queued) > 0 {
		out.row()
		out.row("These changes are not in the zone yet; a held one needs `zonecut changes approve`:")
		showChanges(out, status.Changes)
	}
	if len(status.Recent) > 0 {
		out.row()
		out.row("The last verdicts were:")
		showAudit(out, status.Recent)
	}
}

func scanCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "scan CHILD", Short: "Scan a child now, and say what was seen and done", Args: cobra.ExactArgs(1)}
	flags := withAdminFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return ask(cmd, flags, call{route: admin.ScanChild, query: []string{"child", args[0]}}, showScan)
	}
	return cmd
}

func showScan(out *page, status scanner.Status) {
	if len(status.Looks) == 0 {
		out.linef("%s has not been scanned yet.", status.Child)
	}
	for _, look := range status.Looks {
		out.linef("%s scan at %s (%s): %s: %s", look.Kind, stamp(look.Time), look.Trigger, look.Result, look.Reason)
		for _, server := range look.Servers {
			out.row("    " + strings.TrimSpace(server.Server+": "+server.Problem))
			for _, record := range server.Records {
				out.row("        " + record)
			}
		}
	}
	out.linef("Schedule: %s.", status.Schedule)
}
