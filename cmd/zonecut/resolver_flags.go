package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
)

// resolverFlags are the zonecut directive's resolver options, for every command that looks names up.
type resolverFlags struct {
	rootHints, trustAnchor string
	port                   uint16
	reach, forwarders      []string
	allowLegacy            bool
}

func (f *resolverFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.rootHints, "root-hints", "", "`file` with the root's NS and their addresses (default: IANA's)")
	flags.StringVar(&f.trustAnchor, "trust-anchor", "", "`file` with DS or DNSKEY records (default: IANA's)")
	flags.Uint16Var(&f.port, "nameserver-port", 53, "the `port` of all name servers, for labs")
	flags.StringSliceVar(&f.reach, "reach", nil, "`CIDR` in which name servers may be contacted; repeat it, or use commas (default: all globally routable addresses)")
	flags.StringSliceVar(&f.forwarders, "resolver", nil, "forward to this `ADDRESS[:PORT]`, and still validate; repeat it, or use commas")
	flags.BoolVar(&f.allowLegacy, "allow-legacy-resolver", false, "use those forwarders even if none says that it knows DELEG")
}

func (f *resolverFlags) resolver() (*resolver.Resolver, error) {
	if f.port == 0 {
		return nil, errors.New("--nameserver-port must be from 1 to 65535")
	}
	config := resolver.Config{NameserverPort: f.port, AllowLegacyForwarders: f.allowLegacy}
	var err error
	if config.Dialer.Guard, err = reach.ParseGuard(f.reach); err != nil {
		return nil, fmt.Errorf("--reach: %w", err)
	}
	if f.rootHints != "" {
		if config.RootHints, err = resolver.ReadHints(f.rootHints); err != nil {
			return nil, fmt.Errorf("--root-hints: %w", err)
		}
	}
	if f.trustAnchor != "" {
		if config.TrustAnchors, err = resolver.ReadAnchors(f.trustAnchor); err != nil {
			return nil, fmt.Errorf("--trust-anchor: %w", err)
		}
	}
	if config.Forwarders, err = resolver.ParseForwarders(f.forwarders); err != nil {
		return nil, fmt.Errorf("--resolver: %w", err)
	}
	return resolver.New(config), nil
}
