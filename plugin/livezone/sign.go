package livezone

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/signer"
)

const day = 24 * time.Hour

// signOption is `sign` and its block.
func signOption(block *host.Block, into *live.Derivation) host.Option {
	s := &live.Signing{
		Settings: signer.Settings{Validity: 14 * day, Refresh: 7 * day},
		Policy:   rollover.Policy{ZSKLifetime: 90 * day, Propagation: 5 * time.Minute, ParentTTL: 2 * day},
	}
	return host.Option{Usage: "[nsec|nsec3|off]", Block: signingOptions(block, s), Parse: func(args []string) error {
		switch append(args, "nsec")[0] {
		case "off":
			into.Unsign = true
			return nil
		case "nsec3":
			s.Chain = signer.NSEC3
		case "nsec":
		default:
			return fmt.Errorf("%q is not one of nsec, nsec3, off", args[0])
		}
		into.Sign = s
		// `zonecut { state }` is known by then, wherever it stands.
		block.On(host.Open, pluginName, func() error {
			if s.FilesOnly = s.KeyDir != ""; !s.FilesOnly && block.Settings.Etcd == nil {
				s.KeyDir = filepath.Join(block.Settings.State, "keys")
			}
			return nil
		})
		return nil
	}}
}

func signingOptions(block *host.Block, s *live.Signing) host.Options {
	return host.Options{
		"opt_out": {Parse: func([]string) error {
			if s.Chain != signer.NSEC3 {
				return errors.New("it needs `sign nsec3`")
			}
			s.Chain = signer.NSEC3OptOut
			return nil
		}},
		"algorithm": {Usage: "NAME [TIME]", Parse: func(args []string) error { return parseAlgorithm(&s.Policy, args) }},
		"scheme":    host.Choice(&s.Policy.Scheme, rollover.Split, rollover.Combined),
		"key": {Usage: "FILE...", Repeats: true, Parse: func(args []string) error {
			for _, path := range args {
				s.KeyFiles = append(s.KeyFiles, block.Path(path))
			}
			return nil
		}},
		"key_dir": block.PathOption("DIR", &s.KeyDir),
		"adt":     host.Flag(&s.Policy.ADT),
		"cds": {Usage: "on|off|delete", Parse: func(args []string) error {
			mode, known := map[string]signer.CDSMode{"on": signer.CDSKeys, "off": signer.CDSOff, "delete": signer.CDSDelete}[args[0]]
			if s.CDS = mode; !known {
				return fmt.Errorf("%q is not one of on, off, delete", args[0])
			}
			return nil
		}},
		"validity": {Usage: "DURATION [REFRESH]", Parse: func(args []string) error { return parseValidity(&s.Settings, args) }},
		"dnskey_ttl": {Usage: "DURATION", Parse: func(args []string) (err error) {
			if s.KeyTTL, err = host.ParseTTL(args[0]); err == nil && s.KeyTTL == 0 {
				err = errors.New("it must be at least 1s")
			}
			return err
		}},
		"zsk_lifetime": host.Duration(&s.Policy.ZSKLifetime, 0),
		"ksk_lifetime": host.Duration(&s.Policy.KSKLifetime, 0),
		"propagation":  host.Duration(&s.Policy.Propagation, 0),
		"parent_ttl":   host.Duration(&s.Policy.ParentTTL, 0),
		"roll":         keyTags(&s.Roll),
		"parent_has":   keyTags(&s.AtParent),
		"signers_have": keyTags(&s.AtSigners),
	}
}

func parseAlgorithm(policy *rollover.Policy, args []string) (err error) {
	if policy.Algorithm, err = dnskey.ParseAlgorithm(args[0]); err != nil {
		return err
	}
	// RFC 8624 section 3.1 advises against RSASHA512, and few validators know more.
	if !slices.Contains([]dnskey.Algorithm{dnskey.ECDSAP256, dnskey.ECDSAP384, dnskey.Ed25519, dnskey.RSASHA256}, policy.Algorithm) {
		return fmt.Errorf("zones are not signed with %s: use ECDSAP256SHA256, ECDSAP384SHA384, ED25519 or RSASHA256", policy.Algorithm)
	}
	if len(args) > 1 {
		if policy.AlgorithmFrom, err = time.Parse(time.RFC3339, args[1]); err != nil {
			return fmt.Errorf("%q is not a time such as 2030-01-31T09:00:00Z", args[1])
		}
	}
	return nil
}

func parseValidity(s *signer.Settings, args []string) (err error) {
	s.Validity, err = host.ParseDuration(args[0])
	if s.Refresh = s.Validity / 2; err == nil && len(args) > 1 {
		s.Refresh, err = host.ParseDuration(args[1])
	}
	if err != nil {
		return err
	}
	return s.Check(dnsname.Root)
}

func keyTags(into *[]uint16) host.Option {
	return host.Option{Usage: "TAG...", Repeats: true, Parse: func(args []string) error {
		for _, arg := range args {
			tag, err := host.ParseNumber(arg, 0, math.MaxUint16)
			if err != nil {
				return fmt.Errorf("a key is named by its tag: %w", err)
			}
			*into = append(*into, uint16(tag))
		}
		return nil
	}}
}
