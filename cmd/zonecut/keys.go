package main

import (
	"encoding/json"
	"fmt"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/childkey"
)

func keysCommand() *cobra.Command {
	keys := group("keys", "List, add, trust and revoke the SIG(0) keys of a parent's children")
	flags := withAdminFlags(keys)
	var zone string
	keys.PersistentFlags().StringVar(&zone, "zone", "", "the parent zone, where the key's name does not tell")
	send := func(cmd *cobra.Command, route admin.Route, args []string, body []byte) error {
		return ask(cmd, flags, call{route, []string{"zone", zone, "child", optional(args, 0), "id", optional(args, 1)}, body}, showKeys)
	}
	keys.AddCommand(&cobra.Command{
		Use: "list [CHILD]", Short: "List keys and their states", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return send(cmd, admin.ListKeys, args, nil) },
	}, &cobra.Command{
		Use: "add FILE", Short: "Trust the key in a K*.key file, for the child that it names", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			child, key, err := childkey.ReadKEY(args[0])
			if err != nil {
				return err
			}
			body, err := json.Marshal(admin.NewKey{Record: key.Record(child, dns.TypeKEY)})
			if err != nil {
				return err
			}
			return send(cmd, admin.AddKey, []string{child.String()}, body)
		},
	}, &cobra.Command{
		Use: "trust CHILD FINGERPRINT", Short: "Trust a key that a child has offered, or one that is suspended or revoked",
		Long: "Anyone can offer a key, with any tag. Have the child's operator tell you its\n" +
			"fingerprint by other means. A key that was trusted before can be named by its tag.",
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return send(cmd, admin.TrustKey, args, nil) },
	}, &cobra.Command{
		Use: "revoke CHILD TAG|FINGERPRINT|all", Short: "Bar a key until it is trusted again", Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return send(cmd, admin.RevokeKey, args, nil) },
	})
	return keys
}

func showKeys(out *page, keys []childkey.Info) {
	if len(keys) == 0 {
		out.row("There are no keys.")
		return
	}
	out.row("NAME", "TAG", "ALGORITHM", "FINGERPRINT", "STATE", "BY", "SINCE", "REASON")
	for _, key := range keys {
		out.row(key.Child.String(), fmt.Sprint(key.Tag), key.Algorithm, key.Fingerprint,
			string(key.State), string(key.Method), stamp(key.Since), key.Reason)
	}
}
