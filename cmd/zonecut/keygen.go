package main

import (
	"fmt"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

func keygenCommand() *cobra.Command {
	var dir, algorithmName string
	cmd := &cobra.Command{
		Use:   "keygen NAME",
		Short: "Make a SIG(0) key for a child zone",
		Long: `Make a SIG(0) key with which the zone NAME signs updates to its delegation.

It writes BIND's two key files, and prints their common prefix and then the KEY
record. The .key file is for the parent. The .private file stays with the child,
and works with nsupdate -k if BIND knows the algorithm.`,
		Example: "  zonecut keygen --dir keys child.example.",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return fmt.Errorf("keygen takes one zone name; see %s --help", cmd.CommandPath())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			owner, err := dnsname.Parse(args[0])
			if err != nil {
				return err
			}
			algorithm, err := dnskey.ParseAlgorithm(algorithmName)
			if err != nil {
				return err
			}
			key, err := dnskey.Generate(algorithm, dnskey.FlagsHost)
			if err != nil {
				return err
			}
			prefix, err := dnskey.WritePair(dir, owner, dns.TypeKEY, key)
			if err != nil {
				return fmt.Errorf("writing the key: %w", err)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n%s\n", prefix, key.Public().Record(owner, dns.TypeKEY))
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "dir", ".", "folder for the key files, made if need be")
	cmd.Flags().StringVarP(&algorithmName, "algorithm", "a", dnskey.Ed25519.String(), fmt.Sprintf("one of %v", dnskey.Algorithms()))
	return cmd
}
