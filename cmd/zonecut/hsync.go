package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
)

func hsyncCommand() *cobra.Command {
	cmd := group("hsync", "Look at a multi-signer agent")
	flags := withAdminFlags(cmd)
	cmd.AddCommand(&cobra.Command{
		Use: "status [ZONE]", Short: "Show each zone's providers, its present step, and what that waits for", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.ShowGroups, query: []string{"zone", optional(args, 0)}}, func(out *page, all []agent.Status) {
				for i, status := range all {
					if i > 0 {
						out.row()
					}
					showGroup(out, status)
				}
			})
		},
	})
	return cmd
}

func showGroup(out *page, s agent.Status) {
	if s.Process == multisigner.Ignored {
		out.linef("%s: no HSYNC record names %s", s.Zone, s.Identity)
		for _, alarm := range s.Alarms {
			out.row("  ALARM", alarm)
		}
		return
	}
	out.linef("%s: %s", s.Zone, s.Process)
	if len(s.Providers) > 0 {
		links := fmt.Sprintf("transport %s, model %s", s.Transport, s.Model)
		if s.Leader != dnsname.Root {
			links += ", led by " + s.Leader.String()
		}
		out.row("  Group", links)
	}
	if s.Plan != "" {
		out.row("  Plan", fmt.Sprintf("epoch %d: %s", s.Epoch, s.Plan))
	}
	if !s.Since.IsZero() {
		out.row("  Step", fmt.Sprintf("%s, since %s", cmp.Or(string(s.Step), "waiting"), stamp(s.Since)))
	}
	for _, wait := range s.Waits {
		if wait.Until.IsZero() {
			out.row("  Waits for", wait.For)
		} else {
			out.row("  Waits for", wait.For+", until "+stamp(wait.Until))
		}
	}
	if s.Parent != "" {
		out.row("  Parent", s.Parent)
	}
	for _, advice := range s.Advice {
		out.row("  Note", advice)
	}
	for _, alarm := range s.Alarms {
		out.row("  ALARM", alarm)
	}
	for _, p := range s.Providers {
		out.row("  Provider", describeProvider(p))
	}
}

func describeProvider(p agent.Provider) string {
	state, role := "OFF", "does not sign"
	if p.On {
		state = "ON"
	}
	if p.Signs {
		role = "signs"
	}
	text := fmt.Sprintf("%s is %s and %s: ", p.Identity, state, role)
	if p.Link == nil {
		return text + "this agent"
	}
	text += fmt.Sprintf("%s, at epoch %d", p.Link.State, p.Epoch)
	if !p.Link.LastContact.IsZero() {
		text += fmt.Sprintf(", last reached over %s at %s", p.Link.Transport, stamp(p.Link.LastContact))
	}
	if p.Link.Problem != "" {
		text += "; " + p.Link.Problem
	}
	return text
}
