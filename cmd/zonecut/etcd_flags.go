package main

import (
	"crypto/tls"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/etcdstore"
	"github.com/zonecut/zonecut/internal/textfile"
)

// etcdFlags say what a Corefile's `etcd` option does.
type etcdFlags struct {
	endpoints                                             []string
	prefix, caFile, certFile, keyFile, user, passwordFile string
}

func withEtcdFlags(cmd *cobra.Command) *etcdFlags {
	f, flags := new(etcdFlags), cmd.Flags()
	flags.StringSliceVar(&f.endpoints, "etcd", nil, "the URLs of etcd's members, in the place of a state folder")
	flags.StringVar(&f.prefix, "etcd-prefix", "", "the fleet's prefix in etcd (default "+etcdstore.DefaultPrefix+")")
	flags.StringVar(&f.caFile, "etcd-ca-file", "", "the certificates to trust for etcd, in the place of the system's")
	flags.StringVar(&f.certFile, "etcd-cert-file", "", "the client certificate for etcd")
	flags.StringVar(&f.keyFile, "etcd-key-file", "", "the key of the client certificate")
	flags.StringVar(&f.user, "etcd-user", "", "the user at etcd")
	flags.StringVar(&f.passwordFile, "etcd-password-file", "", "the file with the user's password")
	cmd.MarkFlagsRequiredTogether("etcd-cert-file", "etcd-key-file")
	cmd.MarkFlagsRequiredTogether("etcd-user", "etcd-password-file")
	return f
}

// config has no endpoints if etcd is not asked for.
func (f *etcdFlags) config() (config etcdstore.Config, err error) {
	config = etcdstore.Config{Endpoints: f.endpoints, Prefix: f.prefix, Username: f.user}
	if len(f.endpoints) == 0 {
		if f.prefix+f.caFile+f.certFile+f.user != "" {
			err = errors.New("the flags for etcd need --etcd")
		}
		return config, err
	}
	if f.passwordFile != "" {
		if config.Password, err = textfile.ReadSecret(f.passwordFile); err != nil {
			return config, err
		}
	}
	secure := func(endpoint string) bool { return strings.HasPrefix(strings.ToLower(endpoint), "https://") }
	if f.caFile == "" && f.certFile == "" && !slices.ContainsFunc(f.endpoints, secure) {
		return config, nil
	}
	config.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.caFile != "" {
		config.TLS.RootCAs, err = textfile.ReadRoots(f.caFile)
	}
	if f.certFile != "" && err == nil {
		config.TLS.Certificates = make([]tls.Certificate, 1)
		config.TLS.Certificates[0], err = textfile.ReadKeyPair(f.certFile, f.keyFile)
	}
	return config, err
}
