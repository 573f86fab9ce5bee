package zonecut

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/etcdstore"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/textfile"
)

var log = clog.NewWithPlugin(pluginName)

func etcdOption(block *host.Block) host.Option {
	etcd := &host.Etcd{Prefix: etcdstore.DefaultPrefix, Lease: etcdstore.DefaultLease}
	return host.Option{
		Usage: "ENDPOINT...",
		Parse: func(args []string) error {
			etcd.Endpoints, block.Settings.Etcd = args, etcd
			return nil
		},
		Block: host.Options{
			"prefix": {Usage: "PATH", Parse: func(args []string) error {
				etcd.Prefix = strings.TrimSuffix(args[0], "/") + "/"
				return nil
			}},
			"tls": {Usage: "[CERT_FILE] [KEY_FILE] [CA_FILE]", Parse: func(args []string) (err error) {
				if len(args) >= 2 {
					etcd.ClientFiles = [2]string{block.Path(args[0]), block.Path(args[1])}
				}
				etcd.TLS, err = clientTLS(block, args)
				return err
			}},
			"credentials": {Usage: "USER PASSWORD_FILE", Parse: func(args []string) (err error) {
				etcd.Username = args[0]
				etcd.Password, err = textfile.ReadSecret(block.Path(args[1]))
				return err
			}},
			"replica": {Usage: "NAME", Parse: func(args []string) error {
				etcd.Replica = args[0]
				return nil
			}},
			"lease": host.Duration(&etcd.Lease, 2*time.Second),
		},
	}
}

// clientTLS reads the arguments as the stock etcd plugin does: none, CA, CERT KEY, or CERT KEY CA.
func clientTLS(block *host.Block, args []string) (config *tls.Config, err error) {
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if len(args)%2 == 1 {
		if config.RootCAs, err = textfile.ReadRoots(block.Path(args[len(args)-1])); err != nil {
			return nil, err
		}
	}
	if len(args) >= 2 {
		// Read for each connection, so that a renewed certificate needs no restart.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			certificate, err := textfile.ReadKeyPair(block.Path(args[0]), block.Path(args[1]))
			return &certificate, err
		}
		_, err = config.GetClientCertificate(nil)
	}
	return config, err
}

// finishEtcd makes URLs of the endpoints, once all options are read.
func finishEtcd(etcd *host.Etcd) error {
	if etcd == nil {
		return nil
	}
	secure := etcd.TLS != nil || strings.HasPrefix(etcd.Endpoints[0], "https://")
	scheme := map[bool]string{false: "http", true: "https"}[secure]
	for i, given := range etcd.Endpoints {
		if !strings.Contains(given, "://") {
			given = scheme + "://" + given
		}
		endpoint, err := url.Parse(given)
		switch {
		case err == nil && endpoint.User != nil:
			return errors.New("etcd: give the user and the password by `credentials`, not in an endpoint")
		case err != nil || endpoint.Port() == "" || endpoint.Hostname() == "" || strings.Trim(endpoint.Path, "/") != "":
			return fmt.Errorf("etcd: endpoint %d is not a host and a port, such as https://etcd1.example.net:2379", i+1)
		case endpoint.Scheme != scheme:
			return fmt.Errorf("etcd: %s is not %s; all endpoints need the same, and `tls` needs https", given, scheme)
		}
		etcd.Endpoints[i] = scheme + "://" + endpoint.Host
		if addr, _ := netip.ParseAddr(endpoint.Hostname()); !secure && !addr.IsLoopback() && endpoint.Hostname() != "localhost" {
			log.Warningf("Private keys go to etcd at %s in the clear; give it `tls`", endpoint.Host)
		}
	}
	if secure && etcd.TLS == nil {
		etcd.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	return nil
}
