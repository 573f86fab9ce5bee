package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
)

func signerCommand() *cobra.Command {
	signer := group("signer", "Show and steer the signing of live zones")
	flags := withAdminFlags(signer)
	confirm := func(use, short, at string) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(2), RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.ConfirmKey, query: []string{"zone", args[0], "tag", args[1], "at", at}}, showSigner)
		}}
	}
	signer.AddCommand(&cobra.Command{
		Use: "status [ZONE]", Short: "Show the keys, the DS for the parent, and what each rollover waits for", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.ShowSigner, query: []string{"zone", optional(args, 0)}},
				func(out *page, infos []admin.SignerInfo) {
					for _, info := range infos {
						showSigner(out, info)
					}
				})
		},
	}, &cobra.Command{
		Use: "roll ZONE ksk|zsk|csk", Short: "Start to replace a key", Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return ask(cmd, flags, call{route: admin.RollKey, query: []string{"zone", args[0], "role", args[1]}}, showSigner)
		},
	},
		confirm("ds-seen ZONE TAG", "Say that every server of the parent has a key's DS", "parent"),
		confirm("key-seen ZONE TAG", "Say that the zone's other signers publish a key", "signers"))
	return signer
}

func showSigner(out *page, info admin.SignerInfo) {
	out.linef("%s is signed with %s; no signature expires before %s.", info.Zone, info.Chain, stamp(info.Expires))
	out.row("ROLE", "TAG", "ALGORITHM", "FLAGS", "ACTIVE", "DUTIES")
	for _, key := range info.Keys {
		var duties []string
		for i, does := range []bool{key.Published, key.SignsKeys, key.SignsData} {
			if does {
				duties = append(duties, []string{"published", "signs keys", "signs data"}[i])
			}
		}
		out.row(string(key.Role), fmt.Sprint(key.Tag), key.Algorithm, fmt.Sprint(key.Flags), stamp(key.Active), strings.Join(duties, ", "))
	}
	for _, key := range info.Keys {
		if key.ForParent {
			out.linef("For the parent: %s", strings.Join(strings.Fields(key.DS), " "))
		}
	}
	for _, rollover := range info.Rollovers {
		out.row(rollover.Text)
	}
}
